"""Expectations across scenarios, as a path's lookahead sees them: each excess has a price.

At the exact price a linear model is mostly indifferent between meeting the limit and missing it,
and it may be unbounded. So the price is a little lower up to the excess that the result has in the
scenario at hand, and a little higher beyond that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rph._analysis.across.limits import Tolerance, expectations
from rph._compiled import CompiledProblem
from rph._errors import ModelError
from rph._program.extension import Extension
from rph._program.family import Family
from rph._program.flat import components
from rph._program.node_form import typical_program
from rph._program.risk import CVaR
from rph._program.scaling import natural_scaling, ordinary_cost
from rph._results.duals import Duals
from rph._results.result import Result
from rph._solvers.parameters import EXCESS_PRICE
from rph._types import Bools, Floats, Ints

_MARGIN = 2e-3
"""The share by which a price is lower and higher. It exceeds what a lookahead changes of CVaR."""
_LEAST_MARGIN = 0.02
"""Under pure CVaR, a margin is at least this share of an ordinary cost. It must outweigh the costs
outside the tail, which a lookahead counts a little and the prices not at all."""


class Prices(NamedTuple):
    """With an entry for each excess of an expectation."""

    elements: Ints
    is_equation: Bools
    floors: Floats
    """Below these an excess is free: a tail's thresholds."""
    targets: Floats
    """By scenario, where the price rises."""
    below: Floats
    above: Floats

    @classmethod
    def of(cls, problem: CompiledProblem, result: Result, tolerance: Tolerance) -> Prices | None:
        """None without expectations."""
        is_pure, problem = problem.risk and problem.risk.ignores_low_costs, problem.risk_neutral
        parts, typical = [], typical_program(problem.families[0])
        least = ordinary_cost(typical, natural_scaling(typical).columns)
        least *= _LEAST_MARGIN if is_pure else EXCESS_PRICE
        for own, span, places in expectations(problem.layout.across):
            if any(_meets_integers(family, problem, span) for family in problem.families):
                raise ModelError(
                    f"rph.simulate follows {own.name!r} by its price, which cannot steer the "
                    "integer decisions after stage 0; judge the first stage on other scenarios "
                    "with rph.evaluate"
                )
            assert result._outcomes is not None
            table, prices = result._outcomes[:, places], _price(problem, result, own.name, span)
            floors, is_equation = np.full(own.size, -np.inf), own.kind == "equation"
            if own.kind == "tail":
                weights, prices = problem.tree.probabilities, prices / (1 - own.level)
                floors = np.array([CVaR(own.level)._threshold(k, weights) for k in table.T])
            margins = np.maximum(_MARGIN * abs(prices), least / tolerance.units[span])
            below = prices - margins
            if not (is_equation or is_pure):
                # Without a price, less is still better.
                table = np.where(below > 0, table, table.min(axis=0) - np.ptp(table, axis=0))
            below = below if is_equation else below.clip(min=0.0)
            kinds, targets = np.full(own.size, is_equation), np.maximum(table, floors)
            parts.append((np.r_[span], kinds, floors, targets, below, prices + margins))
        return cls(*map(np.hstack, zip(*parts, strict=True))) if parts else None

    def added_to(self, family: Family, scenarios: Ints) -> Family:
        """`scenarios` has the tree's scenario that each of the family's stands for."""
        more, count = Extension(family), len(self.elements)
        first = more.columns(
            "excess", count, self.floors, self.targets[scenarios[family.scenarios]]
        )
        rest = more.columns("further excess", count, 0.0, np.inf)
        rows = more.rows("priced excess", count, np.where(self.is_equation, 0.0, -np.inf), 0.0)
        more.entries(rows, family.structure.excess[self.elements], 1.0)
        more.entries(rows, np.array([first, rest]), -1.0)
        costs = np.r_[self.below, self.above]
        return more.family().with_numbers(np.r_[first, rest], costs[None])


def _price(problem: CompiledProblem, result: Result, name: str, span: slice) -> Floats:
    """What a unit of each excess adds to the cost, whatever sign the front end gives its dual."""
    try:
        duals = result._prices(name, 0).ravel()
    except ModelError as error:
        raise ModelError(f"rph.simulate follows {name!r} by its price, but {error}") from None
    family, named = problem.families[0], problem.front_end.dual_rows
    assert named is not None
    elements = Duals(named.names).places(name, problem.layout).ravel()
    signs = named.signs[named.kinds[family.scenarios[0]], elements]
    return np.asarray(duals / signs * family.definitions()[1][0, span])


def _meets_integers(family: Family, problem: CompiledProblem, span: slice) -> bool:
    """Whether these excesses hang together with an integer column, once stage 0 is decided."""
    structure, width = family.structure, family.structure.columns
    (row, column), (left, right) = structure.matrix.coordinates(), structure.hessian.coordinates()
    tails, heads = np.r_[column, left], np.r_[width + structure.heads[row], right]
    first = structure.listed[: problem.layout.widths[0]]
    is_open = ~(np.isin(tails, first) | np.isin(heads, first))
    parts = components(tails[is_open], heads[is_open], width + structure.rows)[:width]
    return bool(np.isin(parts[structure.excess[span]], parts[structure.integer]).any())
