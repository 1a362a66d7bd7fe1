"""A quadratic or conic stage as a linear program, and small convex sets on some added columns.

The core approximates each set by its tangents. A second-order cone is split into one set for each
square, which needs far fewer of them (Vielma, Dunning, Huchette and Lubin, 2017).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._program.family import Cone, Family, Part, Pattern
from rph._program.flat import sparse
from rph._types import Floats, Ints


class Curve(NamedTuple):
    """`rph_core::sddp::Curve`."""

    shape: Literal["square", "exp", "pow", "psd"]
    columns: tuple[int, ...]
    exponent: float = 0.0


class Linearised(NamedTuple):
    family: Family
    """Its rows and columns begin with the stage's own."""
    curves: list[Curve]
    values: Callable[[Floats], Floats]
    """From the stage's random numbers to this family's, a row for each outcome."""

    def sizes(self, units: Floats) -> Floats:
        """The sizes that some columns have if the others have these units; 0 for those others."""
        sizes = np.zeros(len(units))
        for shape, columns, share in self.curves:
            first, second, last = units[columns[0]], units[columns[1 % len(columns)]], columns[-1]
            if shape == "square":
                sizes[columns[0]] = second**2
            elif shape == "exp":
                sizes[columns[0]] = second
            elif share == 0.5:
                sizes[columns[0]] = units[last] ** 2 / second
            elif shape == "pow":
                sizes[last] = first**share * second ** (1 - share)
        return sizes


def linearised(family: Family) -> Linearised:
    if not family.structure.cones and not len(family.structure.hessian.indices):
        return Linearised(family, [], lambda values: values)
    builder, row = _Builder(family), family.structure.linear_rows
    for cone in family.structure.cones:
        builder.add_cone(cone, row)
        row += cone.rows
    builder.add_squares()
    return builder.result()


Terms = list[tuple[int, float]]
"""A new number as a sum of multiples of the old ones, by their positions."""


