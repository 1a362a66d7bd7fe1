"""The scenarios on one Dask worker: their oracles, and threads that solve them."""

from __future__ import annotations

import itertools
import pickle
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import numpy as np

from rph import _core
from rph._execution.dask.registry import Reply, Service, reply_from
from rph._execution.shard import Shard, ShardSpec
from rph._oracles.choice import check_request
from rph._program.fingerprint import digests
from rph._program.model_class import ModelClass

_SERIAL = threading.Lock()
"""For building, and for oracles that are not thread-safe, across all runs in this process."""


class ShardService(Service):
    def __init__(self, worker: int, threads: int) -> None:
        super().__init__(worker, threads)
        self._compiled: dict[int, ShardSpec] = {}
        """Shards that wait for the whole problem's class to be known."""
        self._shards: dict[int, Shard] = {}
        self._stops: dict[int, _core.Stop] = {}
        self._thread, numbers = threading.local(), itertools.count()
        self._builder = ThreadPoolExecutor(1, "rph-build")
        self._solvers = ThreadPoolExecutor(
            threads, "rph-solve", lambda: setattr(self._thread, "number", next(numbers))
        )

    async def compile(self, shard: int, spec: bytes) -> Reply:
        return await reply_from(self._builder, lambda: self._compile(shard, spec))

    async def open(self, shard: int, kind: Any, reason: str) -> Reply:
        return await reply_from(self._builder, lambda: self._open(shard, ModelClass(kind, reason)))

    async def unload(self, shard: int) -> Reply:
        self._shards.pop(shard, None)
        return {}

    async def solve(self, request: int, places: bytes, questions: bytes, pickled: bool) -> Reply:
        """`places` has each question's shard, and then each one's scenario."""
        arrived = time.perf_counter()
        stop = self._stops[request] = _core.Stop()
        try:
            reply = await reply_from(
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
        super().close()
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
