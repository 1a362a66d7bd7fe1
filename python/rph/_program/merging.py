"""Joining families that have the same structure, or nearly."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from rph._program.family import Family, Pattern, Structure
from rph._types import Ints

_MAX_GROWTH = 1.5
"""How much longer a scenario's numbers may get by storing zeros for others' entries."""


def merge(families: list[Family]) -> list[Family]:
    """The same scenarios in as few families as is cheap."""
    merged = []
    for alike in _grouped(families, _outline):
        exact = [_join(same) for same in _grouped(alike, _patterns)]
        merged += _join_widened(exact) if len(exact) > 1 else exact
    return sorted(merged, key=lambda family: family.scenarios[0])


def _outline(structure: Structure) -> Hashable:
    return structure.rows, structure.integer.tobytes(), structure.listed.tobytes(), structure.cones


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


def _join_widened(families: list[Family]) -> list[Family]:
    """Families whose patterns differ, as they do where a coefficient is zero in some."""
    structures = [family.structure for family in families]
    matrix, matrix_places = union([structure.matrix for structure in structures])
    hessian, hessian_places = union([structure.hessian for structure in structures])
    wide = replace(structures[0], matrix=matrix, hessian=hessian)
    length = wide.spans["upper"].stop
    if length > _MAX_GROWTH * max(len(family.base) for family in families):
        return families
    widened = []
    for family, in_matrix, in_hessian in zip(families, matrix_places, hessian_places, strict=True):
        places = np.r_[
            np.arange(wide.spans["hessian"].start),
            wide.spans["hessian"].start + in_hessian,
            wide.spans["matrix"].start + in_matrix,
            np.arange(wide.spans["matrix"].stop, length),
        ]
        base = np.zeros(length)
        base[places] = family.base
        widened.append(
            Family(wide, base, family.scenarios, places[family.positions], family.values)
        )
    return [_join(widened)]


def union(patterns: list[Pattern]) -> tuple[Pattern, list[Ints]]:
    """A pattern that holds all these, and the places in it of each one's entries."""
    rows, columns = zip(*(pattern.coordinates() for pattern in patterns), strict=True)
    width = len(patterns[0].indptr) - 1
    whole, places = Pattern.of(np.concatenate(rows), np.concatenate(columns), width)
    return whole, np.split(places, np.cumsum([len(part) for part in rows])[:-1])
