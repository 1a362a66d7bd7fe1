"""The driver's run, which hears the workers' passes and makes the checks."""

from __future__ import annotations

import time
from contextlib import suppress
from queue import Empty
from typing import Any

from rph import _core
from rph._execution.dask.background import Background
from rph._solvers.sddp.cluster.news import News
from rph._solvers.sddp.cluster.parameters import POLL, ROUNDS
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
        self._is_idle = False
        self._fine = 0
        """The workers' passes that were not coarse."""
        self.verdict: str | None = None
        """That the problem is "infeasible" or "unbounded". The run does not know the cause."""

    def advance(self, passes: int, seconds: float) -> None:
        self._background.check()
        run, relay, end = self._run, self._relay, time.monotonic() + seconds
        # A check's pass comes before any news. Another check would find no new cut, and give up.
        if was_waiting := run.is_waiting():
            wants_start = relay.wants_start
            self._hear(passes, min(POLL, seconds) if self._is_idle else 0.0)
            if wants_start:
                self._background.call(relay.renew, self._start())
        if not was_waiting or self._fine >= ROUNDS * max(relay.threads, 1):
            run.advance(passes, max(end - time.monotonic(), 0.0))
        self._is_idle = was_waiting and run.is_waiting()
        kind = (run.ending() or ("",))[0]
        self.verdict = kind if kind in ("infeasible", "unbounded") else relay.verdict
        if not (kind or was_waiting) and (news := News(*run.news())).futures:
            self._background.call(relay.post, news.pack())

    def ending(self) -> object:
        return self.verdict or self._run.ending()

    def conclude(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        self.close()
        self._hear(0, 0.0)
        self._run.conclude(max(end - time.monotonic(), 0.0))

    def close(self) -> None:
        self._background.close()

    def _hear(self, passes: int, patience: float) -> None:
        """Takes the news that has come, or else the first that comes within so many seconds."""
        relay = self._relay
        with suppress(Empty):
            for _ in range(max(relay.inbox.qsize(), 1)):
                packed = relay.inbox.get(timeout=patience)
                relay.bytes_heard += len(packed)
                news = News.unpack(packed)
                if not news.is_coarse:
                    self._fine += len(news.costs)
                elif self._fine:
                    # Such late passes would count as ones that could not raise the bound.
                    news = news._replace(costs=[])
                self._run.hear(news, passes)

    def _start(self) -> Start:
        program, run = self._program, self._run
        futures, states = len(program.graph._futures), len(program.initial)
        tables = tuple(run.cuts(future).reshape(-1, 2 + 2 * states) for future in range(futures))
        return Start(tables=tables, anchors=run.anchors().reshape(len(program.stages), states))
