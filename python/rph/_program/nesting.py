"""Nested CVaR on a tree, as the expectation of a cost that each scenario has alone.

The first branching has a threshold t, as in CVaR. Each node of a later branching lists an offset
d[k] for each child k, and t plus the offsets along a path stands for the value of the node at its
end. With R the measure of one branching, a scenario of cost f pays

    f + (the sum over its nodes of R(d) - E d + P(R(d))) + P(f - t - the offsets along its path).

P(z) is (most - 1) z above 0 and (least - 1) z below, where a node of that depth weighs between
`least` and `most` times its probability in the nested measure. After the first branching that is
Rockafellar and Uryasev's formula, and deeper it is an exact penalty on z = 0.

With penalties in place of constraints any offsets are feasible, and no scenario costs less than f.
Each scenario has the whole of R, not only its own child's term. Otherwise its multipliers would
have to lie in a subspace, and hedging would seldom find a finite bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._program.risk import CVaR
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

MAX_OFFSETS = 2_000_000
"""Over all scenarios, each of which has a copy of those of its nodes."""
_NEGLIGIBLE = 1e-3
"""A solver does not minimise a cost that weighs less than this, beside its weight in the mean."""


class Slopes(NamedTuple):
    """The least and the most that a value weighs, beside its weight in the mean."""

    least: float
    most: float

    def premium(self, z: Floats) -> Floats:
        return np.where(z < 0, (self.least - 1) * z, (self.most - 1) * z)


class Branching(NamedTuple):
    """A stage in which some node has several children. Those of the last stage are scenarios."""

    stage: int
    nodes: Ints
    """Each scenario's, counting from 0."""
    children: Ints
    """Each scenario's, counting from 0 in its node."""
    probabilities: Floats
    """Nodes by children: the conditional ones, padded with zeros."""
    slopes: Slopes
    """Of a child in its node's value."""
    overall: Slopes
    """Of a child in the root's value."""

    def by_node(self, values: Floats) -> Floats:
        """Nodes by children, from a value a scenario. An impossible child has 0."""
        table = np.zeros_like(self.probabilities)
        table[self.nodes, self.children] = values
        return np.where(self.probabilities > 0, table, 0.0)


