"""A run's part on one Dask worker: some scenarios' oracles, and threads that solve them.

It answers through a handler on the worker's own server. A task for each batch would pass through
the scheduler and cost many times as much. No Dask worker's task slot is taken.
"""

from __future__ import annotations

import asyncio
import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from distributed.core import error_message

from rph import _core
from rph._oracles.cluster.parcel import SERIAL, Parcel, build, consult, solve

Reply = dict[str, Any]

BEAT = 0.25
"""Seconds between a worker's signs of life."""


def install(run: str, member: int, threads: int, lease: float, dask_worker: Any) -> str:
    """Runs on the worker, and returns its version of rph."""
    switchboard = dask_worker.handlers.setdefault("rph", _Switchboard(dask_worker).connect)
    switchboard.__self__.open(run, Host(member, threads), lease)
    return _core.__version__


class _Switchboard:
    """A worker's hosts, one for each run. It leaves with the last of them."""

    def __init__(self, worker: Any) -> None:
        self._worker = worker
        self._hosts: dict[str, tuple[Host, asyncio.Task[None]]] = {}

    def open(self, run: str, host: Host, lease: float) -> None:
        earlier = self._hosts.get(run)
        self._hosts[run] = host, asyncio.create_task(self._keep(run, host, lease))
        if earlier:
            earlier[0].close()

    async def connect(self, run: str, member: int, verb: str, **arguments: Any) -> Reply | None:
        host = self._hosts[run][0] if run in self._hosts else None
        if host is None or host.member != member:
            return None
        if verb == "leave":
            self._close(run, host)
            return {}
        reply: Reply | None = await getattr(host, verb)(**arguments)
        return None if host.closed else reply

    async def _keep(self, run: str, host: Host, lease: float) -> None:
        """Frees the memory of a run whose driver has gone without a word."""
        try:
            # Counted in beats, so that this process's own pauses are not held against the driver.
            while host.unheard < lease and not host.closed:
                await asyncio.sleep(BEAT)
                host.unheard += BEAT
        finally:
            self._close(run, host)

    def _close(self, run: str, host: Host) -> None:
        host.close()
        if run in self._hosts and self._hosts[run][0] is host:
            del self._hosts[run]
            if not self._hosts:
                del self._worker.handlers["rph"]


class Host:
    def __init__(self, member: int, threads: int) -> None:
        self.member, self.unheard, self.closed = member, 0.0, False
        self._parcels: dict[int, Parcel] = {}
        self._stops: dict[int, _core.Stop] = {}
        self._thread, numbers = threading.local(), itertools.count()
        self._builder = ThreadPoolExecutor(1, "rph-build")
        self._solvers = ThreadPoolExecutor(
            threads, "rph-solve", lambda: setattr(self._thread, "number", next(numbers))
        )

    async def ping(self, wait: bool) -> Reply:
        """With one always waiting here, the driver hears at once of this process's death."""
        self.unheard = 0.0
        await asyncio.sleep(BEAT if wait else 0)
        return {}

    async def load(self, parcel: int, contents: bytes) -> Reply:
        return await _reply(self._builder, lambda: self._load(parcel, contents))

    async def unload(self, parcel: int) -> Reply:
        self._parcels.pop(parcel, None)
        return {}

    async def solve(self, ticket: int, places: bytes, questions: bytes, pickled: bool) -> Reply:
        """`places` has each question's parcel, and then each one's scenario."""
        arrived = time.perf_counter()
        stop = self._stops[ticket] = _core.Stop()
        try:
            reply = await _reply(
                self._solvers, lambda: self._solve(places, questions, pickled, stop)
            )
        finally:
            del self._stops[ticket]
        return reply | {"stay": time.perf_counter() - arrived}

    async def abandon(self, ticket: int) -> Reply:
        if ticket in self._stops:
            self._stops[ticket].set()
        return {}

    def close(self) -> None:
        self.closed = True
        for stop in self._stops.values():
            stop.set()
        self._parcels.clear()
        self._builder.shutdown(wait=False)
        self._solvers.shutdown(wait=False)

    def _load(self, parcel: int, contents: bytes) -> Reply:
        with SERIAL:
            began = time.perf_counter()
            built = build(contents, lambda: self.closed)
        if built is None or self.closed:
            return {}
        self._parcels[parcel], facts = built
        return facts | {"seconds": time.perf_counter() - began}

    def _solve(self, places: bytes, questions: bytes, pickled: bool, stop: _core.Stop) -> Reply:
        numbers, scenarios = np.frombuffer(places, "<i8").reshape(2, -1).tolist()
        parcels = [self._parcels[number] for number in numbers]
        if pickled:
            return consult(parcels, scenarios, questions, stop)
        return solve(parcels, questions, self._thread.number, stop)


async def _reply(threads: ThreadPoolExecutor, work: Callable[[], Reply]) -> Reply:
    def guarded() -> Reply:
        try:
            return work()
        except BaseException as error:
            # Dask makes the error and its traceback fit to be pickled, or replaces it by its text.
            pickled = error_message(error)["exception"].data
            return {"error": pickled, "text": f"{type(error).__name__}: {error}"}

    return await asyncio.get_running_loop().run_in_executor(threads, guarded)
