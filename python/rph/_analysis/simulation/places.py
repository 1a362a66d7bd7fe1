"""Where a model uses each of its numbers. That does not tell when the number is revealed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rph._program.family import Family, Structure
from rph._program.layout import Layout
from rph._types import Bools, Ints

_MOST_ROUNDS = 50
"""Of passing stages on to unlisted variables. What is left by then gets the last stage."""


class Places(NamedTuple):
    stages: Ints
    """For each of the family's positions, the stage of its row, or else of its column."""
    in_equation: Bools
    """For each of them, whether it is in an equation among listed variables."""
    listed: Ints
    """The stage that lists each column, or -1."""
    rows: Ints
    """The stage of each row's latest listed column, or else of its latest column. An unlisted
    column has the stage of its earliest row."""
    closed: Bools
    """The linear rows that hold only listed columns."""

    @classmethod
    def of(cls, family: Family, layout: Layout) -> Places:
        structure, last = family.structure, len(layout.widths) - 1
        listed = np.full(structure.columns, -1)
        listed[structure.listed] = layout.scalar_stages
        (row, column), heads = structure.matrix.coordinates(), structure.heads
        rows, columns = np.full(structure.rows, -1), listed
        for _ in range(_MOST_ROUNDS):
            rows = np.where(rows < 0, greatest(heads[row], columns[column], len(rows))[heads], rows)
            if not (new := (columns[column] < 0) & (rows[row] >= 0)).any():
                break
            early = greatest(column[new], last - rows[row[new]], len(columns))
            columns = np.where(early < 0, columns, last - early)
        rows, columns = np.where(rows < 0, last, rows), np.where(columns < 0, last, columns)

        closed = greatest(row, listed[column] < 0, structure.rows) <= 0
        closed[structure.linear_rows :] = False
        is_equation = closed & (family.part("row_lower") == family.part("row_upper")).all(axis=0)
        stages = by_number(structure, rows, columns, last)[family.positions]
        in_equation = by_number(structure, is_equation, 0 * listed, 0)[family.positions] > 0
        return cls(stages, in_equation, listed, rows, closed)

    def due(self, family: Family, known: Ints) -> Ints:
        """The stage at which each row must hold, given that of each of the family's positions."""
        structure, stages = family.structure, np.zeros(len(family.base), dtype=np.int64)
        stages[family.positions], (row, column) = known, structure.matrix.coordinates()
        of = {part: stages[span] for part, span in structure.spans.items()}
        bounds = np.maximum(of["lower"], of["upper"]) * (self.listed < 0)
        inner = greatest(row, np.maximum(of["matrix"], bounds[column]), structure.rows)
        return np.asarray(np.max([self.rows, inner, of["row_lower"], of["row_upper"]], axis=0))


def greatest(places: Ints, values: Ints | Bools, count: int) -> Ints:
    """For each place, the greatest of its values, or -1."""
    found = np.full(count, -1)
    np.maximum.at(found, places, values)
    return found


def by_number(structure: Structure, rows: Ints | Bools, columns: Ints, constant: int) -> Ints:
    """For each position of the flat vector, the entry of its row, or else of its column."""
    left, right = structure.hessian.coordinates()
    hessian, matrix = np.maximum(columns[left], columns[right]), rows[structure.matrix.indices]
    parts = columns, [constant], hessian, matrix, rows, rows, columns, columns
    return np.concatenate(parts, dtype=np.int64)
