"""OSQP, which keeps its factor while the penalty stays and starts from the last answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import osqp
from scipy.sparse import csc_matrix, eye_array, triu, vstack

from rph._backends.base import Attempt, Task
from rph._errors import ModelError
from rph._program.family import Pattern
from rph._program.flat import FlatProgram

_BURST = 2_000
"""The iterations between checks of whether to stop."""


class Osqp:
    def __init__(self, program: FlatProgram, options: Mapping[str, Any]) -> None:
        if program.cones:
            raise ModelError(
                "OSQP takes only linear constraints and a quadratic objective; use "
                'oracle="auto" for this model'
            )
        self._program, self._options = program, dict(options)
        self._most = self._options.pop("max_iter", 20_000)
        # Each burst must go on from the last, so OSQP itself always starts warm.
        self._is_warm = self._options.pop("warm_starting", True)
        size, upper = len(program.cost), triu(program.hessian).tocoo()
        # The pattern cannot change later, so it has room for any diagonal.
        every = np.arange(size)
        pattern, places = Pattern.of(np.r_[upper.row, every], np.r_[upper.col, every], size)
        self._curvature = np.bincount(places, np.r_[upper.data, np.zeros(size)])
        self._diagonal, self._values = places[upper.nnz :], self._curvature.astype(float)
        self._values[self._diagonal] += 1
        bounded = np.flatnonzero(np.isfinite(program.lower) | np.isfinite(program.upper))
        matrix = csc_matrix(vstack([program.matrix, eye_array(size, format="csr")[bounded]]))
        matrix.indices, matrix.indptr = (
            a.astype(np.int32) for a in (matrix.indices, matrix.indptr)
        )
        self._entries = matrix.nnz + len(self._values)
        self._cold = np.zeros(size), np.zeros(matrix.shape[0])
        self._solver = osqp.OSQP()
        settings = {"verbose": False, "eps_prim_inf": 1e-8, "eps_dual_inf": 1e-8}
        try:
            self._solver.setup(
                csc_matrix((self._values, pattern.indices, pattern.indptr), (size, size)),
                program.cost,
                matrix,
                np.r_[program.row_lower, program.lower[bounded]],
                np.r_[program.row_upper, program.upper[bounded]],
                **settings | self._options | {"max_iter": min(self._most, _BURST)},
            )
        except (TypeError, ValueError, osqp.OSQPException) as error:
            raise ModelError(f"OSQP refuses oracle_options={dict(options)}: {error}") from None

    def attempt(self, task: Task) -> Attempt:
        solver, values = self._solver, task.cost_weight * self._curvature
        values[self._diagonal] += task.diagonal
        if not np.array_equal(values, self._values):
            solver.update(Px=values)
            self._values = values
        solver.update(q=task.cost_weight * self._program.cost + task.linear)
        accuracy = {name: self._options.get(name, task.accuracy) for name in ("eps_abs", "eps_rel")}
        solver.update_settings(**accuracy)
        if not self._is_warm:
            solver.warm_start(*self._cold)
        elif task.start is not None:
            solver.warm_start(*task.start)
        iterations, kinds = 0, osqp.SolverStatus
        while True:
            answer = solver.solve(raise_error=False)
            status, iterations = answer.info.status_val, iterations + answer.info.iter
            if status == kinds.OSQP_SIGINT:
                raise KeyboardInterrupt
            unfinished = status in (kinds.OSQP_MAX_ITER_REACHED, kinds.OSQP_SOLVED_INACCURATE)
            if not unfinished or iterations >= self._most or task.stop():
                break
        message, work = f"OSQP: {answer.info.status}", 1e5 + 10.0 * iterations * self._entries
        if status == kinds.OSQP_PRIMAL_INFEASIBLE:
            return Attempt("infeasible", message, work=work)
        if status == kinds.OSQP_DUAL_INFEASIBLE:
            return Attempt("unbounded", message, work=work)
        x, y = np.array(answer.x), np.array(answer.y)
        duals = -y[: len(self._program.row_lower)]
        if status == kinds.OSQP_SOLVED:
            return Attempt("solved", message, x, duals, (x, y), work)
        return Attempt("failed", message, x, duals, (x, y) if unfinished else None, work)
