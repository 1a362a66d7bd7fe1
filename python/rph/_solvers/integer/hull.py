"""The known part of a scenario's convex hull, and the proximal step over it."""

from __future__ import annotations

import threading

import numpy as np

from rph._solvers.integer.parameters import SPARE_VERTICES
from rph._types import Floats, Ints

_LEVER = 1e4
"""The height of the cost's coordinate in `_mixture`, next to the objective's range."""


class Hull:
    """Feasible points and rays, each with all the scenario's columns. Threads may share it."""

    def __init__(self, cost: Floats, constant: float, shared: Ints) -> None:
        self._cost, self._constant, self._shared = cost, constant, shared
        self._lock = threading.Lock()
        self._points: dict[bytes, Floats] = {}
        """Keyed by their shared part, the least recently used first."""
        self.rays: list[Floats] = []
        self._table: tuple[list[bytes], Floats] | None = None

    def __bool__(self) -> bool:
        return bool(self._points)

    def points(self) -> list[Floats]:
        with self._lock:
            return list(self._points.values())

    def add(self, x: Floats) -> None:
        key = x[self._shared].tobytes()
        with self._lock:
            old = self._points.pop(key, None)
            self._points[key] = x if old is None or self._cost @ x < self._cost @ old else old
            if len(self._points) > SPARE_VERTICES + 2 * len(self._shared):
                del self._points[next(iter(self._points))]
            self._table = None

    def add_ray(self, ray: Floats) -> None:
        with self._lock:
            if not any(np.allclose(ray, known, rtol=1e-9, atol=0) for known in self.rays):
                self.rays = [*self.rays, ray]
                self._table = None

    def step(self, cost_weight: float, linear: Floats, weight: Floats, center: Floats) -> Floats:
        """The point of the hull that minimises a step's objective."""
        with self._lock:
            keys, table = self._tabulated()
            shared = table[:, self._shared]
            costs = cost_weight * (table @ self._cost) + shared[:, : len(linear)] @ linear
            shared[: len(keys)] -= center
            shares = _mixture(shared * np.sqrt(weight), costs, len(keys))
            for used in np.flatnonzero(shares[: len(keys)]).tolist():
                self._points[keys[used]] = self._points.pop(keys[used])
            return np.asarray(shares @ table)

    def least(self, cost_weight: float, linear: Floats) -> float:
        """The least cost_weight·f + linear·y over the hull."""
        with self._lock:
            keys, table = self._tabulated()
        own, priced = cost_weight * (table @ self._cost), table[:, self._shared] @ linear
        values = own + priced
        if (values < -1e-7 * (abs(own) + abs(priced)))[len(keys) :].any():
            return -np.inf
        return float(values[: len(keys)].min() + cost_weight * self._constant)

    def _tabulated(self) -> tuple[list[bytes], Floats]:
        if self._table is None:
            self._table = list(self._points), np.array([*self._points.values(), *self.rays])
        return self._table


def _mixture(offsets: Floats, costs: Floats, points: int) -> Floats:
    """Minimise costs @ m + |m @ offsets|² / 2 over m >= 0 whose first `points` sum to 1.

    Near a cost c, and for a large h, the cost is (h + cost - c)² / 2h up to a constant. That
    makes it one more coordinate, and the task that of the least norm in a polyhedron, which
    non-negative least squares solves exactly. Moving c to the answer's cost removes the error.
    """
    from scipy.optimize import nnls

    is_point = np.arange(len(costs)) < points
    values = costs[:points] + 0.5 * (offsets[:points] ** 2).sum(axis=1)
    best = int(values.argmin())
    shares = np.zeros(len(costs))
    shares[best] = 1.0
    spread = values[best] - costs[:points].min()
    if points < len(costs):
        lengths = np.maximum((offsets[points:] ** 2).sum(axis=1), 1e-300)
        spread += float((np.minimum(costs[points:], 0) ** 2 / lengths).max())
    if not 0 < spread < np.inf or len(costs) == 1:
        return shares
    height, level = _LEVER * spread, costs[best]
    system = np.vstack([offsets.T / np.sqrt(height), is_point, is_point])
    target = np.zeros(len(system))
    target[-1] = 1.0
    for _ in range(4):
        system[-2] = is_point + (costs - level * is_point) / height
        try:
            found = nnls(system, target, maxiter=30 * len(costs))[0]
        except RuntimeError:
            break
        shares = found / found[:points].sum()
        level, before = costs @ shares, level
        if abs(level - before) <= 1e-10 * height:
            break
    return shares
