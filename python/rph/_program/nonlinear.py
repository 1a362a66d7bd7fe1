"""A smooth program as functions and their sparse derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rph._program.flat import FlatProgram
from rph._types import Floats, Ints


class Functions(Protocol):
    """cyipopt's callbacks. A derivative holds only after its function was called at that point."""

    def objective(self, x: Floats) -> float: ...
    def gradient(self, x: Floats) -> Floats: ...
    def constraints(self, x: Floats) -> Floats: ...
    def jacobian(self, x: Floats) -> Floats: ...
    def jacobianstructure(self) -> tuple[Ints, Ints]: ...
    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats: ...
    def hessianstructure(self) -> tuple[Ints, Ints]: ...


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Minimise objective(x) with constraints(x) and x between their bounds."""

    functions: Functions
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    guess: Floats

    @classmethod
    def of(cls, program: FlatProgram) -> Nonlinear:
        """For a program without cones."""
        guess = np.clip(0, program.lower, program.upper)
        sides = (program.lower, program.upper, program.row_lower, program.row_upper)
        return cls(_Quadratic(program), *sides, guess)

    def cost(self, x: Floats) -> tuple[float, float]:
        """The objective, and the size of its terms."""
        value = float(self.functions.objective(x))
        terms = np.nan_to_num(abs(self.functions.gradient(x)), posinf=0) @ abs(x)
        return value, max(float(terms), abs(value))

    def excess(self, x: Floats) -> tuple[Floats, Floats]:
        """How far each row lies outside its bounds, and how far is mere rounding."""
        functions = self.functions
        values, (rows, columns) = functions.constraints(x), functions.jacobianstructure()
        slopes = np.nan_to_num(abs(functions.jacobian(x)), posinf=0)
        terms = np.bincount(rows, slopes * abs(x[columns]), len(values))
        outside = np.maximum(self.row_lower - values, values - self.row_upper)
        return np.where(np.isnan(values), np.inf, outside), 1e-7 * terms + 1e-8


class _Quadratic:
    def __init__(self, program: FlatProgram) -> None:
        from scipy.sparse import tril

        self._program = program
        self._matrix, self._hessian = program.matrix.tocoo(), tril(program.hessian, format="coo")

    def objective(self, x: Floats) -> float:
        return self._program.value(x)

    def gradient(self, x: Floats) -> Floats:
        return np.asarray(self._program.cost + self._program.hessian @ x)

    def constraints(self, x: Floats) -> Floats:
        return np.asarray(self._program.matrix @ x)

    def jacobian(self, x: Floats) -> Floats:
        return np.asarray(self._matrix.data)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._matrix.row, self._matrix.col

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        return np.asarray(factor * self._hessian.data)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian.row, self._hessian.col
