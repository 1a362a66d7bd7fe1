"""Nested CVaR on a tree, as the expectation of a cost that each scenario has alone.

With g(a) = (1 - weight) a + weight max(a, 0) / (1 - level), a node's value is the least
t + E g(V - t) over its children's values V. Each node after the first branching chooses an offset
s[k] for each child, and its threshold is its parent's plus their mean. A scenario of cost f has, at
its last branching and at each earlier one, the deviations

    a[last] = f - (the last threshold),    a[j] = s[j + 1][its child] + g(a[j + 1]),

and pays f and the premiums g(a[j]) - a[j]. By Jensen's inequality the expectation of that is at
least the nested measure, and the two are equal where each a[j] is a child's V - t.

The premiums are never negative, and any offsets are feasible. So a scenario alone is bounded if it
was before, and decomposition needs no feasibility cuts for the measure.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._program.family import Family, Pattern, Structure
from rph._program.risk import CVaR
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

MAX_OFFSETS = 10_000_000
"""Over all scenarios, each of which has a copy of those on its path."""
NEGLIGIBLE = 1e-3
"""A solver does not minimise a cost that weighs less than this, beside its weight in the mean."""


class Branching(NamedTuple):
    """A stage in which some node has several children. Those of the last stage are scenarios."""

    stage: int
    nodes: Ints
    """Each scenario's, counting from 0."""
    children: Ints
    """Each scenario's, counting from 0 in its node."""
    probabilities: Floats
    """Nodes by children: the conditional ones, padded with zeros."""
    steep: float
    """The slope of g above 0."""


