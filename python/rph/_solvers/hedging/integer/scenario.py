"""One scenario on the driver: its known hull, and the queries that extend it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rph._backends.mip import MipLimits, MipResult
from rph._oracles.mixed_integer import MixedIntegerOracle, Query, ScenarioSummary
from rph._solvers.hedging.integer.hull import Hull
from rph._solvers.hedging.integer.parameters import CACHED_COMPLETIONS
from rph._types import Floats, StopCheck

Ask = Callable[[Query, StopCheck], MipResult]


class ScenarioModel:
    """Forwards queries to a `MixedIntegerOracle`, one at a time. Every feasible point found joins
    `hull`."""

    def __init__(self, summary: ScenarioSummary, ask: Ask, length: int) -> None:
        self.summary, self._ask = summary, ask
        self.listed, self.shared = summary.listed, summary.listed[:length]
        self.scales = summary.scales[:length]
        """Of the shared variables."""
        self.hull = Hull(summary, self.shared)
        self._completions: dict[bytes, tuple[MipResult, float]] = {}
        """Each with the limit on nodes up to which it need not be solved again."""

    def price(
        self,
        cost_weight: float,
        linear: Floats,
        box: tuple[Floats, Floats],
        no_goods: Floats,
        limits: MipLimits,
        stop: StopCheck,
    ) -> MipResult:
        """The hull must be confined to the box."""
        query = partial(
            MixedIntegerOracle.price,
            cost_weight=cost_weight,
            linear=linear,
            box=box,
            no_goods=no_goods,
            limits=limits,
            start=self.hull.best(cost_weight, linear, no_goods),
        )
        return self._learn(query, stop)

    def complete(
        self, fixed: Floats, cost_weight: float, limits: MipLimits, stop: StopCheck
    ) -> MipResult:
        key = np.append(fixed, cost_weight).tobytes()
        known, nodes = self._completions.get(key, (MipResult("failed"), -1))
        if nodes >= (limits.nodes or 0):
            return replace(known, work=0.0)
        query = partial(
            MixedIntegerOracle.complete,
            fixed=fixed,
            cost_weight=cost_weight,
            limits=limits,
            start=next(iter(known.points), None),
        )
        found = self._learn(query, stop)
        if found.outcome != "failed" and not stop():
            self._remember(key, found, limits.nodes or 0)
        return found

    def relax(self, fixed: Floats, stop: StopCheck) -> MipResult:
        """Solves the relaxation of `complete`. An integral answer is kept as that one's."""
        key = np.append(fixed, 1.0).tobytes()
        if key in self._completions:
            return replace(self._completions[key][0], work=0.0)
        found = self._learn(partial(MixedIntegerOracle.relax, fixed=fixed), stop)
        if found.points:
            self._remember(key, found, math.inf)
        return replace(found, points=())

    def nearest(
        self, fixed: Floats, target: Floats, weight: Floats, seconds: float, stop: StopCheck
    ) -> MipResult:
        query = partial(
            MixedIntegerOracle.nearest, fixed=fixed, target=target, weight=weight, seconds=seconds
        )
        return self._learn(query, stop)

    def know(self, x: Floats) -> Floats:
        """Takes a feasible point, and returns the best that is known with its shared part."""
        self.hull.add(x)
        key = np.append(x[self.shared], 1.0).tobytes()
        known, nodes = self._completions.get(key, (MipResult("failed"), -1))
        if not known.points or self.summary.value(x) < self.summary.value(known.points[0]):
            bound = min(known.bound, self.summary.value(x)) if known.points else -math.inf
            self._remember(key, MipResult("solved", (x,), bound), nodes if known.points else -1)
        return self._completions[key][0].points[0]

    def _learn(self, query: Query, stop: StopCheck) -> MipResult:
        found = self._ask(query, stop)
        for x in reversed(found.points + found.seen):
            self.hull.add(x)
        if found.ray is not None and found.ray[self.shared].any():
            self.hull.add_ray(found.ray)
        return found

    def _remember(self, key: bytes, found: MipResult, nodes: float) -> None:
        self._completions.pop(key, None)
        self._completions[key] = replace(found, points=found.points[:1]), nodes
        if len(self._completions) > CACHED_COMPLETIONS:
            del self._completions[next(iter(self._completions))]
