"""The runs that one Dask worker takes part in, each through a service.

They answer through a handler on the worker's own server. A task for each message would pass through
the scheduler and cost many times as much. No Dask worker's task slot is taken.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from distributed.core import error_message

from rph import _core
from rph._execution.dask.parameters import HEARTBEAT
from rph._execution.failures import pack_error

Reply = dict[str, Any]


class Service:
    """A run's part on one worker. Its coroutines are the verbs that the driver may send."""

    def __init__(self, worker: int, threads: int) -> None:
        self.worker, self.threads, self.unheard, self.closed = worker, threads, 0.0, False

    async def ping(self, wait: bool) -> Reply:
        """The driver always has one ping waiting here, so it learns at once if this process
        dies."""
        self.unheard = 0.0
        await asyncio.sleep(HEARTBEAT if wait else 0)
        return {}

    def close(self) -> None:
        """Must not block, and may be called again."""
        self.closed = True


def install(
    version: str,
    kind: type[Service],
    run: str,
    worker: int,
    threads: int,
    lease: float,
    dask_worker: Any,
) -> str:
    """Runs on the worker, and returns its version of rph. Only the driver's gets a service."""
    if version == _core.__version__:
        registry = dask_worker.handlers.setdefault("rph", _Registry(dask_worker).connect)
        registry.__self__.open(run, kind(worker, threads), lease)
    return _core.__version__


class _Registry:
    """A worker's services, one for each run. Its handler is removed with the last of them."""

    def __init__(self, worker: Any) -> None:
        self._worker = worker
        self._services: dict[str, tuple[Service, asyncio.Task[None]]] = {}

    def open(self, run: str, service: Service, lease: float) -> None:
        earlier = self._services.get(run)
        self._services[run] = service, asyncio.create_task(self._keep(run, service, lease))
        if earlier:
            earlier[0].close()

    async def connect(self, run: str, worker: int, verb: str, **arguments: Any) -> Reply | None:
        service = self._services[run][0] if run in self._services else None
        if service is None or service.worker != worker:
            return None
        if verb == "leave":
            self._close(run, service)
            return {}
        reply: Reply | None = await getattr(service, verb)(**arguments)
        return None if service.closed else reply

    async def _keep(self, run: str, service: Service, lease: float) -> None:
        """Closes the service of a run whose driver has been silent for `lease` seconds."""
        try:
            # Counted in heartbeats, so that a pause of this process is not blamed on the driver.
            while service.unheard < lease and not service.closed:
                await asyncio.sleep(HEARTBEAT)
                service.unheard += HEARTBEAT
        finally:
            self._close(run, service)

    def _close(self, run: str, service: Service) -> None:
        service.close()
        if run in self._services and self._services[run][0] is service:
            del self._services[run]
            if not self._services:
                del self._worker.handlers["rph"]


async def reply_from(threads: ThreadPoolExecutor, work: Callable[[], Reply]) -> Reply:
    """The work's reply, or one that carries its exception to the driver."""

    def guarded() -> Reply:
        try:
            return work()
        except BaseException as error:
            # Dask can pickle the traceback too.
            return {"error": [error_message(error)["exception"].data, *pack_error(error)[1:]]}

    return await asyncio.get_running_loop().run_in_executor(threads, guarded)
