"""Another source's scenarios under nested CVaR. `_program/nesting.py` has the formulation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rph._errors import ModelError
from rph._frontends.base import Source
from rph._frontends.risk import RiskSource
from rph._program.family import Family, Pattern, Structure
from rph._program.layout import Layout
from rph._program.model_class import ModelClass
from rph._program.nesting import Nesting
from rph._program.premiums import premiums
from rph._program.risk import CVaR, Nested
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints, StopCheck

_OFFSETS = "<offsets>"


def averse(tree: ScenarioTree, source: Source, risk: CVaR | Nested) -> RiskSource:
    if isinstance(risk, CVaR):
        return RiskSource(source, risk)
    if (nesting := Nesting.of(tree, risk.measure)) is None:
        return RiskSource(source, risk.measure)
    return NestedSource(source, risk.measure, nesting=nesting)


@dataclass(eq=False)
class NestedSource(RiskSource):
    """`measure` is that of one branching. Offsets are the first listed scalars of their stage."""

    nesting: Nesting = field(kw_only=True)

    _CHEAPEST = 1 / 3
    """Beside a few tiny prices, such as that of spilling, all others would pass for penalties."""

    def __str__(self) -> str:
        return str(Nested(self.measure))

    @cached_property
    def layout(self) -> Layout:  # type: ignore[override]
        stages = list((outer := RiskSource(self.inner, self.measure).layout).stages)
        for stage, count in self.nesting.offsets.items():
            stages[stage] = ((_OFFSETS, (count,)), *stages[stage])
        return replace(outer, stages=tuple(stages))

    @property
    def slopes(self) -> tuple[float, float]:
        return self.nesting.slopes

    @property
    def ignores_low_costs(self) -> bool:
        return self.nesting.ignores_low_costs

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        if (found := self.inner.classify(scenarios, stop)) and not found.has_arrays:
            raise ModelError(
                f"{found.reason.partition(';')[0]}; Nested needs a linear, quadratic, conic or "
                "integer model, so use rph.CVaR alone for the risk of the total cost"
            )
        return found

    def value(self, costs: Floats, probabilities: Floats) -> float:
        return self.nesting.value(costs)

    def value_at_risk(self, costs: Floats, probabilities: Floats) -> None:
        """Each node has its own."""

    def tail(self, costs: Floats, probabilities: Floats) -> Bools:
        return self.nesting.tail(costs)

    def extend(self, x: Floats, costs: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
        variables = self.nesting.best_variables(costs)
        x = np.insert(x, self._places, variables / self.scales.price, axis=1)
        return x, self.nesting.with_premiums(variables, costs)

    def reveal(self, x: Floats, costs: Floats) -> tuple[Floats, Floats]:
        own = self._places + np.arange(len(self._places))
        costs = self.nesting.without_premiums(x[:, own] * self.scales.price, costs)
        return np.delete(x, own, axis=1), costs

    @property
    def _places(self) -> Ints:
        """Before which of the inner source's listed scalars each variable of the measure goes."""
        starts, offsets = np.cumsum([0, *self.inner.layout.widths]), self.nesting.offsets
        return np.repeat(starts[[1, *offsets]], [1, *offsets.values()])

    def _extended(self, family: Family, measure: CVaR) -> Family:
        """At level 0, and with its excess e free, CVaR minimises a bound t + e on the cost. The
        premiums are linear in that, whatever the cost is."""
        inner, excess = family.structure, family.structure.columns + 1
        family = super()._extended(family, CVaR(level=0.0, weight=1.0))
        block = premiums(self.nesting, family.scenarios, self.scales.price)
        old, added = family.structure, block.structure

        # The new rows go between the linear rows and the cones.
        rows, new_rows = np.arange(old.rows), old.linear_rows + np.arange(added.rows)
        rows[old.linear_rows :] += added.rows
        columns, new_columns = np.split(np.arange(old.columns + added.columns), [old.columns])
        (i, j), (new_i, new_j) = old.matrix.coordinates(), added.matrix.coordinates()
        matrix, entries = Pattern.of(
            np.r_[rows[i], new_rows[new_i], new_rows[0]],
            np.r_[j, new_columns[new_j], excess],
            old.columns + added.columns,
        )
        variables = np.r_[inner.columns, new_columns[added.listed]]
        new = Structure(
            rows=old.rows + added.rows,
            matrix=matrix,
            hessian=Pattern.of(rows[:0], rows[:0], old.columns + added.columns)[0],
            integer=np.r_[old.integer, added.integer],
            listed=np.insert(inner.listed, self._places, variables),
            cones=old.cones,
        )
        family = family.moved(new, rows, columns, entries[: len(i)], None)
        block = block.moved(new, new_rows, new_columns, entries[len(i) : -1], None)
        base = family.base + block.base
        for side in new.spans["row_lower"], new.spans["row_upper"]:
            base[side] = family.base[side]
            base[side][new_rows] = 0.0
        base[new.spans["matrix"]][entries[-1]], base[new.spans["lower"]][excess] = -1.0, -np.inf
        order = np.argsort(positions := np.r_[family.positions, block.positions])
        values = np.hstack([family.values, block.values]).take(order, axis=1)
        return Family(new, base, family.scenarios, positions[order], values)
