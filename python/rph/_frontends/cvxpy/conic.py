"""A CVXPY problem as coefficients that are affine in its parameters."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from rph._frontends.cvxpy.integrality import marked
from rph._program.family import Cone
from rph._program.flat import sparse
from rph._types import Bools, Floats, Ints


class Row(IntEnum):
    """What a row's affine expression is. Constraints keep this order in a structure."""

    ZERO = 0
    NONNEG = 1
    NONPOS = 2
    CONE = 3
    OBJECTIVE = 4
    UNUSED = 5


class Entries(NamedTuple):
    """The terms `value * parameters[slot]` of a matrix. The last slot holds the number 1."""

    row: Ints
    column: Ints
    slot: Ints
    value: Floats

    @classmethod
    def of(cls, tensor: Any, height: int, first_row: int = 0) -> Entries:
        """From one of CVXPY's tensors, whose rows run over a matrix in Fortran order."""
        if tensor is None or height == 0:
            return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        entries = tensor.tocoo()
        column, row = np.divmod(entries.row.astype(np.int64), height)
        whole = cls(row + first_row, column, entries.col.astype(np.int64), entries.data)
        return whole.where(entries.data != 0)

    def where(self, keep: Bools | Ints | slice) -> Entries:
        return Entries(self.row[keep], self.column[keep], self.slot[keep], self.value[keep])

    def joined(self, other: Entries) -> Entries:
        return Entries._make(np.concatenate(pair) for pair in zip(self, other, strict=True))


class Input(NamedTuple):
    """A parameter, whose entries fill the slots from `start` in Fortran order."""

    parameter: Any
    start: int

    @property
    def entries(self) -> Ints:
        """Each slot's place in the flattened value (C order)."""
        return np.arange(self.parameter.size).reshape(self.parameter.shape).ravel(order="F")


class Columns(NamedTuple):
    """A variable's columns, in its shape; -1 where an entry is zero by its attributes."""

    real: Ints
    imaginary: Ints | None = None
    signs: Floats | float = 1.0
    """Of the imaginary parts, since a Hermitian matrix has one column for each opposite pair."""

    def values(self, x: Floats) -> Any:
        """The variable's value in a solution."""

        def picked(columns: Ints) -> Floats:
            return np.where(columns >= 0, x[columns], 0.0)

        if self.imaginary is None:
            return picked(self.real)
        return picked(self.real) + 1j * picked(self.imaginary) * self.signs

    def matrix(self, width: int) -> Any:
        """It takes a solution to the variable's flattened value (C order)."""

        def picking(columns: Ints, factors: Any) -> Any:
            rows = np.flatnonzero(columns >= 0)
            values = np.broadcast_to(factors, columns.shape).ravel()[rows]
            return sparse(values, rows, columns.ravel()[rows], columns.size, width)

        if self.imaginary is None:
            return picking(self.real, 1.0)
        return picking(self.real, 1.0) + 1j * picking(self.imaginary, self.signs)


@dataclass(frozen=True, eq=False)
class Conic:
    """Rows are affine in the columns; the column after the last holds their constant terms."""

    kinds: Ints
    entries: Entries
    hessian: Entries
    """Both triangles."""
    lower: Floats
    upper: Floats
    integer: Bools
    columns: dict[int, Columns]
    """Of the model's own variables, by id."""
    cones: tuple[Cone, ...] = ()
    inputs: list[Input] = field(default_factory=list)
    origins: Ints = field(default_factory=lambda: np.zeros((0, 3), dtype=np.int64))
    """As in `Structure`, with these rows' numbers."""

    @property
    def one(self) -> int:
        """The slot that holds the number 1."""
        return sum(item.parameter.size for item in self.inputs)


def column_attributes(variables: list[Any]) -> tuple[Floats, Floats, Bools]:
    """The bounds and integrality of variables laid end to end, each in Fortran order."""
    size = sum(variable.size for variable in variables)
    lowers, uppers, integers = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size, bool)
    start = 0
    for variable in variables:
        span, shape = slice(start, start + variable.size), variable.shape or (1,)
        lower, upper, integer = (
            array[span].reshape(shape, order="F") for array in (lowers, uppers, integers)
        )
        if variable.bounds is not None:
            lower[...], upper[...] = variable.bounds
        if variable.is_nonneg():
            np.maximum(lower, 0, out=lower)
        if variable.is_nonpos():
            np.minimum(upper, 0, out=upper)
        if variable.attributes["integer"]:
            integer |= marked(variable, "integer")
        if variable.attributes["boolean"]:
            index = marked(variable, "boolean")
            integer |= index
            lower[index], upper[index] = np.maximum(lower[index], 0), np.minimum(upper[index], 1)
        start = span.stop
    return lowers, uppers, integers
