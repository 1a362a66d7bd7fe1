"""A run's part on one Dask worker: passes, a slice of time after another."""

from __future__ import annotations

import asyncio
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from rph import _core
from rph._errors import StageError
from rph._execution.dask.registry import Reply, Service, reply_from
from rph._execution.failures import pack_error
from rph._memory import spare_memory
from rph._solvers.parameters import MAX_SDDP_PASSES
from rph._solvers.sddp.cluster.news import News
from rph._solvers.sddp.cluster.parameters import LONGEST_SLICE, ROUNDS, SLICE_CUTS, UNSENT_SLICES
from rph._solvers.sddp.recipe import Recipe


class SddpService(Service):
    def __init__(self, worker: int, threads: int) -> None:
        super().__init__(worker, threads)
        self._thread = ThreadPoolExecutor(1, "rph-sddp")
        """Only it touches the passes."""
        self._passes: _Passes | None = None
        self._task: asyncio.Task[None] | None = None
        self._unheard: list[bytes] = []
        self._unsent: asyncio.Queue[Reply] = asyncio.Queue(UNSENT_SLICES)

    async def start(self, recipe: bytes, seed: int) -> Reply:
        """The passes begin with the next exchange, in place of any earlier ones."""
        if self._task:
            self._task.cancel()
        self._task, self._unheard, self._unsent = None, [], asyncio.Queue(UNSENT_SLICES)
        return await reply_from(self._thread, partial(self._open, recipe, seed))

    async def exchange(self, news: list[bytes]) -> Reply:
        """Takes the others' news, and answers with this worker's as soon as there is any."""
        self._unheard += news
        self._task = self._task or asyncio.create_task(self._train())
        slices = [await self._unsent.get()]
        slices += [self._unsent.get_nowait() for _ in range(self._unsent.qsize())]
        if "news" not in slices[-1]:
            return slices[-1]
        return {key: [own[key] for own in slices] for key in ("news", "passes")}

    def close(self) -> None:
        if self.closed:
            return
        super().close()
        if self._task:
            self._task.cancel()
        if self._unsent.empty():
            self._unsent.put_nowait({})  # ends an exchange that is waiting
        with suppress(RuntimeError):  # the interpreter is exiting
            self._thread.submit(self._drop)
        self._thread.shutdown(wait=False)

    async def _train(self) -> None:
        """Until an error or a verdict."""
        while True:
            assert self._passes
            heard, self._unheard = self._unheard, []
            reply = await reply_from(self._thread, partial(self._passes.advance, heard))
            await self._unsent.put(reply)
            if "news" not in reply:
                return

    def _open(self, recipe: bytes, seed: int) -> Reply:
        self._drop()
        self._passes = _Passes(pickle.loads(recipe), seed, self.threads)
        return {}

    def _drop(self) -> None:
        if self._passes:
            self._passes.run.close()
        self._passes = None


class _Passes:
    def __init__(self, recipe: Recipe, seed: int, threads: int) -> None:
        room = min(recipe.options.cut_bytes, spare_memory() / 4)
        options = recipe.options._replace(seed=seed, threads=threads, cut_bytes=room, role="worker")
        self.run: _core.SddpRun = recipe._replace(options=options).open()
        self._shape = len(recipe.program.stages), len(recipe.program.initial)
        self._threads, self._seconds = threads, LONGEST_SLICE
        self._is_coarse = News(*self.run.news()).is_coarse
        self._made = self._fine = 0
        """The passes so far, and those of them that were not coarse."""

    def advance(self, heard: list[bytes]) -> Reply:
        for news in map(News.unpack, heard):
            self.run.hear(news, 0)
            if self._is_coarse and not news.is_coarse:
                self.run.resume(self.run.anchors().reshape(self._shape))
                self._is_coarse = False
        more = MAX_SDDP_PASSES if self._is_coarse else self._fine // ROUNDS
        began = time.monotonic()
        try:
            self.run.advance(self._made + max(more, self._threads), self._seconds)
        except StageError as error:
            # Dask's way of packing would cut off the program, as a message that is too long.
            return {"error": pack_error(error)}
        if ending := self.run.ending():
            return {"verdict": ending[0]}
        news = News(*self.run.news())
        if time.monotonic() >= began + self._seconds and len(news.futures) < SLICE_CUTS:
            self._seconds *= 2
        # The core says what the next passes will be, and the driver needs what these were.
        news, self._is_coarse = news._replace(is_coarse=self._is_coarse), news.is_coarse
        self._made += len(news.costs)
        self._fine += 0 if news.is_coarse else len(news.costs)
        return {"news": news.pack(), "passes": len(news.costs)}
