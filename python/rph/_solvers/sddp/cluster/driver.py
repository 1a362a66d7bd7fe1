"""The driver's run, which hears the workers' passes and makes the checks."""

from __future__ import annotations

import time
from typing import Any

from rph import _core
from rph._execution.dask.background import Background
from rph._solvers.sddp.cluster.news import News
from rph._solvers.sddp.cluster.parameters import POLL
from rph._solvers.sddp.cluster.relay import Relay
from rph._solvers.sddp.cluster.schedule import Schedule
from rph._solvers.sddp.recipe import Recipe
from rph._solvers.sddp.start import Start
from rph._stats import Stats


class Driver:
    """It advances, ends and concludes as a run on one machine does."""

    def __init__(self, client: Any, recipe: Recipe, run: _core.SddpRun, stats: Stats) -> None:
        self._program, self._run = recipe.program, run
        self._relay = Relay(client, recipe, stats)
        self._background = Background(self._relay)
        self._owes_pass, self._was_valuing = True, False
        """Whether a pass comes next, and whether a valuation has run since the latest news."""
        self._schedule = Schedule(recipe.options.tol)
        self.verdict: str | None = None
        """That the problem is "infeasible" or "unbounded". The run does not know the cause."""

    def advance(self, passes: int, seconds: float) -> None:
        self._background.check()
        relay, end = self._relay, time.monotonic() + seconds
        # A valuation's pass comes first. Another check might find no new cut, and give up.
        if not self._owes_pass:
            if not relay.inbox:
                time.sleep(min(POLL, seconds))
            wants_start = relay.wants_start
            self._hear(passes)
            if wants_start:
                self._background.call(relay.renew, self._start())
        if self._owes_pass or self._schedule.allows_check(relay.threads, self._run.progress()):
            self._step(passes, max(end - time.monotonic(), 0.0))
        kind = (self._run.ending() or ("",))[0]
        self.verdict = kind if kind in ("infeasible", "unbounded") else relay.verdict

    def ending(self) -> object:
        return self.verdict or self._run.ending()

    def conclude(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        self.close()
        self._hear(0)
        self._run.conclude(max(end - time.monotonic(), 0.0))

    def close(self) -> None:
        self._background.close()

    def _step(self, passes: int, seconds: float) -> None:
        """A check if one is due, or else the pass that follows one."""
        run = self._run
        solves = run.progress()["valuation_solves"]
        run.advance(passes, seconds)
        now = run.progress()
        # After a check that has valued nothing, a pass would have nothing to correct.
        self._owes_pass = now["valuation_solves"] > solves
        self._was_valuing |= self._owes_pass
        if not run.is_waiting():
            self._schedule.note_check(self._owes_pass, now)
        if not run.ending() and (news := News(*run.news())).futures:
            self._background.call(self._relay.post, news.pack())

    def _hear(self, passes: int) -> None:
        """The news that has come so far."""
        relay = self._relay
        for _ in range(len(relay.inbox)):
            relay.bytes_heard += len(packed := relay.inbox.popleft())
            self._run.hear(self._schedule.count(News.unpack(packed), self._was_valuing), passes)
        self._was_valuing = False

    def _start(self) -> Start:
        program, run = self._program, self._run
        futures, states = len(program.graph._futures), len(program.initial)
        tables = tuple(run.cuts(future).reshape(-1, 2 + 2 * states) for future in range(futures))
        return Start(tables=tables, anchors=run.anchors().reshape(len(program.stages), states))
