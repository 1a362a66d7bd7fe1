"""The cluster as the master's threads see it.

Each of those threads is a proxy to one worker. It blocks until its calls are answered, wherever
that turns out to be, so the master sees a lost worker as nothing but a long delay.
"""

import itertools
from typing import NamedTuple

import numpy as np

from rph import _core
from rph._execution.dask.coordinator import Batch
from rph._execution.dask.parameters import MESSAGE_WORK, UNROUTED_BATCH
from rph._execution.dask.session import Session
from rph._execution.dask.worker import RemoteWorker
from rph._oracles.base import Placement
from rph._types import Ints


class _Proxy(NamedTuple):
    worker: int = -1
    share: int = 0
    """How many scenarios it owns."""
    copies: frozenset[int] = frozenset()


class ClusterOracle:
    def __init__(self, session: Session) -> None:
        self._session, self._coordinator = session, session.coordinator
        self._proxies: list[_Proxy] = []
        self._routes: Ints | None = None
        self._placement: Placement = [], {}

    def workers(self) -> int:
        return max(len(self._proxies), 1)

    def placement(self) -> Placement:
        self._session.check()
        # The coordinator replaces this array and never changes it.
        routes, workers = self._coordinator.routes, self._coordinator.workers.copy()
        if routes is not self._routes:
            proxies = [_Proxy() for _ in self._proxies]
            owners, copies = np.full(len(routes), -1), {}
            for number, places in self._places(workers).items():
                own = np.flatnonzero(routes == number)
                spare = self._coordinator.copies(workers[number])
                places = places[: len(own) + len(spare)]
                proxies += [_Proxy()] * (max(places, default=0) + 1 - len(proxies))
                for k, place in enumerate(places):
                    part, copied = np.array_split(own, len(places))[k], spare[k :: len(places)]
                    owners[part], copies[place] = place, copied.tolist()
                    proxies[place] = _Proxy(number, len(part), frozenset(copies[place]))
            owners[owners < 0] = len(proxies)
            self._placement = owners.tolist(), copies
            self._routes, self._proxies = routes, proxies
        return self._placement

    def batch(self, worker: int) -> int:
        proxy = self._proxy(worker)
        remote = self._coordinator.workers.get(proxy.worker)
        return remote.timing.batch(proxy.share) if remote else UNROUTED_BATCH

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        proxy, scenarios = self._proxy(worker), calls.scenarios()
        batch = Batch(
            np.array(scenarios),
            lambda places: calls.questions(places).astype("<f8").tobytes(),
            -1 if proxy.copies.isdisjoint(scenarios) else proxy.worker,
        )
        for places, answers in self._session.answer(batch, stop.__bool__):
            calls.set_answers(np.frombuffer(answers, "<f8").astype(float), places)
            calls.add_work(MESSAGE_WORK)

    def _proxy(self, worker: int) -> _Proxy:
        proxies = self._proxies
        return proxies[worker] if worker < len(proxies) else _Proxy()

    def _places(self, workers: dict[int, RemoteWorker]) -> dict[int, list[int]]:
        """For each worker, its proxies' numbers. It keeps those that it has, which may be busy."""
        places: dict[int, list[int]] = {number: [] for number in workers}
        spare: list[int] = []
        for place, proxy in enumerate(self._proxies):
            places.get(proxy.worker, spare).append(place)
        free = itertools.chain(spare, itertools.count(len(self._proxies)))
        for number, worker in workers.items():
            kept = places[number][: worker.threads]
            places[number] = kept + list(itertools.islice(free, worker.threads - len(kept)))
        return places
