"""How long each mixed-integer program may be searched. An unfinished search still has its uses:
its best point is feasible, and its bound holds."""

import math

from rph._backends.mip import MipLimits
from rph._solvers.hedging.integer.parameters import (
    EFFORT_GROWTH,
    FIRST_NODES,
    MAX_EFFORT,
    TIME_SHARE,
)
from rph._solvers.hedging.integer.thread_pool import ThreadPool


class Effort:
    def __init__(self, pool: ThreadPool, tol: float) -> None:
        self._pool, self._tol = pool, tol
        self.level = 0

    def grow(self) -> bool:
        """Returns whether it could."""
        self.level, before = min(self.level + 1, MAX_EFFORT), self.level
        return self.level > before

    def for_policy(self, count: int) -> MipLimits:
        """For each of so many programs, which together get a share of the time that is left."""
        growth, turns = EFFORT_GROWTH**self.level, max(math.ceil(count / self._pool.size()), 1)
        seconds = TIME_SHARE * self._pool.time_left * min(growth / turns, 1.0)
        return MipLimits(self._tol / 100, nodes=FIRST_NODES * growth, seconds=seconds, slack=1e-9)

    def for_bound(self, count: int, gap: float, objective: float) -> MipLimits:
        """A solve need be no more exact than the present gap calls for."""
        own = self.for_policy(count)
        slack = max(0.05 * gap, 0.1 * self._tol * abs(objective)) if math.isfinite(gap) else 0.0
        return MipLimits(own.relative, slack, own.nodes, own.seconds)