@dataclass(frozen=True, eq=False)
class Nesting:
    """The measure's variables are the first threshold and then each later branching's offsets."""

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
                f"Nested would add {count:,} variables, one in each scenario for each branch after "
                f"the first branching, and the limit is {MAX_OFFSETS:,}; use a tree with fewer "
                "branches, or rph.CVaR alone for the risk of the total cost"
            )
        pairs = zip(stages, children, strict=True)
        return cls(measure, [_branching(t, paths[:, t], k, tree, measure) for t, k in pairs])

    @property
    def offsets(self) -> dict[int, int]:
        """Their number, by stage."""
        return {own.stage: own.probabilities.shape[1] for own in self.branchings[1:]}

    @property
    def gentle(self) -> float:
        """The slope of g below 0."""
        return 1 - self.measure.weight

    def value(self, costs: Floats) -> float:
        return float(self._values(costs)[0][0][0])

    def tail(self, costs: Floats) -> Bools:
        """The scenarios that are in the tail at every branching."""
        values, thresholds = self._values(costs)
        is_inside: Bools = np.all(np.array(values[1:]) >= thresholds, axis=0)
        return is_inside

    def best_variables(self, costs: Floats) -> Floats:
        """Scenarios by the measure's variables, at their optimum for these costs."""
        values, thresholds = self._values(costs)
        parts = [thresholds[0][:, None]]
        for j, own in enumerate(self.branchings[1:], 1):
            table, below = np.zeros_like(own.probabilities), values[j + 1] - thresholds[j]
            table[own.nodes, own.children] = values[j] - thresholds[j - 1] - self._g(own, below)
            parts.append(np.where(own.probabilities > 0, table, 0.0)[own.nodes])
        return np.hstack(parts)

    def with_premiums(self, variables: Floats, costs: Floats) -> Floats:
        chosen, threshold = self._along_paths(variables)
        deviation, total = costs - threshold, costs.copy()
        for own, offset in zip(self.branchings[::-1], chosen[::-1], strict=True):
            total += self._g(own, deviation) - deviation
            deviation = offset + self._g(own, deviation)
        return total

    def without_premiums(self, variables: Floats, totals: Floats) -> Floats:
        """The inverse of `with_premiums`. Of a cost with negligible weight, an upper bound."""
        chosen, threshold = self._along_paths(variables)
        deviation, slope = totals - threshold + sum(chosen), np.ones(len(totals))
        for own, offset in zip(self.branchings, chosen, strict=True):
            image = deviation - offset
            # A steep branch must not make up for gentle ones, since their errors are there already.
            slope *= np.where(image < 0, self.gentle, 1.0)
            below = np.divide(image, self.gentle, np.zeros(len(image)), where=slope >= NEGLIGIBLE)
            deviation = np.where(image < 0, below, image / own.steep)
        return threshold + deviation

    def premiums(self, scenarios: Ints, price: float) -> Family:
        """A program for these scenarios' premiums, in which 1 stands for a cost of `price`. Its
        rows are equations, and the first lacks a term: minus (f less the first threshold).

        The columns are the offsets, which are listed; each deviation's parts above and below 0; and
        for each later branching the child's offset and the sum of the mean offsets so far. Those
        two keep the state of Benders decomposition short.
        """
        depth, ends = len(self.branchings), np.cumsum([0, *self.offsets.values()])
        above, below = ends[-1] + np.arange(2 * depth).reshape(2, -1)
        chosen, mean = below[-1] + 1 + np.arange(2 * depth - 2).reshape(2, -1)
        equations: list[dict[int, float]] = [{above[-1]: 1, below[-1]: -1, mean[-1]: 1}]
        tables = []
        for j, own in enumerate(self.branchings[1:]):
            offsets = dict.fromkeys(range(ends[j], ends[j + 1]), np.nan)
            later = {chosen[j]: -1, above[j + 1]: -own.steep, below[j + 1]: self.gentle}
            equations += [{above[j]: 1, below[j]: -1} | later, {chosen[j]: -1} | offsets]
            equations.append({mean[j]: -1} | ({mean[j - 1]: 1} if j else {}) | offsets)
            is_own = own.children[scenarios, None] == np.arange(len(offsets))
            tables += [is_own, own.probabilities[own.nodes[scenarios]]]
        rows = np.repeat(np.arange(len(equations)), [len(each) for each in equations])
        columns, width = np.concatenate([list(each) for each in equations]), mean[-1] + 1
        entries = np.concatenate([list(each.values()) for each in equations])
        matrix, places = Pattern.of(rows, columns, width)
        none = Pattern.of(rows[:0], rows[:0], width)[0]
        shape = Structure(len(equations), matrix, none, np.zeros(width, bool), np.arange(ends[-1]))

        spans, base = shape.spans, np.zeros(shape.spans["upper"].stop)
        base[above] = [price * (own.steep - 1) for own in self.branchings]
        base[below], base[spans["matrix"].start + places] = price * self.measure.weight, entries
        base[spans["upper"]], base[spans["lower"]][chosen[0] :] = np.inf, -np.inf
        family = Family(shape, base, scenarios, rows[:0], np.zeros((len(scenarios), 0)))
        unknown = spans["matrix"].start + places[np.isnan(entries)]
        family = family.with_numbers(unknown, np.hstack(tables))
        # A child that is impossible, or only padding, has the offset 0.
        reach = np.where(np.hstack(tables[1::2]) > 0, np.inf, 0.0)
        family = family.with_numbers(spans["lower"].start + shape.listed, 0.0 - reach)
        return family.with_numbers(spans["upper"].start + shape.listed, reach)

    def _g(self, branching: Branching, deviation: Floats) -> Floats:
        return deviation * np.where(deviation < 0, self.gentle, branching.steep)

    def _along_paths(self, variables: Floats) -> tuple[list[Floats], Floats]:
        """Each scenario's offset at each branching, which is 0 at the first; and its last
        threshold."""
        threshold, *offsets = np.hsplit(variables, np.cumsum([1, *self.offsets.values()])[:-1])
        chosen, threshold = [np.zeros(len(variables))], threshold[:, 0]
        for own, table in zip(self.branchings[1:], offsets, strict=True):
            chosen.append(table[np.arange(len(table)), own.children])
            threshold = threshold + (own.probabilities[own.nodes] * table).sum(axis=1)
        return chosen, threshold

    def _values(self, costs: Floats) -> tuple[list[Floats], list[Floats]]:
        """For each branching, the value and the threshold of each scenario's node. The values end
        with the costs."""
        values, thresholds = [costs], list[Floats]()
        for own in reversed(self.branchings):
            table, weights = np.zeros_like(own.probabilities), own.probabilities
            table[own.nodes, own.children] = values[0]
            table[weights == 0], rows = 0.0, np.arange(len(table))
            worst_first = np.lexsort((-table, weights == 0))
            shares = np.take_along_axis(weights, worst_first, axis=1).cumsum(axis=1)
            inside = (shares <= 1 - self.measure.level).sum(axis=1)
            last = np.minimum(inside, np.count_nonzero(weights, axis=1) - 1)
            threshold = table[rows, worst_first[rows, last]]
            value = threshold + (weights * self._g(own, table - threshold[:, None])).sum(axis=1)
            values.insert(0, value[own.nodes])
            thresholds.insert(0, threshold[own.nodes])
        return values, thresholds


def _children(nodes: Ints, later: Ints) -> Ints:
    """Each scenario's later node, by its place among those of its node."""
    pairs, ranks = np.unique(nodes * len(nodes) + later, return_inverse=True)
    places: Ints = ranks - np.searchsorted(pairs, nodes * len(nodes))
    return places


def _branching(
    stage: int, nodes: Ints, children: Ints, tree: ScenarioTree, measure: CVaR
) -> Branching:
    """The scenarios of an impossible node count as equally likely."""
    table = np.zeros((nodes.max() + 1, children.max() + 1))
    is_possible = np.bincount(nodes, tree.probabilities)[nodes] > 0
    np.add.at(table, (nodes, children), np.where(is_possible, tree.probabilities, 1.0))
    table /= table.sum(axis=1, keepdims=True)
    # A tail within the least likely child is the worst case, whatever its size. The slopes multiply
    # along a path, so a smaller one would only spoil the scaling.
    share = max(1 - measure.level, table[table > 0].min() / 2)
    return Branching(stage, nodes, children, table, 1 - measure.weight + measure.weight / share)
