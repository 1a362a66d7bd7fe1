"""The stage at which a path reveals each of its numbers.

The solved tree says so where its scenarios differ in the number and it branches at every stage.
Otherwise, as in a plan for the mean, the number's place in the model must tell. In doubt it is
revealed late, since a decision must never see the future.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rph._program.family import Family, Structure
from rph._program.stages import revealed
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Ints

_MOST_ROUNDS = 50
"""Of passing stages on to unlisted variables. What is left by then gets the last stage."""


class Knowledge(NamedTuple):
    numbers: Ints
    """For each of the family's positions. The stage after the last is the path's end."""
    rows: Ints
    """The stage at which each row must hold."""
    columns: Ints
    """The stage that lists each column, or -1."""
    closed: Bools
    """The linear rows that hold only listed columns."""

    @classmethod
    def of(cls, family: Family, widths: Ints, tree: ScenarioTree, paths: ScenarioTree) -> Knowledge:
        """The family has the tree's scenarios and then the paths."""
        structure, count, last = family.structure, len(tree), len(widths) - 1
        listed = np.full(structure.columns, -1)
        listed[structure.listed] = np.repeat(np.arange(len(widths)), widths)
        row, column = structure.matrix.coordinates()
        latest = _greatest(row, listed[column], structure.rows)
        closed = _greatest(row, listed[column] < 0, structure.rows) <= 0
        closed[structure.linear_rows :] = False
        rows, columns = _likely_stages(structure, listed, latest, closed, last)

        at_least = _by_number(structure, latest, listed, 0)[family.positions]
        likely = _by_number(structure, rows, columns, last)[family.positions]
        in_tree = revealed(family.values[:count], tree._nodes)
        sizes = np.diff(np.r_[-1, tree._nodes.max(axis=0)], append=tree._nodes.max() + count)
        # Until its next branching, a tree cannot tell one stage from another.
        until = np.searchsorted(sizes, sizes, side="right") - 1
        varying = np.max([in_tree, at_least, np.minimum(likely, until[in_tree])], axis=0)

        # An equation among a stage's own variables could not hold without its numbers.
        is_equation = closed & (family.part("row_lower") == family.part("row_upper")).all(axis=0)
        is_needed = _by_number(structure, is_equation, 0 * listed, 0)[family.positions] > 0
        in_paths = np.where(is_needed, 0, revealed(family.values[count:], paths._nodes))
        is_cost = family.positions < structure.spans["matrix"].start
        constant = np.max([likely, in_paths, is_cost * min(last, 1)], axis=0)

        numbers = np.where(in_tree > 0, varying, constant)
        owners = _by_number(structure, np.arange(structure.rows), 0 * listed - 1, -1)
        owners = owners[family.positions]
        due = _greatest(owners[owners >= 0], numbers[owners >= 0], structure.rows)
        return cls(numbers, np.maximum(np.where(due >= 0, latest, rows), due), listed, closed)


def _likely_stages(
    structure: Structure, listed: Ints, latest: Ints, closed: Bools, last: int
) -> tuple[Ints, Ints]:
    """Of the rows and the columns. A row has the stage of its latest listed variable, and an
    unlisted variable that of its latest such row. Unlisted variables are recourse, so they are
    never of stage 0."""
    row, column = structure.matrix.coordinates()
    lengths = [1] * structure.linear_rows + [cone.rows for cone in structure.cones]
    block = np.repeat(np.arange(len(lengths)), lengths)
    rows, columns = np.where(closed | (latest > 0), latest, -1), listed
    for _ in range(_MOST_ROUNDS):
        rows = _greatest(block, rows, len(lengths))[block]
        found = np.where(columns < 0, _greatest(column, rows[row], len(columns)), columns)
        if np.array_equal(found, columns):
            break
        columns = found
        own = _greatest(row, np.where(listed < 0, columns, -1)[column], len(rows))
        rows = np.where(rows < 0, own, rows)
    return np.where(rows < 0, last, rows), np.where(columns < 0, last, columns)


def _by_number(structure: Structure, rows: Ints | Bools, columns: Ints, constant: int) -> Ints:
    """For each position of the flat vector, the entry of its row, or else of its column."""
    left, right = structure.hessian.coordinates()
    hessian, matrix = np.maximum(columns[left], columns[right]), rows[structure.matrix.indices]
    parts = columns, [constant], hessian, matrix, rows, rows, columns, columns
    return np.concatenate(parts, dtype=np.int64)


def _greatest(places: Ints, values: Ints | Bools, count: int) -> Ints:
    """For each place, the greatest of its values, or -1."""
    greatest = np.full(count, -1)
    np.maximum.at(greatest, places, values)
    return greatest
