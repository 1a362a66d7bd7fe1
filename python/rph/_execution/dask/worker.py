"""A worker with scenarios, as the driver sees it: what it holds, and how fast it is."""

import asyncio
import itertools
import time
from collections.abc import Callable, Coroutine
from typing import Any

import numpy as np

from rph._execution.dask.catalogue import Catalogue
from rph._execution.dask.link import Link
from rph._execution.dask.member import Member, ignore_outcome
from rph._execution.dask.timing import Timing
from rph._program.model_class import ModelClass
from rph._types import Ints

Spawn = Callable[[Coroutine[Any, Any, None]], "asyncio.Task[None]"]


class RemoteWorker(Member):
    def __init__(self, number: int, link: Link, threads: int, scenarios: int, spawn: Spawn) -> None:
        super().__init__(number, link, threads)
        self._spawn = spawn
        self.shards = np.full(scenarios, -1, dtype=np.int32)
        """For each scenario, the shard in which the worker holds it, or -1."""
        self.compiled: dict[int, tuple[Ints, float]] = {}
        """The shards that are not yet open, with their scenarios and the time that they took."""
        self.speed = 1.0
        """The relative speed of one of its threads, as the balancer last used it."""
        self.is_straggler = False
        """Whether one call takes it longer than a whole pass takes the others."""
        self.timing = Timing(scenarios)
        self.in_flight: dict[int, Ints] = {}
        """The scenarios of each batch or shard that is under way."""
        self.wakeup = asyncio.Event()
        self._requests = itertools.count()
        self._cancelled: asyncio.Future[Any] = asyncio.Future()

    async def compile_shard(self, scenarios: Ints, catalogue: Catalogue) -> None:
        shard = next(self._requests)
        spec = await asyncio.to_thread(catalogue.pack, scenarios, self.threads)
        reply = await self._build("compile", shard, scenarios, spec=spec)
        catalogue.record_class(scenarios, ModelClass(reply["kind"], reply["reason"]))
        self.compiled[shard] = scenarios, reply["seconds"]

    async def open_shard(self, model_class: ModelClass, catalogue: Catalogue) -> Ints:
        """Has the oracles made for one compiled shard, and returns its scenarios."""
        shard, (scenarios, seconds) = self.compiled.popitem()
        reply = await self._build("open", shard, scenarios, **model_class._asdict())
        catalogue.record_shard(scenarios, reply)
        self.shards[scenarios] = shard
        self.timing.built(scenarios, seconds + reply["seconds"])
        if not reply["thread_safe"]:
            self.threads = 1
        return scenarios

    async def _build(self, verb: str, shard: int, scenarios: Ints, **arguments: Any) -> Any:
        self.in_flight[shard] = scenarios
        reply = await self.link.send(verb, shard=shard, **arguments)
        del self.in_flight[shard]
        return reply

    async def unload_all_but(self, wanted: Ints) -> None:
        kept = self.shards[np.concatenate([wanted, *self.in_flight.values()])]
        idle = np.setdiff1d(self.shards[self.shards >= 0], kept)
        self.shards[np.isin(self.shards, idle)] = -1
        for shard in idle.tolist():
            await self.link.send("unload", shard=shard)

    async def solve(self, scenarios: Ints, questions: bytes, pickled: bool) -> bytes | None:
        """The answers, or None if the request was cancelled. A late answer is then discarded."""
        request, began, cancelled = next(self._requests), time.perf_counter(), self._cancelled
        shards = self.shards[scenarios]
        if not self.active or (shards < 0).any():
            return None
        places = np.array([shards, scenarios], "<i8").tobytes()
        sending = asyncio.create_task(
            self.link.send(
                "solve", request=request, places=places, questions=questions, pickled=pickled
            )
        )
        self.in_flight[request], self.timing.under_way[request] = scenarios, (began, scenarios)
        try:
            await asyncio.wait([sending, cancelled], return_when=asyncio.FIRST_COMPLETED)
        finally:
            del self.timing.under_way[request]
            sending.add_done_callback(ignore_outcome)
            if not sending.done():
                sending.cancel()
                self._spawn(self.tell("abandon", request=request))
                del self.in_flight[request]
        if not sending.done():
            return None
        # If the worker has died this raises, and the batch stays in flight to count as a suspect.
        reply = sending.result()
        del self.in_flight[request]
        self.silence = 0.0
        latency = time.perf_counter() - began - reply["stay"]
        self.timing.answered(scenarios, reply["seconds"], reply["work"], latency)
        return bytes(reply["answers"])

    def cancel_requests(self) -> None:
        """Stop waiting for the batches that are under way."""
        self._cancelled.set_result(None)
        self._cancelled = asyncio.Future()
