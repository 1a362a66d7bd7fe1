"""From the duals of the scenarios' rows to those of the constraints that the user named."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rph._problem import Problem
from rph._program.dual_rows import DualRows
from rph._program.family import Family
from rph._program.stages import Stages, revealed
from rph._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Elements:
    _rows: DualRows
    _nodes: Ints
    """Scenarios by stages, and then each scenario's own number."""
    _known: Ints
    """For each element, the stage from which it is one row for all scenarios of a node."""

    @classmethod
    def of(cls, problem: Problem) -> Elements:
        plain, nodes = problem._risk_neutral, problem.tree._nodes
        named, widths, families = plain._dual_rows, plain._source.layout.widths, plain._families
        assert named is not None
        known = np.zeros_like(named.stages)
        for family in families:
            stages = np.append(Stages.of(family, widths, nodes, True).rows, 0)
            own = named.rows[np.unique(named.kinds[family.scenarios])]
            known = np.maximum(known, stages[own].max(axis=0))
        if len(named.rows) > 1:
            # A family cannot tell how its numbers differ from another's.
            sums = np.empty((len(nodes), len(known)))
            for family in families:
                sums[family.scenarios] = _picked(named, family.scenarios, _row_sums(family))
            known = np.maximum(known, revealed(sums, nodes))
        return cls(named, np.c_[nodes, np.arange(len(nodes))], known)

    @property
    def stages(self) -> Ints:
        return np.maximum(self._known, self._rows.stages)

    def blank(self) -> Floats:
        return np.zeros((len(self._nodes), len(self._known)))

    def picked(self, scenarios: Ints, duals: Floats) -> Floats:
        """Scenarios by elements in the user's signs, from scenarios by rows."""
        named = self._rows
        return _picked(named, scenarios, duals) * named.signs[named.kinds[scenarios]] + 0.0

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
            is_whole = (counts == np.bincount(labels)[nodes]) & (mass > 0)
            table = sums[is_whole] / mass[is_whole, None]
            members = scenarios[order][np.repeat(is_whole, counts)]
            values[np.ix_(members, own)] = np.repeat(table, counts[is_whole], axis=0)


def _picked(named: DualRows, scenarios: Ints, table: Floats) -> Floats:
    """The row -1 picks a zero."""
    padded, rows = np.pad(table, ((0, 0), (0, 1))), named.rows[named.kinds[scenarios]]
    return np.take_along_axis(padded, rows, axis=1)


def _row_sums(family: Family) -> Floats:
    """Members by rows: a number that tells rows with different data apart."""
    rows = family.structure.matrix.indices
    lower, upper = (
        np.nan_to_num(family.part(p), posinf=1, neginf=1) for p in ("row_lower", "row_upper")
    )
    sums: Floats = np.pi * lower + np.e * upper
    np.add.at(sums.T, rows, family.part("matrix").T)
    return sums
