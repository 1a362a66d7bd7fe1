"""CVaR as an expectation, after Rockafellar and Uryasev.

A scenario of cost f minimises (1 - weight) f + weight (t + e / (1 - level)) with e >= f - t and
e >= 0, where the threshold t is one more first-stage decision.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from rph._frontends.base import Source
from rph._program.family import Cone, Family, Part, Pattern, Structure
from rph._program.flat import FlatProgram
from rph._program.layout import Layout
from rph._program.merging import merge
from rph._program.model_class import ModelClass
from rph._program.quadratic import square_root
from rph._program.risk import CVaR
from rph._program.scaling import natural_scaling, ordinary, power_of_two
from rph._types import Bools, Floats, Ints, StopCheck, never

_THRESHOLD = "<threshold>"


class RiskScales(NamedTuple):
    """Scale factors that all scenarios must share, so they come from scenario 0. Stored files
    depend on them, through the fingerprint and the threshold's value."""

    price: float
    """The cost that one unit of t or e stands for; it puts them on the decisions' scale."""
    root: float
    """The square root of a typical quadratic cost, which balances the cone."""


@dataclass(eq=False)
class RiskSource(Source):
    """Another source's scenarios, with the threshold as the last listed scalar of stage 0."""

    inner: Source
    measure: CVaR
    _scales: RiskScales | None = None

    _CHEAPEST: ClassVar[float] = 0.0
    """The share of the lowest prices that do not guide the scale factors."""

    def __str__(self) -> str:
        return str(self.measure)

    @cached_property
    def layout(self) -> Layout:  # type: ignore[override]
        first, *later = self.inner.layout.stages
        return replace(self.inner.layout, stages=((*first, (_THRESHOLD, ())), *later))

    @property
    def place(self) -> int:
        """The threshold's place among the listed scalars."""
        return int(self.inner.layout.widths[0])

    @property
    def scales(self) -> RiskScales:
        if self._scales is None:
            self._scales = _first_scales(self.inner, self._CHEAPEST)
        return self._scales

    @property
    def slopes(self) -> tuple[float, float]:
        """The least and the most that a scenario's cost weighs, beside its weight in the mean."""
        level, weight = self.measure.level, self.measure.weight
        return 1 - weight, 1 - weight + weight / (1 - level)

    @property
    def ignores_low_costs(self) -> bool:
        """Whether the costs outside the tail weigh so little that a solver does not minimise
        them."""
        return self.measure.weight > 0.999

    @property
    def front_end(self) -> Source:
        return self.inner.front_end

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        return self.inner.classify(scenarios, stop)

    def families(self, scenarios: Ints) -> list[Family]:
        families = self.inner.families(scenarios)
        return merge(
            [self._extended(own, self.measure) for f in families for own in _by_hessian(f)]
        )

    def portion(self, scenarios: Ints) -> RiskSource:
        return replace(self, inner=self.inner.portion(scenarios), _scales=self.scales)

    def as_models(self, scenarios: Ints, stop: StopCheck) -> Source | None:
        inner = self.inner.as_models(scenarios, stop)
        return inner and replace(self, inner=inner, _scales=self.scales)

    def around(self, source: Source) -> RiskSource:
        """The same measure on another source for the same tree."""
        return replace(self, inner=source, _scales=None)

    def value(self, costs: Floats, probabilities: Floats) -> float:
        """The measure of the scenarios' own costs."""
        return self.measure._value(costs, probabilities)

    def value_at_risk(self, costs: Floats, probabilities: Floats) -> float | None:
        return self.measure._threshold(costs, probabilities)

    def tail(self, costs: Floats, probabilities: Floats) -> Bools:
        """The scenarios whose costs count at weight 1."""
        return costs >= self.measure._threshold(costs, probabilities)

    def extend(self, x: Floats, costs: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
        """The inverse of `reveal`, with the measure's variables at their best."""
        level, weight = self.measure.level, self.measure.weight
        threshold = self.measure._threshold(costs, probabilities)
        tail = threshold + np.maximum(costs - threshold, 0) / (1 - level)
        x = np.insert(x, self.place, threshold / self.scales.price, axis=1)
        return x, (1 - weight) * costs + weight * tail

    def reveal(self, x: Floats, costs: Floats) -> tuple[Floats, Floats]:
        """The policy without the threshold, and the scenarios' own costs.

        With weight 1 a cost below the threshold leaves no trace, and comes out as the threshold.
        """
        weight, steep = self.measure.weight, self.slopes[1]
        threshold = x[:, self.place] * self.scales.price
        above = costs - threshold
        gentle = 1 - weight if weight < 1 - 1e-6 else math.inf
        own = threshold + np.maximum(above, 0) / steep + np.minimum(above, 0) / gentle
        return np.delete(x, self.place, axis=1), own

    def _extended(self, family: Family, measure: CVaR) -> Family:
        """Add the columns t and e, and q >= the quadratic cost where there is one."""
        old, (price, root) = family.structure, self.scales
        level, weight = measure.level, measure.weight
        numbers = family.numbers(0)
        t, e, q = old.columns + np.arange(3)
        row = old.linear_rows
        varies = np.isin(np.arange(len(numbers)), family.positions)
        priced = np.flatnonzero((varies | (numbers != 0))[old.spans["cost"]])

        i, j = old.matrix.coordinates()
        rows = [i + (i >= row), np.full(len(priced) + 2, row)]
        columns = [j, priced, np.array([t, e])]
        entries = [numbers[old.spans["matrix"]], -numbers[priced] / price, np.ones(2)]
        cones, cone_offsets = old.cones, np.zeros(0)
        if numbers[old.spans["hessian"]].any():
            # |F x|² <= 2 price q, as a second-order cone whose entries are all near 1.
            i, j, factor = square_root(FlatProgram.of(old, numbers).hessian)
            rows += [np.array([row, old.rows + 1, old.rows + 2]), old.rows + 3 + i]
            columns += [np.full(3, q), j]
            entries += [np.array([-1, price / root**2, price / root**2]), factor / root]
            cone_offsets = np.r_[-0.5, 0.5, np.zeros(i.max() + 1)]
            cones += (Cone("soc", len(cone_offsets)),)
        added = 3 if len(cone_offsets) else 2

        width = old.columns + added
        matrix, places = Pattern.of(np.concatenate(rows), np.concatenate(columns), width)
        hessian = Pattern(np.pad(old.hessian.indptr, (0, added), "edge"), old.hessian.indices)
        new = Structure(
            rows=old.rows + 1 + len(cone_offsets),
            matrix=matrix,
            hessian=hessian if weight < 1 else Pattern(0 * hessian.indptr, hessian.indices[:0]),
            integer=np.pad(old.integer, (0, added)),
            listed=np.insert(old.listed, self.place, t),
            cones=cones,
        )
        part = {name: numbers[span] for name, span in old.spans.items()}
        extra_cost = weight * price * np.array([1, 1 / (1 - level), 0])
        base = new.pack(
            {
                "cost": np.r_[(1 - weight) * part["cost"], extra_cost[:added]],
                "constant": (1 - weight) * part["constant"],
                "hessian": (1 - weight) * part["hessian"][: len(new.hessian.indices)],
                "matrix": np.bincount(places, np.concatenate(entries)).astype(float),
                "row_lower": np.r_[
                    np.insert(part["row_lower"], row, part["constant"] / price), cone_offsets
                ],
                "row_upper": np.r_[
                    np.insert(part["row_upper"], row, np.inf), cone_offsets + np.inf
                ],
                "lower": np.r_[part["lower"], [-np.inf, 0, -np.inf][:added]],
                "upper": np.r_[part["upper"], np.full(added, np.inf)],
            }
        )

        # Where each old number goes, and by what it is multiplied.
        kept, every = len(old.matrix.indices), np.arange(old.columns)
        old_rows = np.arange(old.rows)
        moves: list[tuple[Part, Ints, Part, Ints, float]] = [
            ("cost", every, "cost", every, 1 - weight),
            ("cost", priced, "matrix", places[kept : kept + len(priced)], -1 / price),
            ("constant", np.array([0]), "constant", np.array([0]), 1 - weight),
            ("constant", np.array([0]), "row_lower", np.array([row]), 1 / price),
            ("matrix", np.arange(kept), "matrix", places[:kept], 1),
            ("row_lower", old_rows, "row_lower", old_rows + (old_rows >= row), 1),
            ("row_upper", old_rows, "row_upper", old_rows + (old_rows >= row), 1),
            ("lower", every, "lower", every, 1),
            ("upper", every, "upper", every, 1),
        ]
        source = np.concatenate([old.spans[move[0]].start + move[1] for move in moves])
        target = np.concatenate([new.spans[move[2]].start + move[3] for move in moves])
        scale = np.concatenate([np.full(len(move[1]), move[4]) for move in moves])
        moved = np.flatnonzero(varies[source] & (scale != 0))
        moved = moved[np.argsort(target[moved])]
        values = family.values[:, np.searchsorted(family.positions, source[moved])] * scale[moved]
        return Family(new, base, family.scenarios, target[moved], np.ascontiguousarray(values))


def risk_neutral(source: Source) -> Source:
    return source.inner if isinstance(source, RiskSource) else source


def _by_hessian(family: Family) -> list[Family]:
    """The family in parts that share one Hessian, since each needs its own square root."""
    span = family.structure.spans["hessian"]
    inside = (family.positions >= span.start) & (family.positions < span.stop)
    if not inside.any():
        return [family]
    kinds = np.unique(family.values[:, inside], axis=0, return_inverse=True)[1].ravel()
    groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
    return [replace(family, scenarios=family.scenarios[g], values=family.values[g]) for g in groups]


def _first_scales(source: Source, cheapest: float) -> RiskScales:
    first = np.array([0])
    if (found := source.classify(first, never)) and not found.has_arrays:
        from rph._frontends.cvxpy.pickled import models_of, typical_price

        return RiskScales(power_of_two(typical_price(models_of(source, first)[0].load())), 1.0)
    family = source.families(first)[0]
    program = FlatProgram.of(family.structure, family.numbers(0))
    sizes, curvature = natural_scaling(program).columns, program.hessian.diagonal()
    slopes = abs(program.cost) + curvature * sizes
    slopes = slopes[slopes > 0]
    # Penalties far above the other prices say little about the total.
    price = ordinary(np.sort(slopes)[int(cheapest * len(slopes)) :]) * math.sqrt(
        max(len(slopes), 1)
    )
    root = math.sqrt(curvature @ sizes**2) or 1.0
    return RiskScales(power_of_two(price), power_of_two(root))
