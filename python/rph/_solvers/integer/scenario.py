"""One scenario on the driver: its known hull, and the queries that extend it."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rph._backends.mip import MipLimits, MipResult
from rph._oracles.mixed_integer import MixedIntegerOracle, Query, ScenarioSummary, exact_limits
from rph._solvers.integer.hull import Hull
from rph._solvers.integer.parameters import CACHED_COMPLETIONS
from rph._types import Floats, StopCheck

Ask = Callable[[Query, StopCheck], MipResult]


class ScenarioModel:
    """Forwards queries to a `MixedIntegerOracle`. Every feasible point found joins `hull`."""

    def __init__(self, summary: ScenarioSummary, ask: Ask, length: int, tol: float) -> None:
        self.summary, self._ask, self.exact = summary, ask, exact_limits(tol)
        self.listed, self.shared = summary.listed, summary.listed[:length]
        self.scales = summary.scales[:length]
        """Of the shared variables."""
        self.hull = Hull(summary.cost, summary.constant, self.shared)
        self.is_unbounded = False
        """Whether the cost falls for ever with the shared variables held."""
        self._completions: dict[bytes, MipResult] = {}
        self._lock = threading.Lock()

    def price(
        self,
        cost_weight: float,
        linear: Floats,
        limits: MipLimits,
        stop: StopCheck,
        no_goods: Floats | None = None,
    ) -> MipResult:
        def value(x: Floats) -> float:
            return float(
                cost_weight * (self.summary.cost @ x) + linear @ x[self.listed[: len(linear)]]
            )

        known = self.hull.points()
        if no_goods is not None and len(no_goods):
            known = [x for x in known if not (x[self.shared] == no_goods).all(axis=1).any()]
        query = partial(
            MixedIntegerOracle.price,
            shared=len(self.shared),
            cost_weight=cost_weight,
            linear=linear,
            limits=limits,
            no_goods=no_goods,
            start=min(known, key=value, default=None),
        )
        return self._learn(query, stop)

    def price_relaxation(self, cost_weight: float, linear: Floats, stop: StopCheck) -> MipResult:
        return self._ask(
            partial(MixedIntegerOracle.price_relaxation, cost_weight=cost_weight, linear=linear),
            stop,
        )

    def complete(self, fixed: Floats, cost_weight: float, stop: StopCheck) -> MipResult:
        key = np.append(fixed, cost_weight).tobytes()
        if (found := self._completions.get(key)) is not None:
            return replace(found, work=0.0)
        query = partial(
            MixedIntegerOracle.complete,
            shared=len(self.shared),
            fixed=fixed,
            cost_weight=cost_weight,
        )
        found = self._learn(query, stop)
        if found.outcome != "failed" and not stop():
            self._remember(key, found)
        return found

    def relax(self, fixed: Floats, stop: StopCheck) -> MipResult:
        """Solves the relaxation of `complete`. An integral answer is kept as that one's."""
        key = np.append(fixed, 1.0).tobytes()
        if (found := self._completions.get(key)) is not None:
            return replace(found, work=0.0)
        found = self._learn(partial(MixedIntegerOracle.relax, fixed=fixed), stop)
        if found.points:
            self._remember(key, found)
        return replace(found, points=())

    def nearest(self, fixed: Floats, target: Floats, weight: Floats, stop: StopCheck) -> MipResult:
        query = partial(MixedIntegerOracle.nearest, fixed=fixed, target=target, weight=weight)
        return self._learn(query, stop)

    def direction(
        self, fixed: Floats, target: Floats, weight: Floats, stop: StopCheck
    ) -> MipResult:
        query = partial(MixedIntegerOracle.direction, fixed=fixed, target=target, weight=weight)
        return self._ask(query, stop)

    def _learn(self, query: Query, stop: StopCheck) -> MipResult:
        found = self._ask(query, stop)
        for x in found.points + found.seen:
            self.hull.add(x)
        if found.ray is not None:
            if found.ray[self.shared].any():
                self.hull.add_ray(found.ray)
            else:
                self.is_unbounded = True
        return found

    def _remember(self, key: bytes, found: MipResult) -> None:
        with self._lock:
            self._completions[key] = replace(found, points=found.points[:1])
            if len(self._completions) > CACHED_COMPLETIONS:
                del self._completions[next(iter(self._completions))]
