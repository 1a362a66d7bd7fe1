"""The master's calls, put to the functions of `Problem.from_oracle`."""

import math
from typing import Any

import numpy as np

from rph import _core
from rph._errors import ModelError, SolveError
from rph._frontends.custom import CustomSource
from rph._oracles.single import Call, Reply, SingleOracle

_NO_COST = 1e-9
"""Replaces a cost weight of 0, since a user's `prox` always includes the cost."""


class CustomOracle(SingleOracle):
    def __init__(self, source: CustomSource, workers: int) -> None:
        super().__init__(source.layout.size, workers)
        self._source = source

    def reply(self, call: Call, stop: _core.Stop) -> Reply:
        source, scenario = self._source, self._source.tree[call.scenario]
        if call.kind == "bound" and source.bound is not None and call.cost_weight > 0:
            return _bound(source.bound(scenario, call.linear / call.cost_weight), call)
        penalised = call.weight > 0
        center = call.center - np.divide(call.linear, call.weight, 0 * call.center, where=penalised)
        weight = call.weight / (call.cost_weight or _NO_COST)
        if call.kind == "step" or (call.kind == "policy" and source.prox_fixed is not None):
            if source.prox_fixed is None or not len(call.fixed):
                return self._point("prox", source.prox(scenario, center, weight), call)
            point = source.prox_fixed(scenario, center, weight, call.fixed.copy())
            return self._point("prox_fixed", point, call)
        return Reply("failed", work=1e3)

    def _point(self, name: str, point: Any, call: Call) -> Reply:
        if point is None:
            return Reply("infeasible")
        try:
            values, cost = point
            y, cost = np.array(values, dtype=float).reshape(self._listed), float(cost)
        except (TypeError, ValueError):
            raise ModelError(
                f"scenario {call.scenario}: {name} returned {point!r:.80}; it must return (y, "
                f"cost) with all {self._listed} variables in y, or None if there is no feasible y"
            ) from None
        if cost == -math.inf:
            return Reply("unbounded")
        if not (np.isfinite(y).all() and math.isfinite(cost)):
            raise SolveError(
                f"scenario {call.scenario}: {name} returned NaN or infinity; note that a weight "
                "may be 0"
            )
        if not np.allclose(y[: len(call.fixed)], call.fixed, rtol=1e-7, atol=1e-9):
            raise ModelError(
                f"scenario {call.scenario}: prox_fixed returned a y that does not begin with "
                "`fixed`; keep those values, or return None if they are infeasible"
            )
        return Reply("solved", y, cost)


def _bound(value: Any, call: Call) -> Reply:
    try:
        least = float(value)
    except (TypeError, ValueError):
        raise ModelError(
            f"scenario {call.scenario}: bound returned {value!r:.80}; it must return a number, "
            "-inf if it knows none"
        ) from None
    return Reply("solved", cost=least, gap=0.0) if math.isfinite(least) else Reply("failed")
