"""The driver's run, which hears the workers' passes and makes the checks."""

from __future__ import annotations

import time
from contextlib import suppress
from queue import Empty
from typing import Any

from rph import _core
from rph._execution.dask.background import Background
from rph._solvers.sddp.cluster.news import News
from rph._solvers.sddp.cluster.parameters import CHECK_GROWTH, POLL, ROUNDS
from rph._solvers.sddp.cluster.relay import Relay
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
        self._fine, self._work, self._next_check = 0, 0.0, 0.0
        """The workers' passes that were not coarse, all their work, and that before which no check
        can be due."""
        self.verdict: str | None = None
        """That the problem is "infeasible" or "unbounded". The run does not know the cause."""

    def advance(self, passes: int, seconds: float) -> None:
        self._background.check()
        relay, end = self._relay, time.monotonic() + seconds
        # A valuation's pass comes first. Another check might find no new cut, and give up.
        if not self._owes_pass:
            wants_start = relay.wants_start
            self._hear(passes, min(POLL, seconds))
            if wants_start:
                self._background.call(relay.renew, self._start())
        may_check = self._fine >= ROUNDS * max(relay.threads, 1) and self._work >= self._next_check
        if self._owes_pass or may_check:
            self._step(passes, max(end - time.monotonic(), 0.0))
        kind = (self._run.ending() or ("",))[0]
        self.verdict = kind if kind in ("infeasible", "unbounded") else relay.verdict

    def ending(self) -> object:
        return self.verdict or self._run.ending()

    def conclude(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        self.close()
        self._hear(0, 0.0)
        self._run.conclude(max(end - time.monotonic(), 0.0))

    def close(self) -> None:
        self._background.close()

    def _step(self, passes: int, seconds: float) -> None:
        """A check if one is due, or else the pass that follows one."""
        run = self._run
        solves = run.progress()["valuation_solves"]
        run.advance(passes, seconds)
        self._owes_pass = run.progress()["valuation_solves"] > solves
        self._was_valuing |= self._owes_pass
        if not (run.is_waiting() or self._owes_pass):
            # The check has valued nothing, so a pass would have nothing to correct.
            self._next_check = CHECK_GROWTH * self._work
        if not run.ending() and (news := News(*run.news())).futures:
            self._background.call(self._relay.post, news.pack())

    def _hear(self, passes: int, patience: float) -> None:
        """Takes the news that has come, or else the first that comes within so many seconds."""
        relay = self._relay
        with suppress(Empty):
            for _ in range(max(relay.inbox.qsize(), 1)):
                packed = relay.inbox.get(timeout=patience)
                relay.bytes_heard += len(packed)
                news = self._counted(News.unpack(packed))
                self._work += news.work
                self._fine += 0 if news.is_coarse else len(news.costs)
                self._run.hear(news, passes)
        self._was_valuing = False

    def _counted(self, news: News) -> News:
        """With all its cuts, and only those passes that should bring the run's end nearer."""
        if news.is_coarse and self._fine:
            # They would be taken for passes that could not raise the bound.
            return news._replace(costs=[])
        if self._was_valuing and (cuts := len(news.futures)) < len(news.costs):
            # Idle passes would use up max_passes while the driver is busy with a proof.
            return news._replace(costs=news.costs[:cuts], work=news.work * cuts / len(news.costs))
        return news

    def _start(self) -> Start:
        program, run = self._program, self._run
        futures, states = len(program.graph._futures), len(program.initial)
        tables = tuple(run.cuts(future).reshape(-1, 2 + 2 * states) for future in range(futures))
        return Start(tables=tables, anchors=run.anchors().reshape(len(program.stages), states))
