"""Runs the coordinator in the background, and gives other threads blocking calls to it."""

import asyncio
import pickle
import time
from concurrent import futures
from typing import Any, TypeVar

from rph._execution.dask.background import Background
from rph._execution.dask.balancer import LoadBalancer
from rph._execution.dask.catalogue import Catalogue
from rph._execution.dask.coordinator import Answers, Batch, Coordinator
from rph._execution.dask.link import RemoteError
from rph._execution.dask.parameters import PIPELINE_DEPTH
from rph._execution.shard import TaskFor
from rph._stats import Stats
from rph._types import Ints, StopCheck

T = TypeVar("T")

_POLL = 0.05


class Session(Background):
    def __init__(
        self, client: Any, catalogue: Catalogue, balancer: LoadBalancer, stats: Stats
    ) -> None:
        self._catalogue = catalogue
        self.coordinator = Coordinator(client, catalogue, balancer, stats)
        super().__init__(self.coordinator)

    def wait_until_built(self, stop: StopCheck) -> bool:
        while not self._catalogue.built.all():
            self.check()
            if stop():
                return False
            time.sleep(_POLL / 10)
        return True

    def answer(self, batch: Batch, stop: StopCheck) -> Answers:
        """Waits for the whole batch, wherever it is answered. Empty if `stop()` comes first."""
        self.check()
        answering = asyncio.run_coroutine_threadsafe(self.coordinator.answer(batch), self.loop)
        try:
            while not futures.wait([answering], _POLL).done:
                self.check()
                if stop():
                    return []
            if isinstance(failure := answering.exception(), RemoteError):
                raise failure.error
            return answering.result()
        finally:
            answering.cancel()

    def visit(self, scenarios: Ints, task_for: TaskFor[T], stop: StopCheck) -> list[T]:
        def task(places: list[int]) -> bytes:
            return pickle.dumps(task_for(scenarios[places]))

        answers = [] if stop() else self.answer(Batch(scenarios, task, pickled=True), stop)
        return [pickle.loads(answer) for _, answer in answers]

    def parallelism(self) -> int:
        threads = sum(worker.threads for worker in self.coordinator.workers.copy().values())
        return min(max(PIPELINE_DEPTH * threads, 1), len(self._catalogue.built))
