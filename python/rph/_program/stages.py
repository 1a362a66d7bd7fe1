"""The stage by which each row and column of a family is known.

What is known at a stage is the same in all scenarios through a node of that stage, so a program
over several of them needs it once. The stage after the last stands for the scenario itself.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rph._program.family import Family
from rph._program.flat import components
from rph._types import Bools, Ints

_MOST_WORK = 50_000_000
"""The entries that following equations may look at. Stopping early only leaves columns late."""


class Stages(NamedTuple):
    columns: Ints
    rows: Ints
    linking: Bools
    """For each listed scalar, whether anything of a later stage depends on it. Given these, the
    scenarios through a node have one and the same program for its other variables."""
    numbers: Ints
    """The stage by which each number of the family's flat vector is known."""

    @classmethod
    def of(
        cls, family: Family, widths: Ints, nodes: Ints, follow_equations: bool = False
    ) -> Stages:
        """With `follow_equations`, an unlisted column that an equation determines is known as soon
        as the rest of that equation is, and the columns that are only reported count as
        unlisted."""
        structure, spans = family.structure, family.structure.spans
        n, listed = structure.columns, structure.listed
        data = np.zeros(len(family.base), dtype=np.int64)
        data[family.positions] = revealed(family.values, nodes[family.scenarios])

        # The vertices are the columns and then the rows. An entry of either matrix joins two.
        rows, columns = structure.matrix.coordinates()
        left, right = structure.hessian.coordinates()
        ends = np.r_[n + rows, left], np.r_[columns, right]
        entries = np.r_[data[spans["matrix"]], data[spans["hessian"]]]
        own = np.r_[
            np.max([data[spans[part]] for part in ("cost", "lower", "upper")], axis=0),
            np.maximum(data[spans["row_lower"]], data[spans["row_upper"]]),
        ]
        decided = np.full(len(own), -1)
        decided[listed] = np.repeat(np.arange(len(widths)), widths)
        if follow_equations:
            decided[listed[len(listed) - structure.reported :]] = -1
            known = own[n:].copy()
            np.maximum.at(known, rows, data[spans["matrix"]])
            determine(family, known, decided[:n], len(widths))
        for end, other in ends, ends[::-1]:
            np.maximum.at(own, end, np.maximum(entries, decided[other]))

        # Rows and unlisted columns that hang together are known together, as are a cone's rows.
        first, heads = n + structure.linear_rows, n + structure.heads[structure.linear_rows :]
        inner = (decided[ends[0]] < 0) & (decided[ends[1]] < 0)
        edges = np.r_[ends[0][inner], heads], np.r_[ends[1][inner], first : len(own)]
        block, latest = components(*edges, len(own)), np.zeros_like(own)
        np.maximum.at(latest, block, own)
        stage = np.where(decided < 0, latest[block], decided)

        for end, other in ends, ends[::-1]:
            np.maximum.at(own, end, stage[other])
        return cls(stage[:n], stage[n:], own[listed] > stage[listed], data)

    def sizes(self, family: Family, nodes: Ints) -> tuple[int, int]:
        """The family's rows and columns, and its entries, with each node's counted once."""
        nodes, structure = nodes[family.scenarios], family.structure
        copies = np.array(
            [*(np.count_nonzero(np.bincount(labels)) for labels in nodes.T), len(nodes)]
        )
        entries = np.r_[
            self.rows[structure.matrix.indices], self.columns[structure.hessian.indices]
        ]
        return int(copies[np.r_[self.rows, self.columns]].sum()), int(copies[entries].sum())


def determine(family: Family, known: Ints, decided: Ints, stages: int) -> None:
    """Gives a stage, in `decided`, to each column that is the only unknown of an equation. `known`
    is the stage of each row's numbers."""
    structure, spans = family.structure, family.structure.spans
    rows, columns = structure.matrix.coordinates()
    if (decided >= 0).all():
        return
    is_equation = (family.part("row_lower") == family.part("row_upper")).all(axis=0)
    is_nonzero = family.base != 0
    is_nonzero[family.positions] = family.values.all(axis=0)
    kept = is_equation[rows]
    rows, columns, is_nonzero = rows[kept], columns[kept], is_nonzero[spans["matrix"]][kept]
    rounds = _MOST_WORK // (len(rows) + 1000)
    for stage in range(stages - 1):
        while (rounds := rounds - 1) >= 0:
            is_open = (decided[columns] < 0) | (decided[columns] > stage)
            is_alone = (np.bincount(rows[is_open], minlength=len(known)) == 1) & (known <= stage)
            found = columns[is_alone[rows] & is_nonzero & (decided[columns] < 0)]
            if not len(found):
                break
            decided[found] = stage


def revealed(values: NDArray[Any], nodes: Ints) -> Ints:
    """For each column of the values, the first stage in whose every node the rows agree on it."""
    stage, unknown = np.full(values.shape[1], nodes.shape[1]), values
    places = np.arange(len(stage))
    for t, labels in enumerate(nodes.T):
        _, first, node = np.unique(labels, return_index=True, return_inverse=True)
        agree = (unknown == unknown[first[node]]).all(axis=0)
        stage[places[agree]] = t
        if agree.any():
            places, unknown = places[~agree], unknown[:, ~agree]
    return stage
