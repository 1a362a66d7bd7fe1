"""Keeps every scenario on a worker that answers. It all runs in one event loop, without locks."""

from __future__ import annotations

import asyncio
import itertools
import logging
import time
import uuid
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from distributed.core import ConnectionPool

from rph._arrays import Ints
from rph._errors import ModelError, SolveError
from rph._oracles.cluster.catalogue import Catalogue
from rph._oracles.cluster.host import BEAT
from rph._oracles.cluster.link import Link, LostError, RemoteError
from rph._oracles.cluster.member import Member
from rph._oracles.cluster.shares import Shares
from rph._oracles.cluster.vigil import Vigil

_PARCEL = 512, 2048
"""The scenarios built at once. A worker frees a parcel's memory only when all have moved on."""
_GOODBYE = 0.2
"""Seconds to wait for the workers to drop a run. One that misses it does so later by itself."""

Answers = list[tuple[list[int], bytes]]
"""Places in a batch, and their answers."""


class Batch(NamedTuple):
    scenarios: Ints
    questions: Callable[[list[int]], bytes]
    """Those at some places."""
    first: int = -1
    """The member that gets the questions on its copies."""
    pickled: bool = False
    """Whether they are a function to run, and not the master's calls."""


class Fleet:
    def __init__(self, client: Any, catalogue: Catalogue, shares: Shares) -> None:
        self._client, self._catalogue, self._run = client, catalogue, uuid.uuid4().hex
        self._scheduler = client.scheduler.address
        self.members: dict[int, Member] = {}
        self.routes = np.full(len(catalogue.built), -1)
        """The member that answers for each scenario, or -1. It lags behind the shares while a
        new home is still building."""
        self.failure: BaseException | None = None
        self._shares = shares
        self._vigil = Vigil(client, len(self.routes))
        self._numbers, self._started = itertools.count(), time.monotonic()
        self._unfit: dict[str, ModelError] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def serve(self, closing: asyncio.Event) -> None:
        # A pool of its own, so that no connection to a frozen worker is left in the client's.
        self._pool = await ConnectionPool(1 << 20, connection_args=self._client.connection_args)
        self._spawn(self._follow_scheduler())
        self._spawn(self._watch())
        await closing.wait()
        for task in self._tasks:
            task.cancel()
        leaving = {m: asyncio.create_task(m.tell("leave")) for m in self.members.values()}
        if awaited := [task for member, task in leaving.items() if member.active]:
            await asyncio.wait(awaited, timeout=_GOODBYE)
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        # Closing in the ordinary way would wait for a frozen worker to read what was sent.
        for comm in set().union(*self._pool.available.values(), *self._pool.occupied.values()):
            comm.abort()
        await self._pool.close()

    def copies(self, member: Member) -> Ints:
        """The scenarios that a worker has ready, and that others answer for."""
        copies = self._shares.copies(member)
        ready = member.parcels[copies] >= 0
        spare: Ints = copies[ready & (self.routes[copies] != member.number)]
        return spare

    async def answer(self, batch: Batch) -> Answers:
        """Exactly one answer for each question."""
        (scenarios, questions, first, pickled), answered = batch, []
        waiting = np.ones(len(scenarios), dtype=bool)

        async def ask(member: Member, places: list[int]) -> None:
            try:
                answers = await member.solve(scenarios[places], questions(places), pickled)
            except LostError:
                self._lose(member)
            else:
                if answers is not None:
                    waiting[places] = False
                    answered.append((places, answers))

        routes = self.routes[scenarios]
        if (member := self.members.get(first)) and member.straggles:
            routes[np.isin(scenarios, self.copies(member))] = first
        while True:
            numbers = set(routes.tolist()) - {-1}
            asks = [ask(self.members[n], np.flatnonzero(routes == n).tolist()) for n in numbers]
            await asyncio.gather(*asks)
            if not waiting.any():
                self._vigil.acquit(scenarios)
                return answered
            await asyncio.sleep(0.02)
            routes = np.where(waiting, self.routes[scenarios], -1)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and self.failure is None:
            self.failure = error.error if isinstance(error, RemoteError) else error

    @property
    def _active(self) -> list[Member]:
        return [member for member in self.members.values() if member.active]

    async def _follow_scheduler(self) -> None:
        while True:
            with suppress(OSError):
                listed = await self._pool(self._scheduler).ncores()
                self._vigil.scheduler_silence = 0.0
                for member in list(self.members.values()):
                    if listed.pop(member.link.address, None) is None:
                        self._lose(member)
                for address in sorted(listed.keys() - self._unfit.keys()):
                    number = next(self._numbers)
                    link = Link(self._pool, self._scheduler, address, self._run, number)
                    member = Member(number, link, listed[address], len(self.routes), self._spawn)
                    self.members[number] = member
                    member.tasks.append(self._spawn(self._attend(member)))
            await asyncio.sleep(BEAT)

    async def _attend(self, member: Member) -> None:
        """Enrols a worker, and listens for its signs of life."""
        try:
            direct = self._client.direct_to_workers is not False
            await member.link.open(member.threads, self._vigil.limit, direct)
            member.enrolled = True
            member.tasks.append(self._spawn(self._supply(member)))
            self._divide()
            while True:
                self._vigil.hear(member)
                await member.link.send("ping", wait=True)
                if not member.active:
                    self._vigil.pardon(member)
                    self._divide()
        except LostError:
            self._lose(member)
        except ModelError as error:
            self._unfit[member.link.address] = error
            self._lose(member)
            if not self.members and not self._catalogue.built.any():
                raise
            logging.getLogger("rph").warning("%s; the run goes on without it", error)

    async def _supply(self, member: Member) -> None:
        """Has a worker build its share, while it goes on solving what it has."""
        try:
            while await member.nudge.wait():
                member.nudge.clear()
                own = self._shares.homes == member.number
                own[self._shares.copies(member)] = True
                await member.unload_all_but(np.flatnonzero(own | (self.routes == member.number)))
                missing = np.flatnonzero(own & (member.parcels < 0))
                if len(missing):
                    parcels = -(-len(missing) // np.clip(own.sum() // 4, *_PARCEL))
                    scenarios = np.array_split(missing, parcels)[0]
                    await member.load(scenarios, self._catalogue)
                    before = [self.members.get(n) for n in np.unique(self.routes[scenarios])]
                    self._route([member, *filter(None, before)])
        except LostError:
            self._lose(member)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(BEAT)
            frozen = self._vigil.beat(list(self.members.values()))
            for member in frozen:
                member.recall()
            undivided = self._shares.homes[0] < 0
            if frozen or undivided or self._shares.adopt_speeds(self._active, BEAT):
                self._divide()

    def _lose(self, member: Member) -> None:
        if self.members.pop(member.number, None) is None:
            return
        for task in member.tasks:
            task.cancel()
        member.enrolled = False
        member.recall()
        self._divide()
        try:
            self._vigil.blame(member)
        except SolveError as error:
            self.failure = self.failure or error

    def _divide(self) -> None:
        # At the start, the first worker to enrol should not set about building everything.
        enrolling = not all(member.enrolled for member in self.members.values())
        early = time.monotonic() < self._started + self._vigil.patience
        if not (enrolling and early and self._shares.homes.max() < 0):
            self._shares.divide(self._active)
            self._route(self._active)

    def _route(self, changed: list[Member]) -> None:
        """Each scenario goes to its home if that has built it, else to anyone who has."""
        routes = np.where(np.isin(self.routes, [m.number for m in self._active]), self.routes, -1)
        for member in changed:
            wanted = (self._shares.homes == member.number) | (routes < 0)
            routes[wanted & (member.parcels >= 0) & member.active] = member.number
            member.nudge.set()
        self.routes = routes
