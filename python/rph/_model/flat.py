"""One program as sparse matrices: a single scenario, or a whole extensive form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rph._arrays import Bools, Floats, Ints
from rph._model.program import Cone, Structure


@dataclass(frozen=True, eq=False)
class FlatProgram:
    """The program that `Structure` describes, with its numbers in place."""

    cost: Floats
    constant: float
    hessian: Any
    """A SciPy CSR array with both triangles and no stored zeros."""
    matrix: Any
    """A SciPy CSR array with no stored zeros."""
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    cones: tuple[Cone, ...] = ()

    @classmethod
    def of(cls, structure: Structure, numbers: Floats) -> FlatProgram:
        part = {name: numbers[span] for name, span in structure.spans.items()}
        columns = structure.columns
        return cls(
            cost=part["cost"],
            constant=float(part["constant"][0]),
            hessian=symmetric(part["hessian"], *structure.hessian.coordinates(), columns),
            matrix=sparse(part["matrix"], *structure.matrix.coordinates(), structure.rows, columns),
            row_lower=part["row_lower"],
            row_upper=part["row_upper"],
            lower=part["lower"],
            upper=part["upper"],
            integer=structure.integer,
            cones=structure.cones,
        )

    @property
    def linear_rows(self) -> int:
        return len(self.row_lower) - sum(cone.rows for cone in self.cones)

    @property
    def is_linear(self) -> bool:
        return not self.cones and self.hessian.nnz == 0

    def value(self, x: Floats) -> float:
        return float(self.cost @ x + x @ (self.hessian @ x) / 2 + self.constant)

    def terms(self, x: Floats) -> float:
        """The size of the objective's terms, against which a value counts as zero."""
        return float(abs(self.cost) @ abs(x) + x @ (self.hessian @ x) / 2 + abs(self.constant))

    def without_objective(self) -> FlatProgram:
        empty = type(self.hessian)(self.hessian.shape)
        return replace(self, cost=np.zeros_like(self.cost), constant=0.0, hessian=empty)

    def with_rows(self, keep: Bools) -> FlatProgram:
        """Only these rows, which must include all those of the cones."""
        return replace(
            self,
            matrix=self.matrix[np.flatnonzero(keep)],
            row_lower=self.row_lower[keep],
            row_upper=self.row_upper[keep],
        )


def sparse(values: Floats, rows: Ints, columns: Ints, height: int, width: int) -> Any:
    """A CSR array with sorted columns, repeats summed and zeros dropped."""
    from scipy.sparse import csr_array

    matrix = csr_array((values, (rows, columns)), shape=(height, width))
    matrix.eliminate_zeros()
    return matrix


def symmetric(values: Floats, rows: Ints, columns: Ints, size: int) -> Any:
    """The whole matrix, from each off-diagonal pair given once."""
    off = rows != columns
    return sparse(
        np.r_[values, values[off]], np.r_[rows, columns[off]], np.r_[columns, rows[off]], size, size
    )
