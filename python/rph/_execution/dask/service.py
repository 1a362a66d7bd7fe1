"""A run's part on one Dask worker: some scenarios' oracles, and threads that solve them.

It answers through a handler on the worker's own server. A task for each batch would pass through
the scheduler and cost many times as much. No Dask worker's task slot is taken.
"""

from __future__ import annotations

import asyncio
import itertools
import pickle
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import numpy as np
from distributed.core import error_message

from rph import _core
from rph._execution.dask.parameters import HEARTBEAT
from rph._execution.failures import pack_error
from rph._execution.shard import Shard, ShardSpec
from rph._oracles.choice import check_request
from rph._program.fingerprint import digests
from rph._program.model_class import ModelClass

Reply = dict[str, Any]

_SERIAL = threading.Lock()
"""For building, and for oracles that are not thread-safe, across all runs in this process."""


def install(run: str, worker: int, threads: int, lease: float, dask_worker: Any) -> str:
    """Runs on the worker, and returns its version of rph."""
    registry = dask_worker.handlers.setdefault("rph", _Registry(dask_worker).connect)
    registry.__self__.open(run, Service(worker, threads), lease)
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


class Service:
    def __init__(self, worker: int, threads: int) -> None:
        self.worker, self.unheard, self.closed = worker, 0.0, False
        self._compiled: dict[int, ShardSpec] = {}
        """Shards that wait for the whole problem's class to be known."""
        self._shards: dict[int, Shard] = {}
        self._stops: dict[int, _core.Stop] = {}
        self._thread, numbers = threading.local(), itertools.count()
        self._builder = ThreadPoolExecutor(1, "rph-build")
        self._solvers = ThreadPoolExecutor(
            threads, "rph-solve", lambda: setattr(self._thread, "number", next(numbers))
        )

    async def ping(self, wait: bool) -> Reply:
        """The driver always has one ping waiting here, so it learns at once if this process
        dies."""
        self.unheard = 0.0
        await asyncio.sleep(HEARTBEAT if wait else 0)
        return {}

    async def compile(self, shard: int, spec: bytes) -> Reply:
        return await _reply(self._builder, lambda: self._compile(shard, spec))

    async def open(self, shard: int, kind: Any, reason: str) -> Reply:
        return await _reply(self._builder, lambda: self._open(shard, ModelClass(kind, reason)))

    async def unload(self, shard: int) -> Reply:
        self._shards.pop(shard, None)
        return {}

    async def solve(self, request: int, places: bytes, questions: bytes, pickled: bool) -> Reply:
        """`places` has each question's shard, and then each one's scenario."""
        arrived = time.perf_counter()
        stop = self._stops[request] = _core.Stop()
        try:
            reply = await _reply(
                self._solvers, lambda: self._solve(places, questions, pickled, stop)
            )
        finally:
            del self._stops[request]
        return reply | {"stay": time.perf_counter() - arrived}

    async def abandon(self, request: int) -> Reply:
        if request in self._stops:
            self._stops[request].set()
        return {}

    def close(self) -> None:
        self.closed = True
        for stop in self._stops.values():
            stop.set()
        self._compiled.clear()
        self._shards.clear()
        self._builder.shutdown(wait=False)
        self._solvers.shutdown(wait=False)

    def _compile(self, number: int, packed: bytes) -> Reply:
        with _SERIAL:
            began, spec = time.perf_counter(), ShardSpec.unpack(packed)
            found = spec.source.classify(spec.scenarios, lambda: self.closed)
        if found is None or self.closed:
            return {}
        self._compiled[number] = spec
        return found._asdict() | {"seconds": time.perf_counter() - began}

    def _open(self, number: int, model_class: ModelClass) -> Reply:
        source, scenarios, request = spec = self._compiled.pop(number)
        check_request(request, model_class)
        with _SERIAL:
            began, shard = time.perf_counter(), spec.open(model_class, lambda: self.closed)
            if shard is None or self.closed:
                return {}
            if model_class.kind == "nonconvex":
                from rph._frontends.cvxpy.pickled import models_of

                found = [own.digest for own in models_of(source.front_end, scenarios)]
            else:
                families = source.families(scenarios) if model_class.has_arrays else []
                found = digests(scenarios, families).tolist()
        self._shards[number], oracle = shard, shard.oracle
        return {
            "digests": found,
            "scales": [*oracle.scales.tolist(), float(oracle.cost_scale)] if oracle else [1.0],
            "thread_safe": oracle is None or oracle.thread_safe,
            "seconds": time.perf_counter() - began,
        }

    def _solve(self, places: bytes, questions: bytes, pickled: bool, stop: _core.Stop) -> Reply:
        numbers, scenarios = np.frombuffer(places, "<i8").reshape(2, -1).tolist()
        shards = [self._shards[number] for number in numbers]
        if not pickled:
            return _answer_calls(shards, questions, self._thread.number, stop)
        began, task = time.perf_counter(), pickle.loads(questions)
        answer = pickle.dumps(task(dict(zip(scenarios, shards, strict=True)), stop.__bool__))
        return {"answers": answer, "seconds": time.perf_counter() - began, "work": 0.0}


def _answer_calls(shards: list[Shard], questions: bytes, thread: int, stop: _core.Stop) -> Reply:
    """`shards` has each call's."""
    calls, seconds = _core.Calls(np.frombuffer(questions, "<f8").astype(float)), 0.0
    by_oracle = defaultdict(list)
    for place, shard in enumerate(shards):
        assert shard.oracle
        by_oracle[shard.oracle].append(place)
    for scaled, places in by_oracle.items():
        some = _core.Calls(calls.questions(places))
        with nullcontext() if scaled.thread_safe else _SERIAL:
            began = time.perf_counter()
            scaled.oracle.solve(thread, some, stop)
            seconds += time.perf_counter() - began
        calls.set_answers(some.answers(), places)
    answers = calls.answers().astype("<f8").tobytes()
    return {"answers": answers, "seconds": seconds, "work": calls.work()}


async def _reply(threads: ThreadPoolExecutor, work: Callable[[], Reply]) -> Reply:
    def guarded() -> Reply:
        try:
            return work()
        except BaseException as error:
            # Dask can pickle the traceback too.
            return {"error": [error_message(error)["exception"].data, *pack_error(error)[1:]]}

    return await asyncio.get_running_loop().run_in_executor(threads, guarded)
