"""How long one worker's calls and messages take, and the batch that suits it."""

import time

import numpy as np

from rph._execution.dask.parameters import (
    BATCH_LATENCIES,
    BATCH_SHARE,
    MAX_BATCH_TIME,
    TIMING_MEMORY,
)
from rph._types import Ints


class Mean:
    """A mean for each item, in which earlier amounts are discounted by `memory`."""

    def __init__(self, memory: float) -> None:
        self._memory, self.total, self.count = memory, 0.0, 0.0

    def add(self, amount: float, count: int = 1) -> None:
        self.total = self._memory * self.total + amount
        self.count = self._memory * self.count + count

    @property
    def value(self) -> float:
        return self.total / self.count if self.count else 0.0


class Timing:
    def __init__(self, scenarios: int) -> None:
        self.setup = Mean(1.0)
        """The time to build a scenario."""
        self.calls = {False: Mean(1.0), True: Mean(TIMING_MEMORY)}
        """The time for a scenario's first call here, and for a warm one."""
        self.work = Mean(TIMING_MEMORY)
        """The work of a warm call, as the oracle counts it."""
        self.under_way: dict[int, tuple[float, Ints]] = {}
        """By request, a batch's start and its scenarios."""
        self._latest = np.full(scenarios, np.inf, dtype=np.float32)
        self._warm = np.zeros(scenarios, dtype=bool)
        self._recent, self._latency = Mean(0.7), Mean(0.9)

    def built(self, scenarios: Ints, seconds: float) -> None:
        self._warm[scenarios] = False
        self.setup.add(seconds, len(scenarios))

    def answered(self, scenarios: Ints, seconds: float, work: float, latency: float) -> None:
        self._recent.add(seconds, len(scenarios))
        self._latency.add(latency)
        warm = bool(self._warm[scenarios].all())
        self.calls[warm].add(seconds, len(scenarios))
        if warm:
            self.work.add(work, len(scenarios))
        self._warm[scenarios], self._latest[scenarios] = True, seconds / len(scenarios)

    def batch(self, share: int) -> int:
        """The batch size for a thread that owns this many scenarios."""
        if not self._recent.count:
            return 1
        call = max(self._recent.value, 1e-6)
        least, most = (
            min(count * self._latency.value, MAX_BATCH_TIME) / call for count in BATCH_LATENCIES
        )
        return max(1, round(min(max(BATCH_SHARE * share, least), most)))

    def pace(self, warm: bool, guess: float) -> float:
        """The time for a warm or a first call. An overdue batch counts before it has ended."""
        mean = self.calls[warm]
        paces = [mean.value or guess]
        for waited, scenarios in self._waits():
            if self._warm[scenarios].all() == warm:
                paces.append((mean.total + waited) / (mean.count + len(scenarios)))
        return max(paces)

    def quickest(self) -> float:
        """The least time for any scenario, which tells a slow worker from a slow scenario."""
        if np.isfinite(least := float(self._latest.min())):
            return least
        return max((waited / len(scenarios) for waited, scenarios in self._waits()), default=0.0)

    def _waits(self) -> list[tuple[float, Ints]]:
        now = time.perf_counter()
        return [(now - began, scenarios) for began, scenarios in self.under_way.values()]
