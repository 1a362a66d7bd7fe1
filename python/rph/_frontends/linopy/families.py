"""Families out of lists of numbers, each of which one scenario has, or all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rph._frontends.linopy.places import ALL
from rph._program.family import Family, Part, Pattern, Structure
from rph._program.fingerprint import mix
from rph._program.merging import merge
from rph._types import Bools, Floats, Ints

_MOST_GROWTH = 2
"""The factor by which the entries may grow if all scenarios store zeros for each other's."""
_MATRICES: tuple[Part, Part] = "matrix", "hessian"


class Numbers(NamedTuple):
    owners: Ints
    places: Ints
    """In a matrix, the column times the number of rows, plus the row."""
    values: Floats

    def select(self, chosen: Ints | Bools) -> Numbers:
        return Numbers(*(own[chosen] for own in self))  # type: ignore[arg-type]

    def __add__(self, other: Numbers) -> Numbers:  # type: ignore[override]
        return Numbers(*map(np.concatenate, zip(self, other, strict=True)))  # type: ignore[arg-type]


Parts = Mapping[Part, Numbers]


def families_of(outline: Structure, parts: Parts, scenarios: int) -> list[Family]:
    """The outline lacks its patterns. A row that a scenario lacks is free, and a column is 0."""
    own = [parts[part].places[parts[part].owners != ALL] for part in _MATRICES]
    stored = scenarios * sum(len(np.unique(places)) for places in own)
    if stored <= _MOST_GROWTH * sum(map(len, own)):
        return [_family(outline, parts, np.arange(scenarios))]
    return merge([_family(outline, *group) for group in _by_pattern(parts, scenarios)])


def _by_pattern(parts: Parts, scenarios: int) -> Iterator[tuple[Parts, Ints]]:
    """A collision of digests would only store more zeros."""
    digests = np.zeros(scenarios + 1, dtype=np.uint64)
    for part in _MATRICES:
        np.add.at(digests, parts[part].owners, mix(parts[part].places.astype(np.uint64)))
    labels = np.unique(digests[:scenarios], return_inverse=True)[1]
    count = int(labels.max()) + 1

    def grouped(keys: Ints) -> list[Ints]:
        ends = np.cumsum(np.bincount(keys, minlength=count + 1))
        return np.split(np.argsort(keys, kind="stable"), ends[:-1])

    # What all scenarios have comes last.
    chosen = {part: grouped(np.append(labels, count)[own.owners]) for part, own in parts.items()}
    for k, members in enumerate(grouped(labels)[:count]):
        yield {p: parts[p].select(np.r_[own[k], own[count]]) for p, own in chosen.items()}, members


def _family(outline: Structure, parts: Parts, members: Ints) -> Family:
    places, patterns = {part: own.places for part, own in parts.items()}, {}
    for part, height in zip(_MATRICES, (outline.rows, outline.columns), strict=True):
        columns, rows = np.divmod(places[part], max(height, 1))
        patterns[part], places[part] = Pattern.of(rows, columns, outline.columns)
    structure = replace(outline, matrix=patterns["matrix"], hessian=patterns["hessian"])
    spans = structure.spans
    base = np.zeros(spans["upper"].stop)
    base[spans["row_lower"]], base[spans["row_upper"]] = -np.inf, np.inf
    moved = [own._replace(places=spans[part].start + places[part]) for part, own in parts.items()]
    numbers = sum(moved[1:], moved[0])
    common, own = numbers.select(numbers.owners == ALL), numbers.select(numbers.owners != ALL)
    base[common.places] = common.values
    is_own = np.zeros(len(base), dtype=bool)
    is_own[own.places] = True
    positions = np.flatnonzero(is_own)
    table = np.tile(base[positions], (len(members), 1))
    table[np.searchsorted(members, own.owners), np.cumsum(is_own)[own.places] - 1] = own.values
    alike = Family(structure, base, members, positions[:0], table[:, :0])
    return alike.with_numbers(positions, table + 0.0)
