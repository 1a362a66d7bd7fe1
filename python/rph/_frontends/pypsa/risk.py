"""PyPSA's risk preference as rph's own CVaR.

PyPSA minimises the mean capital cost, plus `1 - omega` times the mean operating cost, plus `omega`
times its CVaR. The capital cost is the same in all scenarios, so that is rph's measure of their
sum. The scenarios' costs are then their real ones, and no row is across them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rph._frontends.linopy.matrices import Matrices
from rph._frontends.linopy.places import ALL, Columns
from rph._frontends.linopy.scenarios import Scenarios
from rph._program.risk import CVaR
from rph._types import Floats, Ints

_VARIABLES = "CVaR-a", "CVaR-theta", "CVaR"
_ROUNDING = 1e-12


def with_mean_constant(matrices: Matrices) -> Matrices:
    """PyPSA takes off the cost of what exists already, as a fixed variable in each scenario. Like
    the rest of the capital cost, every scenario gets its mean."""
    places = [own.places.ravel() for own in matrices.variables if own.name == "objective_constant"]
    is_moved = np.isin(np.arange(len(matrices.cost)), places) & (matrices.lower == matrices.upper)
    constant = float(matrices.cost[is_moved] @ matrices.lower[is_moved])
    return replace(matrices, cost=np.where(is_moved, 0.0, matrices.cost), constant=constant)


class Tail(NamedTuple):
    """The rows `a[s] + theta - cost[s] >= 0` and `theta + mean(a) / (1 - alpha) - CVaR <= 0`."""

    measure: CVaR
    probabilities: Floats
    row_names: list[str]
    rows: Ints
    columns: Ints
    """Both in that order."""

    @classmethod
    def of(cls, network: Any, matrices: Matrices) -> Tail | None:
        """None if the model lacks them."""
        if not (network.has_scenarios and network.has_risk_preference):
            return None
        names = [*(f"CVaR-excess-{own}" for own in network.scenarios), "CVaR-def"]
        variables = {own.name: own.places.ravel() for own in matrices.variables}
        constraints = {own.name: own.places.ravel() for own in matrices.constraints}
        if not (set(_VARIABLES) <= variables.keys() and set(names) <= constraints.keys()):
            return None
        rows = np.concatenate([constraints[name] for name in names])
        columns = np.concatenate([variables[name] for name in _VARIABLES])
        if (len(rows), len(columns)) != (len(names), len(names) + 1) or -1 in (*rows, *columns):
            return None
        preference, weights = network.risk_preference, network.scenario_weightings["weight"]
        measure = CVaR(level=preference["alpha"], weight=preference["omega"])
        return cls(measure, weights.to_numpy(float), names, rows, columns)

    def taken_from(self, matrices: Matrices, scenarios: Scenarios) -> Matrices | None:
        """The model whose scenarios have the costs to be measured. None if `extra_functionality`
        has used or changed those rows and columns, or added costs that the measure leaves out."""
        owners = Columns.of(matrices, scenarios, ()).owners
        running = self._running_costs(matrices).tocoo()
        if not self._is_unchanged(matrices) or (owners[running.col] != running.row).any():
            return None
        mean = self.probabilities @ running
        rest = matrices.cost - (1 - self.measure.weight) * mean
        rest[abs(rest) <= _ROUNDING * abs(mean)], rest[self.columns] = 0.0, 0.0
        if rest[owners != ALL].any():
            return None
        names = set(self.row_names)
        return replace(
            matrices,
            variables=[own for own in matrices.variables if own.name not in _VARIABLES],
            constraints=[own for own in matrices.constraints if own.name not in names],
            cost=rest + mean,
        )

    def complete(self, matrices: Matrices, x: Floats) -> None:
        """Gives the columns their best values."""
        costs, weights = self._running_costs(matrices) @ x, self.probabilities
        threshold, terms = self.measure._terms(costs, weights)
        x[self.columns] = np.r_[(costs - threshold).clip(min=0.0), threshold, weights @ terms]

    def _running_costs(self, matrices: Matrices) -> Any:
        """Scenarios by columns."""
        is_other = np.ones(len(matrices.cost))
        is_other[self.columns] = 0.0
        return -matrices.matrix[self.rows[:-1]] @ sparse.diags_array(is_other)

    def _is_unchanged(self, own: Matrices) -> bool:
        count, rows, columns = len(self.probabilities), self.rows, self.columns
        shares = self.probabilities[None] / (1 - self.measure.level)
        expected = sparse.block_array(
            [[sparse.eye_array(count), np.ones((count, 1)), None], [shares, [[1.0]], [[-1.0]]]]
        ).tocsr()
        found, infinite = own.matrix[:, columns], np.full(count, np.inf)
        pairs = (
            (own.cost[columns], np.r_[np.zeros(count + 1), self.measure.weight]),
            (own.lower[columns], np.r_[np.zeros(count), -np.inf, -np.inf]),
            (own.upper[columns], np.inf),
            (own.row_lower[rows], np.r_[np.zeros(count), -np.inf]),
            (own.row_upper[rows], np.r_[infinite, 0.0]),
        )
        return bool(
            not (own.maximize or own.hessian.count_nonzero())
            and found.count_nonzero() == expected.count_nonzero()
            and own.matrix[rows[-1:]].count_nonzero() == expected[[count]].count_nonzero()
            and abs(found[rows] - expected).max() <= _ROUNDING * abs(expected).max()
            and all(np.allclose(one, other, _ROUNDING, 0.0) for one, other in pairs)
        )
