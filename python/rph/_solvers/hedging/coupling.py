"""Coupling rows as the core takes them: limits on the averages of the first listed variables."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rph import _core
from rph._compiled import CompiledProblem
from rph._frontends.base import ArraySource
from rph._program.extension import Extension
from rph._program.family import Family
from rph._program.layout import COUPLED
from rph._solvers.forms.excess import shares_in_means
from rph._solvers.hedging.groups import Grouping
from rph._solvers.loop.mixture import Mixture
from rph._types import Floats, Ints

if TYPE_CHECKING:
    from rph._core import _Report


class Coupling:
    """Each subproblem gets a new first variable for each row: the mean of its scenarios' coupled
    columns, weighted as its cost is in the core. All the rows' limits must be 0."""

    def __init__(
        self, original: CompiledProblem, grouping: Grouping | None, prices: Floats
    ) -> None:
        solved, places = grouping.problem if grouping else original, original.layout.coupled
        tree, layout, self.count = solved.tree, solved.layout, len(places)
        self._masses = _core.Sharing(tree._native, layout.widths.tolist()).masses()
        self._equations, self._shares = original.layout.equations, shares_in_means(original)
        self._mixture: Mixture | None = None
        self._scenarios, self.prices = len(tree), prices
        """The latest guess at them."""
        if grouping:
            terms = grouping.form.means_of(places)
        else:
            terms = [(f.structure.listed[places][None], np.ones((1, 1))) for f in solved.families]
        factors = tree.probabilities / self._masses
        families = [
            self._extended(family, columns, weights * factors[family.scenarios, None])
            for family, (columns, weights) in zip(solved.families, terms, strict=True)
        ]
        first, *later = layout.stages
        stages = (((COUPLED, (self.count,)), *first), *later)
        layout = replace(layout, stages=stages, coupling=())
        self.problem = CompiledProblem(tree, ArraySource(layout, families))

    @property
    def for_core(self) -> tuple[list[bool], list[float]]:
        """Which rows are equations, and their prices. A lone subproblem has bounds instead."""
        return (self._equations.tolist(), self.prices.tolist()) if self._scenarios > 1 else ([], [])

    def mix(self, run: _core.Run, scales: Floats) -> None:
        """Offers the run the best mixture of its policies. `scales` are the listed variables'."""
        own = np.arange(self.count), scales[: self.count], self._masses, self._equations
        mixture = self._mixture = self._mixture or Mixture(*own, self._shares)
        (candidates, prices), before = run.take_candidates(), mixture.value
        for candidate in candidates:
            mixture.add(candidate)
        self.prices = np.array(prices) if prices else self.prices
        if mixture.value < before:
            run.offer(-math.inf, mixture.policy(self.prices))

    def stripped(self, report: _Report, inherited: _core.Policy | None) -> _Report:
        """A run's report without the new variables. An empty policy stands for any `inherited`."""
        report, policy = report.copy(), report["policy"]
        if policy is not None and len(policy.costs):
            x = policy.x.reshape(self._scenarios, -1)[:, self.count :].ravel()
            own = policy.costs, policy.objective, policy.magnitude, policy.error
            report["policy"] = _core.Policy(x, *own)
        elif policy is not None:
            report["policy"] = inherited or policy
        return report

    def _extended(self, family: Family, columns: Ints, weights: Floats) -> Family:
        """`columns` is a table of a member's scenarios by rows, and `weights` one of members by
        their scenarios."""
        more, is_alone = Extension(family), self._scenarios == 1
        lower = np.where(self._equations & is_alone, 0.0, -np.inf)
        means = more.columns("mean", self.count, lower, 0.0 if is_alone else np.inf)
        rows = more.rows("mean", self.count, 0.0, 0.0)
        more.entries(rows, means, -1.0)
        more.entries(rows, columns, np.repeat(weights, self.count, axis=1))
        return more.family(np.r_[means, family.structure.listed])
