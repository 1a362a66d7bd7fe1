"""Keeps every scenario on a worker that answers. It all runs in one event loop, without locks."""

import asyncio
import itertools
import time
import uuid
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from distributed.core import ConnectionPool

from rph._errors import ModelError, SolveError
from rph._execution.dask.balancer import LoadBalancer
from rph._execution.dask.catalogue import Catalogue
from rph._execution.dask.failure_detector import FailureDetector
from rph._execution.dask.link import Link, LostError, RemoteError
from rph._execution.dask.parameters import GOODBYE, HEARTBEAT, MAX_CRASHES, SHARD_SIZE
from rph._execution.dask.worker import RemoteWorker
from rph._execution.failures import LostWorkers
from rph._stats import Stats, log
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


class Coordinator:
    def __init__(
        self, client: Any, catalogue: Catalogue, balancer: LoadBalancer, stats: Stats
    ) -> None:
        self._client, self._catalogue, self._run = client, catalogue, uuid.uuid4().hex
        self._scheduler = client.scheduler.address
        self.workers: dict[int, RemoteWorker] = {}
        self.routes = np.full(len(catalogue.built), -1)
        """The worker that answers for each scenario, or -1. It differs from the balancer's owner
        while that is still building the scenario."""
        self.failure: BaseException | None = None
        self._balancer = balancer
        self._detector = FailureDetector(client)
        self._lost, self._last_crash = LostWorkers(len(self.routes), MAX_CRASHES, stats), 0.0
        self._numbers, self._started = itertools.count(), time.monotonic()
        self._unfit: dict[str, ModelError] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def serve(self, closing: asyncio.Event) -> None:
        # A pool of its own, so that no connection to a frozen worker is left in the client's.
        self._pool = await ConnectionPool(1 << 20, connection_args=self._client.connection_args)
        self._spawn(self._follow_scheduler())
        self._spawn(self._monitor())
        await closing.wait()
        for task in self._tasks:
            task.cancel()
        leaving = {worker: asyncio.create_task(worker.leave()) for worker in self.workers.values()}
        if awaited := [task for worker, task in leaving.items() if worker.given_up_after is None]:
            await asyncio.wait(awaited, timeout=GOODBYE)
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        # Closing in the ordinary way would wait for a frozen worker to read what was sent.
        for comm in set().union(*self._pool.available.values(), *self._pool.occupied.values()):
            comm.abort()
        await self._pool.close()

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
    def _active(self) -> list[RemoteWorker]:
        return [worker for worker in self.workers.values() if worker.active]

    async def _follow_scheduler(self) -> None:
        while True:
            with suppress(OSError):
                listed = await self._pool(self._scheduler).ncores()
                self._detector.scheduler_silence = 0.0
                for worker in list(self.workers.values()):
                    if listed.pop(worker.link.address, None) is None:
                        self._lose(worker)
                for address in sorted(listed.keys() - self._unfit.keys()):
                    number = next(self._numbers)
                    link = Link(self._pool, self._scheduler, address, self._run, number)
                    worker = RemoteWorker(
                        number, link, listed[address], len(self.routes), self._spawn
                    )
                    self.workers[number] = worker
                    worker.tasks.append(self._spawn(self._register(worker)))
            await asyncio.sleep(HEARTBEAT)

    async def _register(self, worker: RemoteWorker) -> None:
        """Registers a worker, and listens for its heartbeats."""
        try:
            direct = self._client.direct_to_workers is not False
            await worker.register(self._detector.limit, direct)
            worker.tasks.append(self._spawn(self._build_shards(worker)))
            self._divide()
            while True:
                self._detector.note_heartbeat(worker)
                await worker.link.send("ping", wait=True)
                if not worker.active:
                    self._detector.recover(worker)
                    self._divide()
        except LostError:
            self._lose(worker)
        except ModelError as error:
            self._unfit[worker.link.address] = error
            self._lose(worker)
            if not self.workers and not self._catalogue.built.any():
                raise
            log.warning("%s; the run goes on without it", error)

    async def _build_shards(self, worker: RemoteWorker) -> None:
        """Has a worker build the scenarios that it owns, while it goes on solving those it has."""
        try:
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
        except LostError:
            self._lose(worker)

    async def _monitor(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT)
            frozen = self._detector.beat(list(self.workers.values()))
            for worker in frozen:
                self._lost.report(f"worker {worker.link.address} has stopped answering")
                worker.cancel_requests()
            undivided = self._balancer.owners[0] < 0
            if frozen or undivided or self._balancer.adopt_speeds(self._active, HEARTBEAT):
                self._divide()

    def _lose(self, worker: RemoteWorker) -> None:
        if self.workers.pop(worker.number, None) is None:
            return
        for task in worker.tasks:
            task.cancel()
        if worker.active:
            self._lost.report(f"worker {worker.link.address} has left the cluster")
        worker.registered = False
        worker.cancel_requests()
        self._divide()
        # Workers that die together have one cause, and count as one crash.
        if worker.in_flight and time.monotonic() >= self._last_crash + HEARTBEAT:
            self._last_crash = time.monotonic()
            try:
                self._lost.count_crash(np.concatenate(list(worker.in_flight.values())))
            except SolveError as error:
                self.failure = self.failure or error

    def _divide(self) -> None:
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
