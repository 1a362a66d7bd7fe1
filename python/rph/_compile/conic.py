"""A CVXPY problem as coefficients that are affine in its parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from rph._arrays import Bools, Floats, Ints
from rph._model.program import Cone


class Row(IntEnum):
    """What a row's affine expression is. Constraints keep this order in a structure."""

    ZERO = 0
    NONNEG = 1
    NONPOS = 2
    CONE = 3
    OBJECTIVE = 4
    UNUSED = 5


class Entries(NamedTuple):
    """Terms `value * parameters[slot]` of a matrix; the last slot holds the number 1."""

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

    def where(self, keep: Bools) -> Entries:
        return Entries(self.row[keep], self.column[keep], self.slot[keep], self.value[keep])

    def joined(self, other: Entries) -> Entries:
        return Entries._make(np.concatenate(pair) for pair in zip(self, other, strict=True))


class Input(NamedTuple):
    """A parameter, and the entries of its value (in C order) that fill the slots from `start`."""

    parameter: Any
    start: int
    entries: Ints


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
    columns_of: Callable[[Any], Ints]
    """A listed variable's columns, in its shape; -1 where an entry is zero by its attributes."""
    cones: tuple[Cone, ...] = ()
    inputs: list[Input] = field(default_factory=list)

    @property
    def one(self) -> int:
        """The slot that holds the number 1."""
        return sum(len(item.entries) for item in self.inputs)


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
        if len(variable.integer_idx):
            integer[tuple(variable.integer_idx)] = True
        if len(variable.boolean_idx):
            index = tuple(variable.boolean_idx)
            integer[index] = True
            lower[index], upper[index] = np.maximum(lower[index], 0), np.minimum(upper[index], 1)
        start = span.stop
    return lowers, uppers, integers


def has_plain_bounds(variable: Any) -> bool:
    """Whether its bounds, if any, are numbers that apply to columns as they are."""
    return variable.bounds is None or (
        not variable._has_dim_reducing_attr
        and all(isinstance(bound, np.ndarray) or np.isscalar(bound) for bound in variable.bounds)
    )
