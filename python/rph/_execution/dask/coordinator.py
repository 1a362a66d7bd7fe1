"""Keeps every scenario on a worker that answers. It all runs in one event loop, without locks."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rph._execution.dask.balancer import LoadBalancer
from rph._execution.dask.catalogue import Catalogue
from rph._execution.dask.link import Link, LostError
from rph._execution.dask.membership import Membership
from rph._execution.dask.parameters import HEARTBEAT, MAX_CRASHES, SHARD_SIZE
from rph._execution.dask.service import ShardService
from rph._execution.dask.worker import RemoteWorker
from rph._execution.failures import LostWorkers
from rph._stats import Stats
from rph._types import Ints

Answers = list[tuple[list[int], bytes]]
"""Pairs of some indices in a batch and their encoded answers."""


class Batch(NamedTuple):
    scenarios: Ints
    questions: Callable[[list[int]], bytes]
    """Encodes the questions at some indices."""
    first: int = -1
    """A straggler that is to get the questions on its copies, or -1."""
    pickled: bool = False
    """Whether the questions are a pickled task, rather than the master's calls."""


class Coordinator(Membership[RemoteWorker]):
    service = ShardService

    def __init__(
        self, client: Any, catalogue: Catalogue, balancer: LoadBalancer, stats: Stats
    ) -> None:
        super().__init__(client)
        self.routes = np.full(len(catalogue.built), -1)
        """The worker that answers for each scenario, or -1. It differs from the balancer's owner
        while that is still building the scenario."""
        self._catalogue, self._balancer = catalogue, balancer
        self._lost = LostWorkers(len(self.routes), MAX_CRASHES, stats)
        self._started = time.monotonic()

    def copies(self, worker: RemoteWorker) -> Ints:
        """The scenarios that a worker has ready, and that others answer for."""
        copies = self._balancer.copies(worker)
        ready = worker.shards[copies] >= 0
        spare: Ints = copies[ready & (self.routes[copies] != worker.number)]
        return spare

    async def answer(self, batch: Batch) -> Answers:
        """Exactly one answer for each question."""
        (scenarios, questions, first, pickled), answered = batch, []
        waiting = np.ones(len(scenarios), dtype=bool)

        async def ask(worker: RemoteWorker, places: list[int]) -> None:
            try:
                answers = await worker.solve(scenarios[places], questions(places), pickled)
            except LostError:
                self._lose(worker)
            else:
                if answers is not None:
                    waiting[places] = False
                    answered.append((places, answers))

        routes = self.routes[scenarios]
        if (worker := self.workers.get(first)) and worker.is_straggler:
            routes[np.isin(scenarios, self.copies(worker))] = first
        while True:
            numbers = set(routes.tolist()) - {-1}
            asks = [ask(self.workers[n], np.flatnonzero(routes == n).tolist()) for n in numbers]
            await asyncio.gather(*asks)
            if not waiting.any():
                self._lost.count_success(scenarios)
                return answered
            await asyncio.sleep(0.02)
            routes = np.where(waiting, self.routes[scenarios], -1)

    def _member(self, number: int, link: Link, threads: int) -> RemoteWorker:
        return RemoteWorker(number, link, threads, len(self.routes), self._spawn)

    def _has_begun(self) -> bool:
        return bool(self._catalogue.built.any())

    async def _employ(self, worker: RemoteWorker) -> None:
        """Has a worker build the scenarios that it owns, while it goes on solving those it has."""
        while await worker.wakeup.wait():
            worker.wakeup.clear()
            own = self._balancer.owners == worker.number
            own[self._balancer.copies(worker)] = True
            await worker.unload_all_but(np.flatnonzero(own | (self.routes == worker.number)))
            missing = own & (worker.shards < 0)
            for scenarios, _ in worker.compiled.values():
                missing[scenarios] = False
            if worker.compiled and (model_class := self._catalogue.model_class):
                scenarios = await worker.open_shard(model_class, self._catalogue)
                before = [self.workers.get(n) for n in np.unique(self.routes[scenarios])]
                self._route([worker, *filter(None, before)])
            elif missing.any():
                shards = -(-missing.sum() // np.clip(own.sum() // 4, *SHARD_SIZE))
                scenarios = np.array_split(np.flatnonzero(missing), shards)[0]
                await worker.compile_shard(scenarios, self._catalogue)
                # The problem's class may be known now, which the others have waited for.
                for other in self.workers.values():
                    other.wakeup.set()

    def _on_absence(self, worker: RemoteWorker, what_happened: str) -> None:
        self._lost.report(what_happened)
        worker.cancel_requests()

    def _count_crash(self, worker: RemoteWorker) -> bool:
        if worker.in_flight:
            self._lost.count_crash(np.concatenate(list(worker.in_flight.values())))
        return bool(worker.in_flight)

    def _on_heartbeat(self) -> None:
        undivided = self._balancer.owners[0] < 0
        if undivided or self._balancer.adopt_speeds(self._active, HEARTBEAT):
            self._on_change()

    def _on_change(self) -> None:
        # At the start, wait for all workers to register, or the first would build everything.
        registering = not all(worker.registered for worker in self.workers.values())
        early = time.monotonic() < self._started + self._detector.timeout
        if not (registering and early and self._balancer.owners.max() < 0):
            self._balancer.divide(self._active)
            self._route(self._active)

    def _route(self, changed: list[RemoteWorker]) -> None:
        """Routes each scenario to its owner if that has built it, else to any worker that has."""
        routes = np.where(np.isin(self.routes, [m.number for m in self._active]), self.routes, -1)
        for worker in changed:
            wanted = (self._balancer.owners == worker.number) | (routes < 0)
            routes[wanted & (worker.shards >= 0) & worker.active] = worker.number
            worker.wakeup.set()
        self.routes = routes
