"""A linear problem as one scenario's program with a stage for each row and column."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rph._program.family import Family, Part
from rph._program.flat import INFINITE, whole_bounds
from rph._program.nesting import Nesting
from rph._program.premiums import premiums
from rph._program.risk import CVaR
from rph._program.scaling import MAX_COST, ordinary, power_of_two, powers_of_two
from rph._program.stages import Stages
from rph._types import Bools, Floats, Ints

_BIG_M = 32.0
"""An integer column's entry sets its row's scale only up to so many times the others."""
_TINY, _VANISHING = 1e-10, 1e-12
"""An entry is dust if it is below the first, and its term below that share of its row's largest."""
_TENDER_SHARE = 0.7
"""Tenders must cut the state down to this share."""


class Numbers(NamedTuple):
    """Each is its factor, times the scenario's value in its slot unless that is -1."""

    factors: Floats
    slots: Ints

    @classmethod
    def fixed(cls, values: Floats | list[float]) -> Numbers:
        return cls(np.asarray(values, dtype=float), np.full(len(values), -1))

    @classmethod
    def joined(cls, *parts: Numbers) -> Numbers:
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def at(self, chosen: Ints | Bools) -> Numbers:
        return Numbers(self.factors[chosen], self.slots[chosen])

    def times(self, factors: Floats | float) -> Numbers:
        return Numbers(self.factors * factors, self.slots)

    def under(self, values: Floats) -> Floats:
        """With one value a slot."""
        numbers: Floats = self.factors * np.append(values, 1.0)[self.slots]
        return numbers


