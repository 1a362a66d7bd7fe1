"""The stage that each number of a model belongs to by its place, whatever any tree says."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rph._program.family import Family, Structure
from rph._program.fingerprint import mix
from rph._program.layout import Layout
from rph._program.stages import determine
from rph._types import Bools, Ints

_MOST_ROUNDS = 50
"""Of passing stages on to unlisted variables. What is left by then gets the last stage."""


class Places(NamedTuple):
    """The first five fields have an entry for each position of the flat vector."""

    stages: Ints
    kinds: Ints
    """Numbers of one kind play the same part beside the same variables, in different stages."""
    owners: Ints
    """The number's row, or -1."""
    is_equation: Bools
    """Whether it is in an equation among listed variables."""
    is_constraint: Bools
    """Whether it is in any row or bound among listed variables."""
    reach: Ints
    """For each kind, the last stage that has such a number."""
    listed: Ints
    """The stage that lists each column, or -1."""
    rows: Ints
    """Each row's stage."""
    latest: Ints
    """The stage of each row's latest listed column, or -1."""
    closed: Bools
    """The linear rows that hold only listed columns."""

    @classmethod
    def of(cls, family: Family, layout: Layout) -> Places:
        structure, widths = family.structure, layout.widths
        listed, last = np.full(structure.columns, -1), len(widths) - 1
        listed[structure.listed] = layout.scalar_stages
        row, column = structure.matrix.coordinates()
        latest = greatest(row, listed[column], structure.rows)
        closed = greatest(row, listed[column] < 0, structure.rows) <= 0
        closed[structure.linear_rows :] = False
        is_equality = (family.part("row_lower") == family.part("row_upper")).all(axis=0)

        known = listed.copy()
        determine(family, np.zeros_like(latest), known, len(widths) + 1)
        rows, columns = _stages(structure, known, last)
        stages = _by_number(structure, rows, columns, last)

        names = _names(structure, layout)
        is_latest = (listed[column] == latest[row]) & (listed[column] >= 0)
        pairs = np.unique(np.c_[row, names[column]][is_latest], axis=0)
        labels = np.asarray(is_equality, dtype=np.uint64)
        np.add.at(labels, pairs[:, 0], mix(pairs[:, 1].astype(np.uint64)))
        labels_of_rows = np.unique(labels, return_inverse=True)[1]
        parts = np.repeat(np.arange(8), [s.stop - s.start for s in structure.spans.values()])
        keys = 8 * _by_number(structure, labels_of_rows, names, 0) + parts
        kinds = np.unique(keys, return_inverse=True)[1]
        # A zero is no cost and no coefficient, but it is a right-hand side.
        is_side = np.arange(len(kinds)) >= structure.spans["row_lower"].start
        exists = np.where(is_side, np.isfinite(family.base), family.base != 0)
        exists[family.positions] = True
        reach = greatest(kinds[exists], stages[exists], kinds.max() + 1)

        none = np.zeros_like(listed)
        owners = _by_number(structure, np.arange(structure.rows), none - 1, -1)
        is_equation = _by_number(structure, closed & is_equality, none, 0) > 0
        is_constraint = _by_number(structure, closed, listed >= 0, 0) > 0
        is_constraint[: structure.spans["matrix"].start] = False
        return cls(
            stages, kinds, owners, is_equation, is_constraint, reach, listed, rows, latest, closed
        )


def greatest(places: Ints, values: Ints | Bools, count: int) -> Ints:
    """For each place, the greatest of its values, or -1."""
    found = np.full(count, -1)
    np.maximum.at(found, places, values)
    return found


def _stages(structure: Structure, known: Ints, last: int) -> tuple[Ints, Ints]:
    """Of the rows and the columns, from those columns that are listed or determined. A row has the
    stage of its latest such column, and any other column that of its latest row. Those others are
    recourse, so they are never of stage 0."""
    row, column = structure.matrix.coordinates()
    heads = structure.heads
    latest = greatest(row, known[column], structure.rows)
    is_open = greatest(row, known[column] < 0, structure.rows) > 0
    is_open[structure.linear_rows :] = True
    rows, columns = np.where(is_open & (latest == 0), -1, latest), known
    for _ in range(_MOST_ROUNDS):
        rows = greatest(heads, rows, len(rows))[heads]
        found = np.where(columns < 0, greatest(column, rows[row], len(columns)), columns)
        if np.array_equal(found, columns):
            break
        columns = found
        own = greatest(row, np.where(known < 0, columns, -1)[column], len(rows))
        rows = np.where(rows < 0, own, rows)
    return np.where(rows < 0, last, rows), np.where(columns < 0, last, columns)


def _names(structure: Structure, layout: Layout) -> Ints:
    """For each column, a number for its listed name without any digits at its end, or else 0."""
    arrays = [(name.rstrip("0123456789"), shape) for own in layout.stages for name, shape in own]
    numbers = {name: number for number, (name, _) in enumerate(arrays, 1)}
    names = np.zeros(structure.columns, dtype=np.int64)
    sizes = np.array([math.prod(shape) for _, shape in arrays], dtype=np.int64)
    names[structure.listed] = np.repeat([numbers[name] for name, _ in arrays], sizes)
    return names


def _by_number(
    structure: Structure, rows: Ints | Bools, columns: Ints | Bools, constant: int
) -> Ints:
    """For each position of the flat vector, the entry of its row, or else of its column."""
    left, right = structure.hessian.coordinates()
    hessian, matrix = np.maximum(columns[left], columns[right]), rows[structure.matrix.indices]
    parts = columns, [constant], hessian, matrix, rows, rows, columns, columns
    return np.concatenate(parts, dtype=np.int64)
