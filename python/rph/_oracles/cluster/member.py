"""One worker as the driver sees it: what it holds, how fast it is, and whether it answers."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import numpy as np

from rph._arrays import Ints
from rph._oracles.cluster.catalogue import Catalogue
from rph._oracles.cluster.link import Link, LostError, RemoteError
from rph._oracles.cluster.timing import Timing

Spawn = Callable[[Coroutine[Any, Any, None]], "asyncio.Task[None]"]


class Member:
    def __init__(self, number: int, link: Link, threads: int, scenarios: int, spawn: Spawn) -> None:
        self.number, self.link, self.threads, self._spawn = number, link, threads, spawn
        self.parcels = np.full(scenarios, -1, dtype=np.int32)
        """For each scenario, the parcel in which the worker holds it, or -1."""
        self.enrolled = False
        self.silence = 0.0
        self.given_up_after: float | None = None
        """While the worker counts as frozen, the patience that it outlasted."""
        self.speed = 1.0
        """The relative speed of one of its threads, by which its present share was cut."""
        self.straggles = False
        """Whether one call takes it longer than a whole pass takes the others."""
        self.timing = Timing(scenarios)
        self.flights: dict[int, Ints] = {}
        """The scenarios of each batch or parcel that is under way."""
        self.tasks: list[asyncio.Task[None]] = []
        self.nudge = asyncio.Event()
        self._tickets = itertools.count()
        self._recalled: asyncio.Future[Any] = asyncio.Future()

    @property
    def active(self) -> bool:
        return self.enrolled and self.given_up_after is None

    async def load(self, scenarios: Ints, catalogue: Catalogue) -> None:
        parcel = next(self._tickets)
        contents = await asyncio.to_thread(catalogue.parcel, scenarios, self.threads)
        self.flights[parcel] = scenarios
        reply = await self.link.send("load", parcel=parcel, contents=contents)
        del self.flights[parcel]
        catalogue.record(scenarios, reply)
        self.parcels[scenarios] = parcel
        self.timing.built(scenarios, reply["seconds"])
        if not reply["thread_safe"]:
            self.threads = 1

    async def unload_all_but(self, wanted: Ints) -> None:
        kept = self.parcels[np.concatenate([wanted, *self.flights.values()])]
        idle = np.setdiff1d(self.parcels[self.parcels >= 0], kept)
        self.parcels[np.isin(self.parcels, idle)] = -1
        for parcel in idle.tolist():
            await self.link.send("unload", parcel=parcel)

    async def solve(self, scenarios: Ints, questions: bytes, pickled: bool) -> bytes | None:
        """None if the batch was recalled, after which its answer has nowhere to go."""
        ticket, began, recalled = next(self._tickets), time.perf_counter(), self._recalled
        parcels = self.parcels[scenarios]
        if not self.active or (parcels < 0).any():
            return None
        places = np.array([parcels, scenarios], "<i8").tobytes()
        sending = asyncio.create_task(
            self.link.send(
                "solve", ticket=ticket, places=places, questions=questions, pickled=pickled
            )
        )
        self.flights[ticket], self.timing.under_way[ticket] = scenarios, (began, scenarios)
        try:
            await asyncio.wait([sending, recalled], return_when=asyncio.FIRST_COMPLETED)
        finally:
            del self.timing.under_way[ticket]
            sending.add_done_callback(lambda task: task.cancelled() or task.exception())
            if not sending.done():
                sending.cancel()
                self._spawn(self.tell("abandon", ticket=ticket))
                del self.flights[ticket]
        if not sending.done():
            return None
        # A batch that a worker died of stays on its record.
        reply = sending.result()
        del self.flights[ticket]
        self.silence = 0.0
        latency = time.perf_counter() - began - reply["stay"]
        self.timing.answered(scenarios, reply["seconds"], reply["work"], latency)
        return bytes(reply["answers"])

    def recall(self) -> None:
        """Stop waiting for the batches that are under way."""
        self._recalled.set_result(None)
        self._recalled = asyncio.Future()

    async def tell(self, verb: str, **arguments: Any) -> None:
        """Send a message that may as well be lost."""
        with suppress(LostError, RemoteError, TimeoutError):
            await asyncio.wait_for(self.link.send(verb, **arguments), 1.0)
