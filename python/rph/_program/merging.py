"""Joining families that have the same structure, or nearly."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from rph._program.family import Family, Pattern, Structure
from rph._types import Ints

MERGE_BATCH = 256
"""Scenarios that a front end holds with all their numbers, before it merges them."""

_MAX_GROWTH = 1.5
"""How much longer a scenario's numbers may get by storing zeros for others' entries."""


def merge(families: list[Family]) -> list[Family]:
    """The same scenarios in as few families as is cheap."""
    merged = []
    for alike in _grouped(families, _outline):
        exact = [_join(same) for same in _grouped(alike, _patterns)]
        wide = widened(exact, _MAX_GROWTH) if len(exact) > 1 else []
        merged += [_join(wide)] if wide else exact
    return sorted(merged, key=lambda family: family.scenarios[0])


def as_one(families: list[Family], most_numbers: float) -> Family | None:
    """Whatever zeros that stores. None if their shapes differ, and `unify` cannot pad them."""
    if len(_grouped(families, _shape)) == 1:
        return _join(widened(families))
    return unify(families, most_numbers) if all(f.is_linear for f in families) else None


def _shape(structure: Structure) -> Hashable:
    return structure.rows, structure.integer.tobytes(), structure.listed.tobytes(), structure.cones


def _outline(structure: Structure) -> Hashable:
    names = structure.column_names, structure.row_names
    return _shape(structure), structure.origins.tobytes(), names


def _patterns(structure: Structure) -> Hashable:
    return tuple(array.tobytes() for array in (*structure.matrix, *structure.hessian))


def _grouped(families: list[Family], key: Callable[[Structure], Hashable]) -> list[list[Family]]:
    groups = defaultdict(list)
    for family in families:
        groups[key(family.structure)].append(family)
    return list(groups.values())


def _join(families: list[Family]) -> Family:
    """Families with equal structures as one."""
    first = families[0]
    if len(families) == 1:
        return first
    varies = np.zeros(len(first.base), dtype=bool)
    for family in families:
        varies |= family.base != first.base
        varies[family.positions] = True
    positions = np.flatnonzero(varies)
    scenarios = np.sort(np.concatenate([family.scenarios for family in families]))
    values = np.empty((len(scenarios), len(positions)))
    for family in families:
        members = np.searchsorted(scenarios, family.scenarios)
        values[members] = family.base[positions]
        values[members[:, None], np.searchsorted(positions, family.positions)] = family.values
    return Family(first.structure, first.base, scenarios, positions, values)


def widened(families: list[Family], growth: float = math.inf) -> list[Family]:
    """Families of one shape, in one pattern: they differ where a coefficient is zero in some. It
    is empty if a scenario's numbers would grow by more than that factor."""
    first = families[0].structure
    matrix, entries = union_pattern(
        [f.structure.matrix.coordinates() for f in families], first.columns
    )
    hessian, squares = union_pattern(
        [f.structure.hessian.coordinates() for f in families], first.columns
    )
    wide = replace(first, matrix=matrix, hessian=hessian)
    if wide.spans["upper"].stop > growth * max(len(family.base) for family in families):
        return []
    same = np.arange(first.rows), np.arange(first.columns)
    return [f.moved(wide, *same, *own) for f, *own in zip(families, entries, squares, strict=True)]


def unify(families: list[Family], most_numbers: float) -> Family | None:
    """Linear programs of any shapes as one family, padded with empty rows and with columns that
    are fixed at 0. None if that would take more than `most_numbers`, or if a listed variable is
    integer in only some."""
    if len(families) == 1:
        return families[0]
    shapes = [family.structure for family in families]
    kinds = shapes[0].integer[shapes[0].listed]
    if any((old.integer[old.listed] != kinds).any() for old in shapes):
        return None
    # The listed columns come first, then the other integer ones, and then the rest.
    whole = int(max(old.integer.sum() for old in shapes) - kinds.sum())
    columns = [_places(old, whole) for old in shapes]
    height, width = max(old.rows for old in shapes), max(own.max(initial=-1) for own in columns) + 1
    integer = np.r_[kinds, np.arange(width - len(kinds)) < whole]
    pairs = zip((old.matrix.coordinates() for old in shapes), columns, strict=True)
    matrix, entries = union_pattern([(i, own[j]) for (i, j), own in pairs], width)
    none, listed = Pattern.of(columns[0][:0], columns[0][:0], width)[0], np.arange(len(kinds))
    new = Structure(height, matrix, none, integer, listed, reported=shapes[0].reported)
    if new.spans["upper"].stop * sum(len(family.scenarios) for family in families) > most_numbers:
        return None
    moves = zip(families, columns, entries, strict=True)
    return _join([f.moved(new, np.arange(f.structure.rows), j, own, None) for f, j, own in moves])


def _places(structure: Structure, whole: int) -> Ints:
    """Each column's place, with room for `whole` unlisted integer ones."""
    places, listed = np.empty(structure.columns, dtype=np.int64), len(structure.listed)
    places[structure.listed] = np.arange(listed)
    others = np.setdiff1d(np.arange(structure.columns), structure.listed)
    is_whole = structure.integer[others]
    places[others[is_whole]] = listed + np.arange(np.count_nonzero(is_whole))
    places[others[~is_whole]] = listed + whole + np.arange(np.count_nonzero(~is_whole))
    return places


def union_pattern(coordinates: list[tuple[Ints, Ints]], width: int) -> tuple[Pattern, list[Ints]]:
    """A pattern that holds all these lists of entries, and the places in it of each list."""
    rows, columns = zip(*coordinates, strict=True)
    whole, places = Pattern.of(np.concatenate(rows), np.concatenate(columns), width)
    return whole, np.split(places, np.cumsum([len(part) for part in rows])[:-1])
