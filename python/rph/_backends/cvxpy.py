"""Any solver that CVXPY can reach, given a compiled program as a CVXPY model again."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from rph._backends.base import Attempt, Task
from rph._backends.clarabel import effort
from rph._errors import ModelError
from rph._frontends.cvxpy.cones import cone_constraint, square_map
from rph._program.family import Cone
from rph._program.flat import FlatProgram
from rph._types import Floats

_ACCURACY = {"SCS": ("eps_abs", "eps_rel"), "PIQP": ("eps_abs", "eps_rel"), "PROXQP": ("eps_abs",)}
"""For solvers whose own tolerances are too loose for the method to converge."""


class Cvxpy:
    def __init__(self, name: str, program: FlatProgram, options: Mapping[str, Any]) -> None:
        self._name, self._program, self._options = name.upper(), program, dict(options)
        whole = (np.flatnonzero(program.integer),) if program.integer.any() else False
        self._x = x = cp.Variable(len(program.cost), integer=whole)
        self._cost_weight, self._linear = cp.Parameter(nonneg=True), cp.Parameter(x.size)
        self._diagonal = cp.Parameter(x.size, nonneg=True)
        self._rows = linear_constraints(program, x)
        self._cones = [cone_constraint(cone, entries) for cone, entries in cone_entries(program, x)]
        self._models: dict[bytes, Any] = {}

    def attempt(self, task: Task) -> Attempt:
        program = self._program
        self._cost_weight.value, self._diagonal.value = task.cost_weight, task.diagonal
        self._linear.value = task.cost_weight * program.cost + task.linear
        model = self._model(task.diagonal > 0)
        options = dict.fromkeys(_ACCURACY.get(self._name, ()), task.accuracy) | self._options
        work = 2 * effort(program)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                model.solve(solver=self._name, **options)
        except cp.SolverError:
            return Attempt("failed", f"{self._name} failed", work=work)
        except (TypeError, ValueError, KeyError, AttributeError) as error:
            if not self._options:
                raise
            message = f"{self._name} refuses oracle_options={self._options}: {error}"
            raise ModelError(message) from error
        message = f"{self._name}: {model.status}"
        if model.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return Attempt(model.status, message, work=work)
        if self._x.value is None:
            return Attempt("failed", message, work=work)
        outcome: Any = "solved" if model.status == cp.OPTIMAL else "failed"
        x = np.array(self._x.value)
        if not program.integer.any():
            return Attempt(outcome, message, x, self._duals(), work=work)
        # CVXPY has no common name for the bound of branch and bound.
        stats, gap = model.solver_stats.extra_stats, math.inf
        if self._name == "SCIP":
            gap = stats["model"].getPrimalbound() - stats["model"].getDualbound()
        elif self._name == "HIGHS":
            gap = stats.objective_function_value - stats.mip_dual_bound
        return Attempt(outcome, message, x, work=work, gap=gap)

    def _model(self, penalised: Any) -> Any:
        """The CVXPY problem, with squares only of the columns that have a proximal weight."""
        if (key := penalised.tobytes()) in self._models:
            return self._models[key]
        program, x, columns = self._program, self._x, np.flatnonzero(penalised)
        cost = self._linear @ x
        if program.hessian.nnz:
            used = np.flatnonzero(program.hessian.diagonal())
            hessian = program.hessian[used][:, used]
            cost += self._cost_weight * cp.quad_form(x[used], hessian / 2, assume_PSD=True)
        if len(columns):
            cost += self._diagonal[columns] @ cp.square(x[columns]) / 2
        constraints = [row[0] for row in self._rows] + self._cones + bound_constraints(program, x)
        model = cp.Problem(cp.Minimize(cost), constraints)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                model.get_problem_data(self._name, solver_opts=self._options)
        except cp.SolverError as error:
            term = " with the method's quadratic penalty" if len(columns) else ""
            raise ModelError(
                f'{self._name} cannot solve this model{term} ({error}); use oracle="auto"'
            ) from None
        return self._models.setdefault(key, model)

    def _duals(self) -> Floats | None:
        program = self._program
        duals, start = np.zeros(len(program.row_lower)), program.linear_rows
        for constraint, rows, sign in self._rows:
            if constraint.dual_value is None:
                return None
            duals[rows] += sign * constraint.dual_value
        for cone, constraint in zip(program.cones, self._cones, strict=True):
            parts = [variable.value for variable in constraint.dual_variables]
            if any(part is None for part in parts):
                return None
            dual = np.concatenate([np.ravel(part) for part in parts])
            duals[start : start + cone.rows] = (
                square_map(cone).T @ dual if cone.kind == "psd" else dual
            )
            start += cone.rows
        return duals


def linear_constraints(program: FlatProgram, x: Any) -> list[tuple[Any, Any, float]]:
    """CVXPY constraints, each with its row numbers and the sign that gives the rows' duals."""
    count = program.linear_rows
    lower, upper, matrix = program.row_lower[:count], program.row_upper[:count], program.matrix
    found = []
    if len(rows := np.flatnonzero(lower == upper)):
        found.append((matrix[rows] @ x == lower[rows], rows, -1.0))
    if len(rows := np.flatnonzero((lower != upper) & np.isfinite(lower))):
        found.append((matrix[rows] @ x >= lower[rows], rows, 1.0))
    if len(rows := np.flatnonzero((lower != upper) & np.isfinite(upper))):
        found.append((matrix[rows] @ x <= upper[rows], rows, -1.0))
    return found


def bound_constraints(program: FlatProgram, x: Any) -> list[Any]:
    sides = ((1, program.lower), (-1, program.upper))
    return [
        sign * x[columns] >= sign * side[columns]
        for sign, side in sides
        if len(columns := np.flatnonzero(np.isfinite(side)))
    ]


def cone_entries(program: FlatProgram, x: Any) -> list[tuple[Cone, Any]]:
    found, start = [], program.linear_rows
    for cone in program.cones:
        rows = slice(start, start := start + cone.rows)
        found.append((cone, program.matrix[rows] @ x - program.row_lower[rows]))
    return found