@dataclass(frozen=True, eq=False)
class StagedProgram:
    """Minimise `cost @ x + constant` within the bounds of the columns and the rows. The stage
    after the tree's last stands for the scenario itself."""

    values: Floats
    """Scenarios by slots."""
    revealed: Ints
    """The stage by which each slot is known."""
    rows: Ints
    columns: Ints
    entries: Numbers
    cost: Numbers
    constant: Numbers
    lower: Numbers
    upper: Numbers
    row_lower: Numbers
    row_upper: Numbers
    column_stages: Ints
    row_stages: Ints
    integer: Ints
    """The columns that must be whole. They are never scaled."""
    start: Floats
    """A guess at each column."""
    units: Floats
    """What 1 in each column stands for, in the model's units."""
    cost_unit: float
    """The same for the objective."""
    row_factors: Floats
    """What the family's rows have been multiplied by."""

    @classmethod
    def of(cls, family: Family, widths: Ints, nodes: Ints) -> StagedProgram:
        structure, stages = family.structure, Stages.of(family, widths, nodes, True)
        factors, slots = family.base.copy(), np.full(len(family.base), -1)
        values, first_bound = family.values, structure.spans["row_lower"].start
        factors[first_bound:] = _open_ended(factors[first_bound:])
        if (abs(values) >= INFINITE).any():
            values = np.where(family.positions >= first_bound, _open_ended(values), values)
        factors[family.positions], slots[family.positions] = 1.0, np.arange(len(family.positions))

        def part(name: Part) -> Numbers:
            return Numbers(factors[structure.spans[name]], slots[structure.spans[name]])

        rows, columns = structure.matrix.coordinates()
        kept = part("matrix").factors != 0
        return cls(
            values=values,
            revealed=stages.numbers[family.positions],
            rows=rows[kept],
            columns=columns[kept],
            entries=part("matrix").at(kept),
            cost=part("cost"),
            constant=part("constant"),
            lower=part("lower"),
            upper=part("upper"),
            row_lower=part("row_lower"),
            row_upper=part("row_upper"),
            column_stages=stages.columns,
            row_stages=stages.rows,
            integer=np.flatnonzero(structure.integer),
            start=np.zeros(structure.columns),
            units=np.ones(structure.columns),
            cost_unit=1.0,
            row_factors=np.ones(structure.rows),
        )

    @property
    def binary(self) -> Bools:
        """The integer columns that their bounds, or rows of their own, keep to 0 and 1. Numbers
        that vary by scenario are not counted on."""

        def certain(numbers: Numbers, otherwise: float) -> Floats:
            return np.where(numbers.slots < 0, numbers.factors, otherwise)

        lower, upper = certain(self.lower, -np.inf), certain(self.upper, np.inf)
        is_alone = (np.bincount(self.rows)[self.rows] == 1) & (self.entries.slots < 0)
        is_alone &= self.row_stages[self.rows] <= self.column_stages[self.columns]
        rows, pivots = self.rows[is_alone], self.entries.factors[is_alone]
        sides = certain(self.row_lower, -np.inf)[rows], certain(self.row_upper, np.inf)[rows]
        np.maximum.at(lower, self.columns[is_alone], np.min(sides / pivots, axis=0))
        np.minimum.at(upper, self.columns[is_alone], np.max(sides / pivots, axis=0))
        is_whole = np.isin(np.arange(len(lower)), self.integer)
        lower, upper = whole_bounds(lower, upper, is_whole)
        return is_whole & (lower >= 0) & (upper <= 1)

    def scaled(self, scales: Floats, cost_scale: float) -> StagedProgram:
        """In the columns `x / scales` and the objective over `cost_scale`. Rows come later."""
        return replace(
            self,
            entries=self.entries.times(scales[self.columns]),
            cost=self.cost.times(scales / cost_scale),
            constant=self.constant.times(1 / cost_scale),
            lower=self.lower.times(1 / scales),
            upper=self.upper.times(1 / scales),
            start=self.start / scales,
            units=self.units * scales,
            cost_unit=self.cost_unit * cost_scale,
        )

    def with_unit_rows(self) -> StagedProgram:
        """With each row's largest entry near 1, apart from any big-M on an integer column. Beside
        that the others would be lost in the tolerances, even where the integer is 0."""
        sizes, is_whole = self._sizes(self.entries), np.isin(self.columns, self.integer)
        largest, least = np.zeros(len(self.row_stages)), np.full(len(self.row_stages), np.inf)
        np.maximum.at(most := largest.copy(), self.rows, sizes)
        dust = np.minimum(_VANISHING * most[self.rows], _TINY * self.units[self.columns])
        sizes[sizes < dust] = 0.0
        np.maximum.at(largest, self.rows[~is_whole], sizes[~is_whole])
        np.minimum.at(least, self.rows[is_whole & (sizes > 0)], sizes[is_whole & (sizes > 0)])
        ceilings = _BIG_M * np.where(largest > 0, largest, least)
        np.maximum.at(largest, self.rows, np.minimum(sizes, ceilings[self.rows]))
        factors = 1 / powers_of_two(np.where(largest > 0, largest, 1.0))
        return replace(
            self,
            entries=self.entries.times(factors[self.rows]),
            row_lower=self.row_lower.times(factors),
            row_upper=self.row_upper.times(factors),
            row_factors=self.row_factors * factors[: len(self.row_factors)],
        )

    def without_vanishing_entries(self) -> StagedProgram:
        """Of a scaled program: without the tiny entries that cannot move their rows, even at the
        farthest bound. One that is alone in its stage would give cuts of huge slopes."""
        is_tiny = self._sizes(self.entries) < _TINY * self.units[self.columns]
        if not is_tiny.any():
            return self
        largest, widths = abs(self.values).max(axis=0), np.zeros(len(self.row_stages))
        parts = (self.entries, self.lower, self.upper, self.row_lower, self.row_upper)
        entries, lower, upper, *sides = (abs(part.under(largest)) for part in parts)
        np.maximum.at(widths, self.rows, entries)
        ends = np.r_[lower, upper, *(side[widths > 0] / widths[widths > 0] for side in sides)]
        farthest = np.clip(np.maximum(lower, upper), 1.0, ends[ends < np.inf].max(initial=1.0))
        kept = ~is_tiny | (entries * farthest[self.columns] > _VANISHING * widths[self.rows])
        rows, columns = self.rows[kept], self.columns[kept]
        return replace(self, rows=rows, columns=columns, entries=self.entries.at(kept))

    def with_risk(self, measure: CVaR) -> StagedProgram:
        """Under CVaR. The threshold is the first new column.

        Each stage passes on the threshold less the cost so far. So the state grows by one number,
        and equal futures still share their cuts.
        """
        priced = np.flatnonzero(self.cost.factors)
        cost, sizes = self.cost.at(priced), self._sizes(self.cost.at(priced))
        typical = max(ordinary(sizes[sizes > 0]), sizes.max(initial=0.0) / MAX_COST)
        price = power_of_two(typical * math.sqrt(max(len(sizes), 1)))
        known = np.r_[self.revealed, 0]
        due = np.maximum(self.column_stages[priced], known[cost.slots])
        stages = np.unique(np.r_[due, known[self.constant.slots]])
        count, row = len(stages), np.searchsorted(stages, due)
        # Row k takes column k, less the stage's cost, to column k + 1; the last adds the excess.
        links, new = np.arange(count), len(self.column_stages) + np.arange(count + 1)
        signs = np.r_[np.ones(count), -np.ones(count - 1), 1.0]
        spent = np.bincount(row, cost.under(self.values.mean(axis=0)) * self.start[priced], count)
        spent[-1] += self.constant.under(self.values.mean(axis=0))[0]
        weight, zeros = measure.weight, Numbers.fixed(np.zeros(count - 1))
        risk = np.r_[1.0, np.zeros(count - 1), 1 / (1 - measure.level)] * weight * price
        return replace(
            self,
            rows=np.r_[self.rows, len(self.row_stages) + np.r_[row, links, links]],
            columns=np.r_[self.columns, priced, new[:-1], new[1:]],
            entries=Numbers.joined(self.entries, cost.times(-1 / price), Numbers.fixed(signs)),
            cost=Numbers.joined(self.cost.times(1 - weight), Numbers.fixed(risk)),
            constant=self.constant.times(1 - weight),
            lower=Numbers.joined(self.lower, Numbers.fixed([-np.inf] * count + [0.0])),
            upper=Numbers.joined(self.upper, Numbers.fixed([np.inf] * (count + 1))),
            row_lower=Numbers.joined(self.row_lower, zeros, self.constant.times(1 / price)),
            row_upper=Numbers.joined(self.row_upper, zeros, Numbers.fixed([np.inf])),
            column_stages=np.r_[self.column_stages, 0, stages],
            row_stages=np.r_[self.row_stages, stages],
            start=np.r_[self.start, np.cumsum(spent[::-1])[::-1] / price, 0.0],
            units=np.r_[self.units, np.full(count + 1, price * self.cost_unit)],
        )

    def with_nested_risk(self, nesting: Nesting, nodes: Ints) -> StagedProgram:
        """At weight 0, and with an equation for its excess, CVaR leaves the objective as it is and
        gives the cost less the threshold. The premiums follow from that."""
        own = self.with_risk(CVaR(0.0, 0.0))
        height, width, unit = len(own.row_stages), len(own.start), float(own.units[-1])
        widths = np.array([nesting.offsets.get(stage, 0) for stage in range(nodes.shape[1])])
        block = premiums(nesting, np.arange(len(nodes)), unit / self.cost_unit)
        new = StagedProgram.of(block, widths, nodes)

        def joined(first: Numbers, second: Numbers) -> Numbers:
            slots = np.where(second.slots < 0, -1, second.slots + len(own.revealed))
            return Numbers.joined(first, Numbers(second.factors, slots))

        def after_costs(stages: Ints) -> Ints:
            is_last = stages == new.row_stages[0]
            return np.where(is_last, np.maximum(stages, own.row_stages[-1]), stages)

        lower = Numbers.joined(own.lower.at(np.arange(width - 1)), Numbers.fixed([-np.inf]))
        sides = own.row_upper.at(np.arange(height - 1)), own.row_lower.at(np.array([-1]))
        return replace(
            own,
            values=np.hstack([own.values, new.values]),
            revealed=np.r_[own.revealed, new.revealed],
            rows=np.r_[own.rows, height + new.rows, height],
            columns=np.r_[own.columns, width + new.columns, width - 1],
            entries=Numbers.joined(joined(own.entries, new.entries), Numbers.fixed([-1.0])),
            cost=joined(own.cost, new.cost),
            lower=joined(lower, new.lower),
            upper=joined(own.upper, new.upper),
            row_lower=joined(own.row_lower, new.row_lower),
            row_upper=joined(Numbers.joined(*sides), new.row_upper),
            column_stages=np.r_[own.column_stages, after_costs(new.column_stages)],
            row_stages=np.r_[own.row_stages, after_costs(new.row_stages)],
            start=np.r_[own.start, new.start],
            units=np.r_[own.units, unit * new.units],
        )

    def with_tenders(self) -> StagedProgram:
        """Where a second stage depends on many columns through few rows, the first stage passes on
        those rows' values instead. Cuts are then that much shorter."""
        is_coupling = (self.row_stages[self.rows] > 0) & (self.column_stages[self.columns] == 0)
        rows, tender = np.unique(self.rows[is_coupling], return_inverse=True)
        is_fewer = len(rows) < _TENDER_SHARE * len(np.unique(self.columns[is_coupling]))
        is_two_stage = len(np.unique(np.r_[0, self.row_stages])) == 2
        # Branching and the cuts on integers need those columns themselves in the state.
        is_fewer &= not np.isin(self.columns[is_coupling], self.integer).any()
        if not (is_fewer and is_two_stage and (self.entries.slots[is_coupling] < 0).all()):
            return self
        links, entries = np.arange(len(rows)), self.entries.factors[is_coupling]
        # A tender's unit is the length of its row, so that it moves about as far as the columns do.
        units = np.exp2(np.round(np.log2(np.bincount(tender, entries**2)) / 2))
        new, moved = len(self.start) + links, self.rows.copy()
        moved[is_coupling] = len(self.row_stages) + tender
        zeros, far = (Numbers.fixed(np.full(len(rows), value)) for value in (0.0, np.inf))
        values = np.bincount(tender, entries * self.start[self.columns[is_coupling]]) / units
        return replace(
            self,
            rows=np.r_[moved, rows, len(self.row_stages) + links],
            columns=np.r_[self.columns, new, new],
            entries=Numbers.joined(self.entries, Numbers.fixed(np.r_[units, -units])),
            cost=Numbers.joined(self.cost, zeros),
            lower=Numbers.joined(self.lower, far.times(-1)),
            upper=Numbers.joined(self.upper, far),
            row_lower=Numbers.joined(self.row_lower, zeros),
            row_upper=Numbers.joined(self.row_upper, zeros),
            column_stages=np.r_[self.column_stages, 0 * links],
            row_stages=np.r_[self.row_stages, 0 * links],
            start=np.r_[self.start, values],
            units=np.r_[self.units, units],
        )

    def without_cost(self) -> StagedProgram:
        none = Numbers.fixed(np.zeros(len(self.start)))
        return replace(self, cost=none, constant=Numbers.fixed([1.0]))

    def recession(self) -> StagedProgram:
        """Over the directions, at most 1 long, along which every policy stays feasible."""
        bounds = {n: getattr(self, n) for n in ("lower", "upper", "row_lower", "row_upper")}
        values, new = self.values.copy(), {}
        for name, (factors, slots) in bounds.items():
            far = {"lower": -1.0, "upper": 1.0}.get(
                name, -np.inf if name == "row_lower" else np.inf
            )
            own = slots[slots >= 0]
            # A slot that also is the objective's constant, as under CVaR, is finite.
            values[:, own] = np.where(np.isfinite(self.values[:, own]), 0.0, far)
            new[name] = Numbers(np.where(slots >= 0, 1, np.where(np.isinf(factors), far, 0)), slots)
        constant, start = Numbers.fixed([-1.0]), np.zeros_like(self.start)
        relaxed = replace(self, values=values, integer=self.integer[:0])
        return replace(relaxed, constant=constant, start=start, **new)  # type: ignore[arg-type]

    def _sizes(self, numbers: Numbers) -> Floats:
        sample = self.values[:: len(self.values) // 500 + 1]
        return abs(numbers.under(abs(sample).mean(axis=0)))


def _open_ended(bounds: Floats) -> Floats:
    return np.where(abs(bounds) >= INFINITE, np.copysign(np.inf, bounds), bounds)
