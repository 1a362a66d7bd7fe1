"""From the duals of the scenarios' rows to those of the constraints that the user named."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rph._backends.answer import ScenarioDuals
from rph._compiled import CompiledProblem
from rph._program.dual_rows import DualRows
from rph._program.family import Family, Part
from rph._program.fingerprint import Words, mix
from rph._program.flat import components
from rph._program.stages import Stages, revealed
from rph._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Elements:
    _rows: DualRows
    _nodes: Ints
    """Scenarios by stages, and then each scenario's own number."""
    _known: Ints
    """For each element, the stage from which it is one row for all scenarios of a node."""
    are_whole: bool
    """Whether even the least likely scenario must have its duals in the whole problem, as a linopy
    model's do. One of probability 0 then has them as they are, and not conditional."""

    @classmethod
    def of(cls, problem: CompiledProblem) -> Elements:
        plain, nodes = problem.risk_neutral, problem.tree._nodes
        named, widths, families = plain.front_end.dual_rows, plain.layout.widths, plain.families
        assert named is not None
        known = np.zeros_like(named.stages)
        digests = np.zeros((len(nodes) * (len(named.rows) > 1), len(known)), dtype=np.uint64)
        for family in families:
            stages = Stages.of(family, widths, nodes, True)
            own = named.rows[np.unique(named.kinds[family.scenarios])]
            known = np.maximum(known, np.append(stages.rows, 0)[own].max(axis=0))
            if len(digests):
                digests[family.scenarios] = _picked(
                    named, family.scenarios, _digests(family, stages)
                )
        # A family cannot tell how its numbers differ from another's.
        known = np.maximum(known, revealed(digests, nodes)) if len(digests) else known
        names = {own.name for own in plain.layout.across}
        sizes = [math.prod(shape) for _, shape in named.names]
        across = np.flatnonzero(np.repeat([name in names for name, _ in named.names], sizes))
        # The price of a constraint across scenarios is the mean of its rows' duals.
        known[across] = 0
        return cls(named, np.c_[nodes, np.arange(len(nodes))], known, bool(plain.layout.origin))

    @property
    def stages(self) -> Ints:
        return np.maximum(self._known, self._rows.stages)

    def blank(self) -> Floats:
        return np.zeros((len(self._nodes), len(self._known)))

    def picked(self, scenarios: Ints, duals: Floats) -> Floats:
        """Scenarios by elements in the user's signs, from scenarios by rows."""
        named = self._rows
        own: Floats = _picked(named, scenarios, duals)
        return own * named.signs[named.kinds[scenarios]] + 0.0

    def share_parts(
        self, values: Floats, scenarios: Ints, parts: ScenarioDuals, weights: Floats
    ) -> None:
        """As `share`, from an extensive form of these scenarios."""
        weighted = np.empty((len(scenarios), values.shape[1]))
        for members, own in parts:
            weighted[members] = self.picked(scenarios[members], own)
        self.share(values, scenarios, weighted, weights)

    def share(self, values: Floats, scenarios: Ints, weighted: Floats, weights: Floats) -> None:
        """Writes the conditional values of the nodes that only these scenarios pass through.
        `weighted` has their duals in a program in which their costs have these weights."""
        for stage in np.unique(self._known).tolist():
            labels, own = self._nodes[:, stage], np.flatnonzero(self._known == stage)
            order = np.argsort(labels[scenarios], kind="stable")
            nodes, starts, counts = np.unique(
                labels[scenarios][order], return_index=True, return_counts=True
            )
            sums = np.add.reduceat(weighted[np.ix_(order, own)], starts)
            mass = np.add.reduceat(weights[order], starts)
            mass = np.where(mass > 0, mass, float(self.are_whole))
            is_whole = (counts == np.bincount(labels)[nodes]) & (mass > 0)
            table = sums[is_whole] / mass[is_whole, None]
            members = scenarios[order][np.repeat(is_whole, counts)]
            values[np.ix_(members, own)] = np.repeat(table, counts[is_whole], axis=0)


def _picked(named: DualRows, scenarios: Ints, table: NDArray[Any]) -> NDArray[Any]:
    """The row -1 picks a zero."""
    padded, rows = np.pad(table, ((0, 0), (0, 1))), named.rows[named.kinds[scenarios]]
    return np.take_along_axis(padded, rows, axis=1)


def _digests(family: Family, stages: Stages) -> Words:
    """Members by rows: a hash of the row's numbers, and of all that hangs together with it through
    unlisted columns of its stage. It depends neither on the order of those nor on a row's sign."""
    structure, height = family.structure, family.structure.rows
    row, column = structure.matrix.coordinates()
    keys = np.zeros(structure.columns, dtype=np.uint64)
    keys[structure.listed] = 1 + np.arange(len(structure.listed))

    def hashed(values: Floats, key: Words | int) -> Words:
        words = np.ascontiguousarray(values + 0.0).view(np.uint64) ^ mix(
            np.array(key, np.uint64, ndmin=1)
        )
        return np.where(values != 0, mix(words), np.uint64(0))

    def of_rows(sign: float) -> Words:
        lower, upper = (sign * family.part(part) for part in ("row_lower", "row_upper"))
        sums = hashed(np.minimum(lower, upper), 1 << 40) + hashed(np.maximum(lower, upper), 1 << 41)
        np.add.at(sums.T, row, hashed(sign * family.part("matrix"), keys[column]).T)
        return mix(sums)

    parts: tuple[Part, ...] = ("cost", "lower", "upper")
    of_columns = np.sum([hashed(family.part(part), k) for k, part in enumerate(parts)], axis=0)
    inner = (keys[column] == 0) & (stages.columns[column] == stages.rows[row])
    heads = structure.heads[structure.linear_rows :]
    edges = np.r_[row[inner], heads], np.r_[height + column[inner], structure.linear_rows : height]
    block = components(*edges, height + structure.columns)
    sums = np.zeros((len(family.scenarios), block.max() + 1), dtype=np.uint64)
    np.add.at(sums.T, block, np.hstack([of_rows(1.0) + of_rows(-1.0), of_columns]).T)
    return sums[:, block[:height]]
