"""A worker's own run, which makes passes in slices of time."""

from __future__ import annotations

import math
import time

from rph._errors import StageError
from rph._execution.dask.registry import Reply
from rph._execution.failures import pack_error
from rph._memory import spare_memory
from rph._solvers.parameters import MAX_SDDP_PASSES
from rph._solvers.sddp.cluster.news import News
from rph._solvers.sddp.cluster.parameters import LONGEST_SLICE, ROUNDS, SLICE_CUTS
from rph._solvers.sddp.recipe import Recipe


class Passes:
    def __init__(self, recipe: Recipe, seed: int, threads: int) -> None:
        room = min(recipe.options.cut_bytes, spare_memory() / 4)
        options = recipe.options._replace(seed=seed, threads=threads, cut_bytes=room, role="worker")
        self._run = recipe._replace(options=options).open()
        self._threads, self._longest = threads, LONGEST_SLICE
        self._is_coarse = News(*self._run.news()).is_coarse
        self._made = self._fine = 0
        """The passes so far, and those of them that were not coarse."""
        self._pass_time = math.inf

    def advance(self, heard: list[bytes], seconds: float) -> Reply:
        """A slice of about so many seconds. The reply has its news, a verdict or an error."""
        for news in map(News.unpack, heard):
            self._run.hear(news, 0)
        most = MAX_SDDP_PASSES if self._is_coarse else self._fine // ROUNDS
        passes = max(min(round(seconds / self._pass_time), most), self._threads)
        began = time.perf_counter()
        try:
            self._run.advance(self._made + passes, self._longest)
        except StageError as error:
            # Dask's way of packing would cut off the program, as a message that is too long.
            return {"error": pack_error(error)}
        if ending := self._run.ending():
            return {"verdict": ending[0]}
        news, spent = News(*self._run.news()), time.perf_counter() - began
        if spent >= self._longest and len(news.futures) < SLICE_CUTS:
            self._longest *= 2
        # The core says what the next passes will be, and the driver needs what these were.
        news, self._is_coarse = news._replace(is_coarse=self._is_coarse), news.is_coarse
        self._made += (made := len(news.costs))
        self._fine += 0 if news.is_coarse else made
        self._pass_time = spent / made if made else math.inf
        return {"news": news.pack(), "passes": made}

    def close(self) -> None:
        self._run.close()
