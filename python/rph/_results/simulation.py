"""What a policy did along some paths."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from rph._options import check_choice
from rph._program.layout import Layout
from rph._program.risk import CVaR
from rph._results import table
from rph._results.policy import Decisions
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Decisions):
    """A policy's outcome on other paths. `x`, `scenario_costs`, `decision` and `path` are as in a
    `Result`, with a path for a scenario.
    """

    x: Floats
    scenario_costs: Floats
    _failed_at: Ints
    """The stage at which each path became infeasible, or -1."""
    _tree: ScenarioTree
    _layout: Layout
    _unit_axes: tuple[int, ...] = ()
    _measure: CVaR | None = None

    @property
    def feasible(self) -> Bools:
        """For each path, whether the policy got to its end."""
        return self._failed_at < 0

    @property
    def objective(self) -> float:
        """The mean, weighted by the paths' probabilities. It is infinite if one is infeasible."""
        return self._estimate[0] if self.feasible.all() else self._layout.sign * math.inf

    @property
    def error(self) -> float:
        """Half the width of a 95% interval for that mean, if the paths were drawn at random."""
        return self._estimate[1] if self.feasible.all() else math.inf

    @property
    def risk(self) -> float | None:
        """The problem's risk measure of the paths' objectives, or None if it has none. It is
        infinite if a path is infeasible."""
        if self._measure is None:
            return None
        sign, weights = self._layout.sign, self._tree.probabilities
        if not self.feasible.all():
            return sign * math.inf
        return sign * self._measure._value(sign * self.scenario_costs, weights)

    def to_frame(self, what: Literal["policy"] = "policy") -> pd.DataFrame:
        """As for a result, with a row for each path where those of one node have decided apart."""
        check_choice("a simulation's table", what, ["policy"])
        return table.to_frame(
            table.COLUMNS, table.blocks(self._tree, self._layout, self.x, "if_different")
        )

    def __str__(self) -> str:
        count, failed = len(self.x), np.flatnonzero(~self.feasible)
        mean = "the mean objective is {:.8g} ± {:.3g} (95%)".format(*self._estimate)
        if not len(failed):
            risk = f", and {self._measure} is {self.risk:.8g}" if self._measure else ""
            return f"on {count:,} path{'s' * (count != 1)} {mean}{risk}"
        rest = f"; on the others {mean}" if math.isfinite(self._estimate[0]) else ""
        return (
            f"the policy becomes infeasible on {len(failed):,} of {count:,} paths, first on path "
            f"{failed[0]} at stage {self._failed_at[failed[0]]}{rest}"
        )

    def __repr__(self) -> str:
        return f"<Simulation: {self}>"

    def _draws(self) -> Ints:
        """Equal labels for paths that are not independent, since they share their first draw.
        Paths that were given as values share a node only by chance."""
        tree = self._tree
        if tree._draws is not None:
            return tree._draws
        branched = [labels for labels in tree._nodes.T if np.ptp(labels) and tree.values is None]
        return branched[0] if branched else np.arange(len(tree))

    @cached_property
    def _estimate(self) -> tuple[float, float]:
        """Of the feasible paths. Unequal weights count as fewer paths, by Kish's formula."""
        from scipy.special import stdtrit

        weights, costs = self._tree.probabilities[self.feasible], self.scenario_costs[self.feasible]
        if not weights.any():
            return math.inf, math.inf
        draws = self._draws()[self.feasible]
        totals, sums = np.bincount(draws, weights), np.bincount(draws, weights * costs)
        weights, costs = totals[totals > 0] / totals.sum(), sums[totals > 0] / totals[totals > 0]
        mean, freedom = float(weights @ costs), 1 / (weights @ weights) - 1
        if freedom < 1e-9:
            return mean, math.inf
        return mean, float(
            stdtrit(freedom, 0.975) * np.sqrt(weights @ (costs - mean) ** 2 / freedom)
        )
