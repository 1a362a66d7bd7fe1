"""A stage's model while a reader collects it, with numbers that depend on the outcome."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from rph._program.family import Cone


class Affine(NamedTuple):
    """`constant`, plus each slope times the value of one of the model's sources."""

    constant: float
    slopes: Mapping[int, float] = MappingProxyType({})

    def scaled(self, factor: float) -> Affine:
        if not self.slopes:
            return Affine(factor * self.constant)
        return Affine(factor * self.constant, {k: factor * own for k, own in self.slopes.items()})


ZERO, ONE = Affine(0.0), Affine(1.0)
NO_LOWER, NO_UPPER = Affine(-math.inf), Affine(math.inf)

Entries = list[tuple[int, Affine]]
"""Columns with their coefficients. Repeats add up."""


def total(terms: Iterable[Affine]) -> Affine:
    constant, slopes = 0.0, defaultdict[int, float](float)
    for term in terms:
        constant += term.constant
        for source, slope in term.slopes.items():
            slopes[source] += slope
    return Affine(constant, slopes) if slopes else Affine(constant)


@dataclass(slots=True)
class Column:
    name: str
    lower: Affine = NO_LOWER
    upper: Affine = NO_UPPER
    is_integer: bool = False
    is_decision: bool = True
    """Whether it is listed under its name, unless it is a state."""


class Row(NamedTuple):
    name: str
    entries: Entries
    lower: Affine
    upper: Affine


@dataclass(eq=False)
class StageModel:
    """As `Structure` describes it, but with the objective in the file's own sense."""

    columns: list[Column] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    cones: list[Cone] = field(default_factory=list)
    cone_rows: list[Row] = field(default_factory=list)
    costs: Entries = field(default_factory=list)
    constant: Affine = ZERO
    hessian: dict[tuple[int, int], float] = field(default_factory=dict)
    incoming: list[int] = field(default_factory=list)
    outgoing: list[int] = field(default_factory=list)
    parameters: dict[str, int] = field(default_factory=dict)
    products: dict[int, tuple[Affine, Affine]] = field(default_factory=dict)
    """The sources are the parameters and these products of earlier sources, numbered together."""

    @property
    def sources(self) -> int:
        return len(self.parameters) + len(self.products)

    def parameter(self, name: str) -> Affine:
        return Affine(0.0, {self.parameters.setdefault(name, self.sources): 1.0})

    def product(self, left: Affine, right: Affine) -> Affine:
        if not right.slopes:
            return left.scaled(right.constant)
        if not left.slopes:
            return right.scaled(left.constant)
        self.products[source := self.sources] = left, right
        return Affine(0.0, {source: 1.0})

    def add(self, column: Column) -> int:
        self.columns.append(column)
        return len(self.columns) - 1

    def add_equal(self, column: Column, entries: Entries, constant: Affine = ZERO) -> int:
        """A column that equals these entries plus the constant."""
        place, side = self.add(column), constant.scaled(-1.0)
        self.rows.append(Row(column.name, [*entries, (place, Affine(-1.0))], side, side))
        return place

    def add_cone(self, cone: Cone, name: str, rows: Iterable[tuple[Entries, Affine]]) -> None:
        """Each row is its entries plus a constant."""
        self.cones.append(cone)
        self.cone_rows += [Row(name, own, shift.scaled(-1.0), NO_UPPER) for own, shift in rows]
