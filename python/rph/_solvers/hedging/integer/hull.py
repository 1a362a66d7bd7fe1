"""The known part of a scenario's convex hull, and the proximal step over it."""

import itertools
from typing import NamedTuple

import numpy as np

from rph._oracles.mixed_integer import ScenarioSummary
from rph._solvers.hedging.integer.parameters import SPARE_VERTICES
from rph._types import Floats, Ints

_LEVER = 1e4
"""The height of the cost's coordinate in `_mixture`, next to the objective's range."""


class _Table(NamedTuple):
    """What lies in the box: a row for each point, and then for each ray."""

    keys: list[bytes]
    rows: Floats
    shared: Floats
    costs: Floats


class Hull:
    """Feasible points and rays, each with all the scenario's columns. Only those in a box of the
    shared variables count. A mixture costs the mean of its points' costs."""

    def __init__(self, summary: ScenarioSummary, shared: Ints) -> None:
        self._summary, self._shared = summary, shared
        self._points: dict[bytes, tuple[Floats, float]] = {}
        """With their costs, by their shared part, the least recently used first."""
        self._rays: list[Floats] = []
        self._box = np.full(len(shared), -np.inf), np.full(len(shared), np.inf)
        self._table: _Table | None = None
        self._mixed = np.zeros((0, len(shared))), np.zeros(0)
        """The shared parts of the points in the latest step, and their shares."""
        self.latest = np.zeros(len(summary.cost))

    def __bool__(self) -> bool:
        return bool(self._tabulated().keys)

    @property
    def rays(self) -> Floats:
        table = self._tabulated()
        return table.rows[len(table.keys) :]

    def confine(self, lower: Floats, upper: Floats) -> None:
        self._box, self._table = (lower, upper), None

    def add(self, x: Floats) -> None:
        key, new = x[self._shared].tobytes(), (x, self._summary.value(x))
        old = self._points.pop(key, new)
        self._points[key] = old if old[1] < new[1] else new
        if len(self._points) > SPARE_VERTICES + 2 * len(self._shared):
            inside = set(self._tabulated().keys)
            # A box must keep a point, however old.
            del self._points[next(k for k in self._points if {k} != inside)]
        self._table, self.latest = None, x

    def add_ray(self, ray: Floats) -> None:
        if not any(np.allclose(ray, known, rtol=1e-9, atol=0) for known in self._rays):
            self._rays, self._table = [*self._rays, ray], None

    def best(self, cost_weight: float, linear: Floats, excluded: Floats) -> Floats | None:
        """The point with the least cost_weight·f + linear·y, whose y is no row of `excluded`."""
        keys, rows, *_ = self._tabulated()
        _, values, points = self.priced(cost_weight, linear)
        banned = {row.tobytes() for row in excluded}
        order = np.argsort(values[:points]).tolist()
        return next((rows[k] for k in order if keys[k] not in banned), None)

    def least(self, cost_weight: float, linear: Floats) -> float:
        """The least cost_weight·f + linear·y over the hull."""
        keys, _, shared, costs = self._tabulated()
        own, priced = cost_weight * costs, shared @ linear
        values = own + priced
        if keys and (values < -1e-7 * (abs(own) + abs(priced)))[len(keys) :].any():
            return -np.inf
        return float(values[: len(keys)].min(initial=np.inf))

    def priced(self, cost_weight: float, linear: Floats) -> tuple[Floats, Floats, int]:
        """The shared parts of the points and then the rays, their cost_weight·f + linear·y, and
        the number of points."""
        keys, _, shared, costs = self._tabulated()
        return shared, cost_weight * costs + shared @ linear, len(keys)

    def step(self, cost_weight: float, linear: Floats, weight: Floats, center: Floats) -> Floats:
        """The point of the hull that minimises a step's objective."""
        keys, rows, *_ = self._tabulated()
        shared, values, points = self.priced(cost_weight, linear)
        offsets = shared.copy()
        offsets[:points] -= center
        shares = _mixture(offsets * np.sqrt(weight), values, points)
        used = np.flatnonzero(shares[:points])
        for k in used.tolist():
            self._points[keys[k]] = self._points.pop(keys[k])
        self._mixed = shared[used] + shares[points:] @ shared[points:], shares[used]
        return np.asarray(shares @ rows)

    def dispersion(self, center: Floats) -> Floats:
        """For each shared variable, the mean squared distance of the latest step's points."""
        return self._mixed[1] @ (self._mixed[0] - center) ** 2

    def _tabulated(self) -> _Table:
        if self._table is None:
            (lower, upper), count = self._box, len(self._points)
            rows = np.array([x for x, _ in self._points.values()] + self._rays)
            rows = rows.reshape(-1, len(self.latest))
            y = rows[:, self._shared]
            is_outside = (y < lower) | (y > upper)
            is_outside[count:] = ((y < 0) & (lower > -np.inf) | (y > 0) & (upper < np.inf))[count:]
            inside = ~is_outside.any(axis=1)
            costs = np.r_[[c for _, c in self._points.values()], rows[count:] @ self._summary.cost]
            keys = list(itertools.compress(self._points, np.ravel(inside)))
            self._table = _Table(keys, rows[inside], y[inside], costs[inside])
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
    slopes = costs + offsets @ offsets[best]
    if (slopes >= slopes[best] * is_point).all():
        return shares
    spread = values[best] - costs[:points].min()
    if points < len(costs):
        lengths = np.maximum((offsets[points:] ** 2).sum(axis=1), 1e-300)
        spread += float((np.minimum(costs[points:], 0) ** 2 / lengths).max())
    if not 0 < spread < np.inf:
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
