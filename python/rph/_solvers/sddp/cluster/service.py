"""A run's part on one Dask worker: passes, a slice of time after another."""

from __future__ import annotations

import asyncio
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from rph._execution.dask.registry import Reply, Service, reply_from
from rph._solvers.sddp.cluster.parameters import SLICE_TIMES, UNSENT_SLICES, WAITING_SHARE
from rph._solvers.sddp.cluster.passes import Passes


class SddpService(Service):
    def __init__(self, worker: int, threads: int) -> None:
        super().__init__(worker, threads)
        self._thread = ThreadPoolExecutor(1, "rph-sddp")
        """Only it touches the passes."""
        self._passes: Passes | None = None
        self._task: asyncio.Task[None] | None = None
        self._unheard: list[bytes] = []
        self._unsent: asyncio.Queue[Reply] = asyncio.Queue(UNSENT_SLICES)
        self._arrival = asyncio.Event()
        self._answered, self._latency = time.perf_counter(), 0.0
        """When the latest exchange ended, and how long after the one before it had begun."""

    async def start(self, recipe: bytes, seed: int) -> Reply:
        """The passes begin with the next exchange, in place of any earlier ones."""
        if self._task:
            self._task.cancel()
        self._task, self._unheard, self._unsent = None, [], asyncio.Queue(UNSENT_SLICES)
        return await reply_from(self._thread, partial(self._open, recipe, seed))

    async def exchange(self, news: list[bytes]) -> Reply:
        """Takes the others' news, and answers with this worker's as soon as there is any."""
        self._unheard += news
        self._latency = time.perf_counter() - self._answered
        self._arrival.set()
        self._task = self._task or asyncio.create_task(self._train())
        slices = [await self._unsent.get()]
        slices += [self._unsent.get_nowait() for _ in range(self._unsent.qsize())]
        self._answered = time.perf_counter()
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
            seconds = min(max(self._latency / WAITING_SHARE, SLICE_TIMES[0]), SLICE_TIMES[1])
            began = time.perf_counter()
            reply = await reply_from(self._thread, partial(self._passes.advance, heard, seconds))
            patience = WAITING_SHARE * (time.perf_counter() - began)
            self._arrival.clear()
            await self._unsent.put(reply)
            if "news" not in reply:
                return
            if self._latency < patience:
                with suppress(TimeoutError):
                    async with asyncio.timeout(patience):
                        await self._arrival.wait()

    def _open(self, recipe: bytes, seed: int) -> Reply:
        self._drop()
        self._passes = Passes(pickle.loads(recipe), seed, self.threads)
        return {}

    def _drop(self) -> None:
        if self._passes:
            self._passes.close()
        self._passes = None