@dataclass(frozen=True, eq=False)
class Nesting:
    """The measure's variables are the threshold and then each later branching's offsets."""

    measure: CVaR
    branchings: list[Branching]

    @classmethod
    def of(cls, tree: ScenarioTree, measure: CVaR) -> Nesting | None:
        """None where nesting changes nothing: with one branching, or if the measure is the mean."""
        stages = [t for t in range(tree.num_stages) if tree._splits(t).any()]
        if len(stages) < 2 or measure.weight == 0 or measure.level == 0:
            return None
        paths = np.c_[tree._nodes - tree._nodes.min(axis=0), np.arange(len(tree))]
        children = [_children(paths[:, t], paths[:, t + 1]) for t in stages]
        if (count := len(tree) * sum(int(own.max()) + 1 for own in children[1:])) > MAX_OFFSETS:
            raise ModelError(
                f"Nested would add {count:,} listed variables, one in each scenario for each "
                f"branch after the first branching, and the limit is {MAX_OFFSETS:,}; use a tree "
                "with fewer branches, or rph.CVaR alone for the risk of the total cost"
            )
        weight, tail = measure.weight, 1 - measure.level
        branchings, most = list[Branching](), (tree.probabilities > 0).astype(float)
        for stage, own in zip(stages, children, strict=True):
            table = _conditional(nodes := paths[:, stage], own, tree.probabilities)
            # A tail within the least likely child is the worst case, however small it is.
            slopes = Slopes(1 - weight, 1 - weight + weight / max(tail, table[table > 0].min() / 2))
            most *= 1 - weight + weight / np.maximum(tail, table[nodes, own])
            overall = Slopes((1 - weight) ** (len(branchings) + 1), float(most.max()))
            branchings.append(Branching(stage, nodes, own, table, slopes, overall))
        return cls(measure, branchings)

    @property
    def offsets(self) -> dict[int, int]:
        """Their number, by stage."""
        return {own.stage: own.probabilities.shape[1] for own in self.branchings[1:]}

    @property
    def slopes(self) -> Slopes:
        """Of a scenario's cost."""
        return self.branchings[-1].overall

    @property
    def ignores_low_costs(self) -> bool:
        return self.slopes.least < _NEGLIGIBLE

    def value(self, costs: Floats) -> float:
        return float(self._values(costs)[0][0][0])

    def tail(self, costs: Floats) -> Bools:
        """The scenarios that are in the tail at every branching."""
        values, thresholds = self._values(costs)
        is_inside: Bools = np.all(np.array(values[1:]) >= thresholds, axis=0)
        return is_inside

    def best_variables(self, costs: Floats) -> Floats:
        """Scenarios by the measure's variables, at their optimum for these costs."""
        values, (reached, *_) = self._values(costs)
        parts = [reached[:, None]]
        for own, later in zip(self.branchings[1:], values[2:], strict=True):
            parts.append((table := own.by_node(later - reached))[own.nodes])
            reached = reached + table[own.nodes, own.children]
        return np.hstack(parts)

    def with_premiums(self, variables: Floats, costs: Floats) -> Floats:
        reached, premiums = self._along_paths(variables)
        return costs + premiums + self.slopes.premium(costs - reached)

    def without_premiums(self, variables: Floats, totals: Floats) -> Floats:
        """The inverse of `with_premiums`. Of a cost with negligible weight, an upper bound."""
        reached, premiums = self._along_paths(variables)
        above = totals - premiums - reached
        costs: Floats = reached + above.clip(min=0) / self.slopes.most
        return costs if self.ignores_low_costs else costs + above.clip(max=0) / self.slopes.least

    def _along_paths(self, variables: Floats) -> tuple[Floats, Floats]:
        """For each scenario, the threshold plus its offsets, and what it pays for its nodes."""
        threshold, *offsets = np.hsplit(variables, np.cumsum([1, *self.offsets.values()])[:-1])
        reached, premiums = threshold[:, 0], np.zeros(len(variables))
        for before, own, table in zip(self.branchings, self.branchings[1:], offsets, strict=False):
            weights = own.probabilities[own.nodes]
            value = self._measured(table, weights, own.slopes)[0]
            premiums += value - (weights * table).sum(axis=1) + before.overall.premium(value)
            reached = reached + table[np.arange(len(table)), own.children]
        return reached, premiums

    def _values(self, costs: Floats) -> tuple[list[Floats], list[Floats]]:
        """For each branching, the value and the threshold of each scenario's node. The values end
        with the costs."""
        values, thresholds = [costs], list[Floats]()
        for own in reversed(self.branchings):
            value, threshold = self._measured(own.by_node(values[0]), own.probabilities, own.slopes)
            values.insert(0, value[own.nodes])
            thresholds.insert(0, threshold[own.nodes])
        return values, thresholds

    def _measured(self, table: Floats, weights: Floats, slopes: Slopes) -> tuple[Floats, Floats]:
        """The measure of each row, and its value at risk."""
        worst_first, rows = np.lexsort((-table, weights == 0)), np.arange(len(table))
        shares = np.take_along_axis(weights, worst_first, axis=1).cumsum(axis=1)
        inside = (shares <= 1 - self.measure.level).sum(axis=1)
        last = np.minimum(inside, np.count_nonzero(weights, axis=1) - 1)
        threshold = table[rows, worst_first[rows, last]]
        above = table - threshold[:, None]
        weighted = weights * above * np.where(above < 0, *slopes)
        return threshold + weighted.sum(axis=1), threshold


def _children(nodes: Ints, later: Ints) -> Ints:
    """Each scenario's later node, by its place among those of its node."""
    pairs, ranks = np.unique(nodes * len(nodes) + later, return_inverse=True)
    places: Ints = ranks - np.searchsorted(pairs, nodes * len(nodes))
    return places


def _conditional(nodes: Ints, children: Ints, probabilities: Floats) -> Floats:
    """The scenarios of an impossible node count as equally likely."""
    table = np.zeros((nodes.max() + 1, children.max() + 1))
    is_possible = np.bincount(nodes, probabilities)[nodes] > 0
    np.add.at(table, (nodes, children), np.where(is_possible, probabilities, 1.0))
    shares: Floats = table / table.sum(axis=1, keepdims=True)
    return shares