class _Builder:
    """After the family's numbers come 1, infinity, and the entries of its Hessian's factors."""

    def __init__(self, family: Family) -> None:
        self._family, structure = family, family.structure
        self._starts = {part: span.start for part, span in structure.spans.items()}
        self._one, self._far = len(family.base), len(family.base) + 1
        self._count, self._blocks = len(family.base) + 2, list[Ints]()
        self._curves: list[Curve] = []
        self._parts: dict[Part, list[Terms]] = {
            part: [[(position, 1.0)] for position in range(span.start, span.stop)]
            for part, span in structure.spans.items()
            if part not in ("hessian", "matrix")
        }
        self._rows: list[dict[int, Terms]] = [{} for _ in range(structure.rows)]
        entries = zip(*map(np.ndarray.tolist, structure.matrix.coordinates()), strict=True)
        for position, (row, column) in enumerate(entries, self._starts["matrix"]):
            self._rows[row][column] = [(position, 1.0)]

    def add_cone(self, cone: Cone, first: int) -> None:
        rows = range(first, first + cone.rows)
        if cone.kind == "soc":
            return self._add_norm(rows)
        diagonal = [k * (k + 3) // 2 for k in range(math.isqrt(2 * cone.rows))]
        signed = {"exp": [1, 2], "pow": [0, 1], "psd": diagonal}[cone.kind]
        columns = tuple(self._value_of(row, row - first in signed) for row in rows)
        return self._curves.append(Curve(cone.kind, columns, cone.exponent))

    def _add_norm(self, rows: range) -> None:
        """As u v >= the sum of the squares: each square is at most s v, and the s add up to u."""
        if len(rows) > 2 and self._rotate(rows[0], rows[1]):
            total, divisor, rest = rows[0], self._value_of(rows[1], True), rows[2:]
        else:
            divisor, rest = self._value_of(rows[0], True), rows[1:]
            total = self._add_row({divisor: [(self._one, 1.0)]})
        for row in rest:
            self._rows[total][share := self._add_column(True)] = [(self._one, -1.0)]
            self._curves.append(Curve("pow", (share, divisor, self._value_of(row, False)), 0.5))

    def _rotate(self, head: int, second: int) -> bool:
        """CVXPY writes t >= x² as |(1 - t, 2x)| <= 1 + t, which loses the 1 once t is large. This
        replaces such rows by their sum and difference, with the one that has more entries first."""
        a, b, sides = self._rows[head], self._rows[second], self._parts["row_lower"]
        if not a or a.keys() != b.keys():
            return False
        numbers = np.array([[self._family.base[row[j][0][0]] for j in a] for row in (a, b)])
        if (abs(numbers[0]) != abs(numbers[1])).any():
            return False
        way = 1.0 if (numbers[0] == numbers[1]).mean() >= 0.5 else -1.0
        (lower,), (other,) = sides[head], sides[second]
        for row, sign in (head, way), (second, -way):
            self._rows[row] = {j: [*a[j], (b[j][0][0], sign)] for j in a}
            sides[row] = [lower, (other[0], sign)]
        return True

    def add_squares(self) -> None:
        from scipy.sparse.csgraph import connected_components

        family, width = self._family, self._family.structure.columns
        rows, columns = family.structure.hessian.coordinates()
        positions = self._starts["hessian"] + np.arange(len(rows))
        is_used = (family.base[positions] != 0) | np.isin(positions, family.positions)
        rows, columns, positions = rows[is_used], columns[is_used], positions[is_used]
        links = sparse(np.ones(len(rows)), rows, columns, width, width)
        labels = connected_components(links, directed=False)[1][rows]
        order = np.argsort(labels, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(rows) else ():
            members, places = np.unique([rows[own], columns[own]], return_inverse=True)
            if len(members) == 1:
                self._add_square(int(members[0]), (int(positions[own[0]]), 0.5))
                continue
            (i, j), block = places.reshape(2, -1), np.full((len(members),) * 2, -1)
            block[i, j] = block[j, i] = positions[own]
            self._blocks.append(block)
            is_random = np.isin(positions[own], family.positions).any()
            for factor in _factors(np.append(family.base, 0.0)[block][None])[0]:
                first, self._count = self._count, self._count + len(members)
                if is_random or factor.any():
                    entries = {j: [(k, 1.0)] for k, j in enumerate(members.tolist(), first)}
                    value = self._value_of(self._add_row(entries), False)
                    self._add_square(value, (self._one, 0.5))

    def _add_square(self, column: int, cost: tuple[int, float]) -> None:
        self._curves.append(Curve("square", (square := self._add_column(True), column)))
        self._parts["cost"][square] = [cost]

    def _value_of(self, row: int, is_signed: bool) -> int:
        """A new column, which the row then defines."""
        self._rows[row][column := self._add_column(is_signed)] = [(self._one, -1.0)]
        self._parts["row_upper"][row] = self._parts["row_lower"][row]
        return column

    def _add_column(self, is_signed: bool) -> int:
        self._parts["cost"].append([])
        self._parts["lower"].append([] if is_signed else [(self._far, -1.0)])
        self._parts["upper"].append([(self._far, 1.0)])
        return len(self._parts["cost"]) - 1

    def _add_row(self, entries: dict[int, Terms]) -> int:
        """One that is at least 0."""
        self._rows.append(entries)
        self._parts["row_lower"].append([])
        self._parts["row_upper"].append([(self._far, 1.0)])
        return len(self._rows) - 1

    def result(self) -> Linearised:
        family, width, blocks = self._family, len(self._parts["cost"]), self._blocks
        entries = sorted((j, i, own) for i, row in enumerate(self._rows) for j, own in row.items())
        columns, rows = np.array([own[:2] for own in entries], np.int64).reshape(-1, 2).T
        structure = replace(
            family.structure,
            rows=len(self._rows),
            matrix=Pattern.of(rows, columns, width)[0],
            hessian=Pattern.of(rows[:0], rows[:0], width)[0],
            integer=np.pad(family.structure.integer, (0, width - family.structure.columns)),
            cones=(),
        )
        parts = self._parts | {"hessian": [], "matrix": [own[2] for own in entries]}
        sums = [terms for part in structure.spans for terms in parts[part]]
        triples = [(factor, new, old) for new, terms in enumerate(sums) for old, factor in terms]
        factors, new, old = map(np.array, zip(*triples, strict=True))
        linear = sparse(factors, new, old, len(sums), self._count)

        def extended(values: Floats) -> Floats:
            numbers = np.tile(np.r_[family.base, 0.0], (len(values), 1))
            numbers[:, family.positions] = values
            roots = (_factors(numbers[:, block]).reshape(len(values), -1) for block in blocks)
            return np.hstack([numbers[:, :-1], np.tile([1, np.inf], (len(values), 1)), *roots])

        varies = [np.isin(block, family.positions).any() for block in blocks]
        is_random = np.r_[
            np.isin(np.arange(self._far + 1), family.positions),
            np.repeat(np.array(varies, bool), [block.size for block in blocks]),
        ]
        positions = np.unique(new[is_random[old]])
        return Linearised(
            Family(
                structure,
                linear @ extended(family.values[:1])[0],
                family.scenarios,
                positions,
                (values := _mapping(linear[positions], extended))(family.values),
            ),
            self._curves,
            _convex(values, np.isin(positions, [own.columns[0] for own in self._curves])),
        )


def _mapping(linear: Any, extended: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    def values(table: Floats) -> Floats:
        size = 1 + (1 << 22) // linear.shape[1]
        parts = [(linear @ extended(table[k : k + size]).T).T for k in range(0, len(table), size)]
        return np.ascontiguousarray(np.vstack(parts))

    return values


def _convex(values: Callable[[Floats], Floats], is_square: Any) -> Callable[[Floats], Floats]:
    def checked(table: Floats) -> Floats:
        if ((found := values(table))[:, is_square] < 0).any():
            raise ModelError(_NOT_CONVEX)
        return found

    return checked


_NOT_CONVEX = "under this outcome the objective is not convex; keep the squares' weights positive"


def _factors(hessians: Floats) -> Floats:
    """For each of some dense matrices, an F with F.T @ F equal to it."""
    # A unit diagonal keeps small eigenvalues from being lost among variables of other scales.
    scales = np.sqrt(abs(np.diagonal(hessians, axis1=1, axis2=2)))[:, None]
    scales[scales == 0] = 1.0
    spectra, vectors = np.linalg.eigh(hessians / scales / scales.mT)
    if (spectra < -1e-7).any():
        raise ModelError(_NOT_CONVEX)
    return np.asarray(
        np.sqrt(np.where(spectra > 1e-13, spectra, 0))[..., None] * vectors.mT * scales
    )
