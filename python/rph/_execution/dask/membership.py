"""Which workers take part in a run. It all runs in one event loop, without locks."""

import asyncio
import itertools
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, ClassVar, Generic

from distributed.core import ConnectionPool

from rph._errors import ModelError, SolveError
from rph._execution.dask.failure_detector import FailureDetector, M
from rph._execution.dask.link import Link, LostError, RemoteError
from rph._execution.dask.parameters import GOODBYE, HEARTBEAT
from rph._execution.dask.registry import Service
from rph._stats import log


class Membership(ABC, Generic[M]):
    """Starts a service on each worker that the scheduler lists. A subclass gives them work."""

    service: ClassVar[type[Service]]

    def __init__(self, client: Any) -> None:
        self._client, self._scheduler = client, client.scheduler.address
        self.workers: dict[int, M] = {}
        self.failure: BaseException | None = None
        self._detector, self._last_crash = FailureDetector(client), 0.0
        self._run, self._numbers = uuid.uuid4().hex, itertools.count()
        self._unfit: dict[str, ModelError] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    @abstractmethod
    def _member(self, number: int, link: Link, threads: int) -> M: ...

    @abstractmethod
    async def _employ(self, worker: M) -> None:
        """Runs from a worker's registration until it is lost."""

    @abstractmethod
    def _has_begun(self) -> bool:
        """Whether any worker has done something for the run."""

    @abstractmethod
    def _on_absence(self, worker: M, what_happened: str) -> None:
        """An active worker has frozen or left."""

    @abstractmethod
    def _count_crash(self, worker: M) -> bool:
        """Whether a lost worker's work may have killed it. Raises SolveError after too many."""

    def _on_change(self) -> None:
        """The active workers are others than before."""

    def _on_heartbeat(self) -> None:
        """A heartbeat's time has passed without such a change."""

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
    def _active(self) -> list[M]:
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
                    worker = self.workers[number] = self._member(number, link, listed[address])
                    worker.tasks.append(self._spawn(self._register(worker)))
            await asyncio.sleep(HEARTBEAT)

    async def _register(self, worker: M) -> None:
        """Registers a worker, and listens for its heartbeats."""
        try:
            direct = self._client.direct_to_workers is not False
            await worker.register(self.service, self._detector.limit, direct)
            worker.tasks.append(self._spawn(self._keep_busy(worker)))
            self._on_change()
            while True:
                self._detector.note_heartbeat(worker)
                await worker.link.send("ping", wait=True)
                if not worker.active:
                    self._detector.recover(worker)
                    self._on_change()
        except LostError:
            self._lose(worker)
        except ModelError as error:
            self._unfit[worker.link.address] = error
            self._lose(worker)
            if not self.workers and not self._has_begun():
                raise
            log.warning("%s; the run goes on without it", error)

    async def _keep_busy(self, worker: M) -> None:
        try:
            await self._employ(worker)
        except LostError:
            self._lose(worker)

    async def _monitor(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT)
            frozen = self._detector.beat(list(self.workers.values()))
            for worker in frozen:
                self._on_absence(worker, f"worker {worker.link.address} has stopped answering")
            if frozen:
                self._on_change()
            else:
                self._on_heartbeat()

    def _lose(self, worker: M) -> None:
        if self.workers.pop(worker.number, None) is None:
            return
        for task in worker.tasks:
            task.cancel()
        if worker.active:
            self._on_absence(worker, f"worker {worker.link.address} has left the cluster")
        worker.registered = False
        self._on_change()
        try:
            # Workers that die together have one cause, and count as one crash.
            if time.monotonic() >= self._last_crash + HEARTBEAT and self._count_crash(worker):
                self._last_crash = time.monotonic()
        except SolveError as error:
            self.failure = self.failure or error
