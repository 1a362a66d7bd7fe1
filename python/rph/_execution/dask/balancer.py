"""Which worker should have which scenarios."""

import heapq

import numpy as np

from rph._execution.dask.parameters import MIN_GAIN, STRAGGLER_COPIES
from rph._execution.dask.worker import RemoteWorker
from rph._types import Floats, Ints

_GOLDEN = (5**0.5 - 1) / 2


def quotas(scenarios: int, capacities: Floats, least: int = 1) -> Ints:
    """Counts that let the last worker finish soonest, if possible with `least` for each."""
    if scenarios < len(capacities):
        counts = np.zeros(len(capacities), dtype=np.int64)
    else:
        fair = (scenarios - len(capacities)) * capacities / capacities.sum()
        counts = np.maximum(fair.astype(np.int64), least)
    ends = [((counts[k] + 1) / capacity, k) for k, capacity in enumerate(capacities)]
    heapq.heapify(ends)
    for _ in range(scenarios - int(counts.sum())):
        k = ends[0][1]
        counts[k] += 1
        heapq.heapreplace(ends, ((counts[k] + 1) / capacities[k], k))
    return counts


def _relative_work(workers: list[RemoteWorker]) -> Floats:
    """The relative work of each worker's calls. One that is ahead of the others takes easier steps,
    which must not be mistaken for speed."""
    works = np.array([worker.timing.work.value for worker in workers])
    return (
        np.where(works > 0, works / np.median(works[works > 0]), 1.0) if works.any() else works + 1
    )


class LoadBalancer:
    """Assigns scenarios to workers in proportion to their speed. In the asynchronous method a
    straggler owns none: it steps on copies of a few, so that nothing has to wait for it."""

    def __init__(self, scenarios: int, asynchronous: bool, scattered: bool = False) -> None:
        """Neighbouring scenarios stay together, since they share warm starts. With `scattered` they
        are spread out instead, so that any range of scenarios occupies all the workers."""
        self._order = np.arange(scenarios)
        if scattered:
            self._order = np.argsort(self._order * _GOLDEN % 1.0)
        self.owners = np.full(scenarios, -1)
        """The number of the worker that should have each scenario, or -1."""
        self._asynchronous, self._time_lost = asynchronous, 0.0

    def copies(self, worker: RemoteWorker) -> Ints:
        count = (
            min(STRAGGLER_COPIES * worker.threads, len(self.owners)) if worker.is_straggler else 0
        )
        spread = np.arange(count) * len(self.owners) // max(count, 1)
        return (spread + worker.number) % len(self.owners)

    def divide(self, workers: list[RemoteWorker]) -> None:
        """Assigns every scenario to one of these workers, and moves as few as it can."""
        owners, order, self._time_lost = self.owners, self._order, 0.0
        workers = [worker for worker in workers if not worker.is_straggler] or workers
        owners[~np.isin(owners, [worker.number for worker in workers])] = -1
        if not workers:
            return
        counts = quotas(len(owners), np.array([m.speed * m.threads for m in workers]))
        missing = []
        for worker, count in zip(workers, counts.tolist(), strict=True):
            own = order[owners[order] == worker.number]
            own = own[np.argsort(worker.shards[own] < 0, kind="stable")]
            owners[own[count:]] = -1
            missing.append(max(count - len(own), 0))
        for held_only in (True, False):
            for k, worker in enumerate(workers):
                free = (owners < 0) & (worker.shards >= 0) if held_only else owners < 0
                taken = order[free[order]][: missing[k]]
                owners[taken] = worker.number
                missing[k] -= len(taken)

    def adopt_speeds(self, workers: list[RemoteWorker], elapsed: float) -> bool:
        """Takes the measured speeds, once the imbalance has cost as much time as moving scenarios
        would. Returns whether it did."""
        # A first call is slow anywhere, so it is compared only with other first calls.
        warm = any(worker.timing.calls[True].count for worker in workers)
        known = [
            m.timing.calls[warm].value * m.speed for m in workers if m.timing.calls[warm].count
        ]
        if len(workers) < 2 or not known:
            return False
        typical = max(float(np.median(known)), 1e-9)
        paces = np.array([max(m.timing.pace(warm, typical / m.speed), 1e-9) for m in workers])
        if self._asynchronous:
            paces = paces / _relative_work(workers)
        threads = np.array([worker.threads for worker in workers])
        sizes = np.bincount(self.owners + 1, minlength=max(m.number for m in workers) + 2)
        now = sizes[[worker.number + 1 for worker in workers]]
        if not now.any():
            return False

        def seconds(counts: Ints) -> Floats:
            taken: Floats = np.ceil(counts / threads) * paces
            return taken

        is_straggler = np.zeros(len(workers), dtype=bool)
        if self._asynchronous:
            best = seconds(quotas(int(now.sum()), threads / paces, least=0)).max()
            quickest = np.minimum([worker.timing.quickest() for worker in workers], paces)
            is_straggler = (1 - MIN_GAIN) * quickest > best
        better = np.zeros_like(now)
        better[~is_straggler] = quotas(int(now.sum()), (threads / paces)[~is_straggler])
        gain = 1 - seconds(better).max() / seconds(now).max()
        holds_up = bool(workers[int(np.argmax(seconds(now)))].timing.under_way)
        self._time_lost = self._time_lost + gain * elapsed * holds_up if gain > MIN_GAIN else 0.0
        first = np.array([worker.timing.calls[False].value for worker in workers])
        setup = np.array([worker.timing.setup.value for worker in workers])
        start = setup + np.maximum(first - warm * paces, 0.0) / threads
        if self._time_lost <= max(((better - now) * start).max(), 0.0):
            return False
        for worker, pace, slow in zip(workers, paces.tolist(), is_straggler.tolist(), strict=True):
            worker.speed, worker.is_straggler = float(np.median(paces)) / pace, slow
        return True
