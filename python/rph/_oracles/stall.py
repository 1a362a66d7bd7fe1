"""When a nonconvex run, which nothing makes converge, has stopped getting anywhere."""

from __future__ import annotations

import math

from rph._results.progress import Progress

_PATIENCE = 100


class Stall:
    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._residual = self._incumbent = math.inf
        self._since = 0

    def has_come(self, progress: Progress) -> bool:
        """Whether neither the residuals nor the policy have improved for half the run."""
        residual, cost = max(progress.primal_residual, progress.dual_residual), progress.incumbent
        if residual < 0.8 * self._residual:
            self._residual, self._since = residual, progress.passes
        if cost + self._tol * abs(cost) < self._incumbent:
            self._incumbent, self._since = cost, progress.passes
        return progress.passes >= self._since + max(_PATIENCE, self._since)
