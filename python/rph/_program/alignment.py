"""Bringing families to the same rows and columns, by their names."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from rph._program.family import Family, Pattern, Structure
from rph._program.merging import merge
from rph._types import Ints

_MAX_PADDING = 4
"""How many times as many rows or columns a scenario may get by taking on those of the others."""


def common_names(lists: Iterable[Iterable[str]], most: float = _MAX_PADDING) -> list[str]:
    """All the names. But if most belong to few lists, only those that every list has."""
    distinct = list(dict.fromkeys(map(tuple, lists)))
    names = list(dict.fromkeys(chain.from_iterable(distinct)))
    if len(names) <= most * max(1, *map(len, distinct)):
        return names
    everywhere = set(distinct[0]).intersection(*distinct[1:])
    return [name for name in names if name in everywhere]


def aligned(families: list[Family], most: float = _MAX_PADDING) -> list[Family]:
    """Of families whose structures have names, and list -1 for a scalar that they lack.

    The listed columns come first. A scenario gets a column that it lacks fixed at 0, and a row
    without bounds. `most` limits that, as in `common_names`.
    """
    shapes = [family.structure for family in families]
    unlisted = [_unlisted(shape) for shape in shapes]
    columns, rows = common_names(unlisted, most), common_names((s.row_names for s in shapes), most)
    listed = _listed_names(shapes)
    whole = {shape.column_names[k] for shape in shapes for k in np.flatnonzero(shape.integer)}
    moved = []
    for family, old, own in zip(families, shapes, unlisted, strict=True):
        others = list(dict.fromkeys([*columns, *own]))
        places = np.array([*old.listed, *(own.get(name, -1) for name in others)], dtype=np.int64)
        moved.append(_rearranged(family, places, (*listed, *others), rows, whole))
    return merge(moved)


def _unlisted(structure: Structure) -> dict[str, int]:
    listed = set(structure.listed.tolist())
    return {name: k for k, name in enumerate(structure.column_names) if k not in listed}


def _listed_names(shapes: list[Structure]) -> list[str]:
    """Each as the first structure that has it calls it."""
    table = np.array([shape.listed for shape in shapes])
    owners = (table >= 0).argmax(axis=0).tolist()
    return [shapes[owner].column_names[table[owner, k]] for k, owner in enumerate(owners)]


def _rearranged(
    family: Family, sources: Ints, names: tuple[str, ...], common_rows: list[str], whole: set[str]
) -> Family:
    """`sources` has the old column, or -1, for each of the new ones, which have these `names`."""
    old, width, is_kept = family.structure, len(sources), sources >= 0
    column = np.empty(old.columns, dtype=np.int64)
    column[sources[is_kept]] = np.flatnonzero(is_kept)
    row_of = {name: k for k, name in enumerate(dict.fromkeys([*common_rows, *old.row_names]))}
    conic = len(row_of) + np.arange(old.rows - old.linear_rows)
    row = np.array([*map(row_of.__getitem__, old.row_names), *conic], dtype=np.int64)

    i, j = old.matrix.coordinates()
    matrix, entries = Pattern.of(row[i], column[j], width)
    i, j = (column[side] for side in old.hessian.coordinates())
    hessian, squares = Pattern.of(np.minimum(i, j), np.maximum(i, j), width)
    integer = np.array([name in whole for name in names], dtype=bool)
    integer[column] = old.integer
    new = Structure(
        rows=len(row_of) + len(conic),
        matrix=matrix,
        hessian=hessian,
        integer=integer,
        listed=np.arange(len(old.listed)),
        cones=old.cones,
        column_names=names,
        row_names=tuple(row_of),
        reported=old.reported,
    )
    return family.moved(new, row, column, entries, squares)


def are_alike(first: Family, second: Family) -> bool:
    """Whether the rows and columns that both have are the same ones. One may have more at the end.

    Data can make a coefficient vanish. But if each side has fixed ones that the other lacks, the
    constraints are others or in another order.
    """
    one, other = first.structure, second.structure
    common = min(len(one.origins), len(other.origins))
    if not np.array_equal(one.origins[:common], other.origins[:common]):
        return False
    is_same_size = (one.rows, one.columns) == (other.rows, other.columns)
    if is_same_size and min(len(first.scenarios), len(second.scenarios)) < 2:
        return True
    height = min(one.rows, other.rows)

    def entries(family: Family) -> tuple[Ints, Ints]:
        rows, columns = family.structure.matrix.coordinates()
        places = np.r_[family.structure.spans["matrix"]]
        is_fixed = (family.base[places] != 0) & ~np.isin(places, family.positions)
        keys = columns * height + rows
        return keys[rows < height], keys[is_fixed & (rows < height)]

    (all_first, fixed_first), (all_second, fixed_second) = entries(first), entries(second)
    return bool(np.isin(fixed_first, all_second).all() or np.isin(fixed_second, all_first).all())
