"""Clarabel's Python package, which unlike the native oracle has semidefinite cones."""

import math
from typing import Any

import numpy as np

from rph._backends.base import Attempt, Claim, Task
from rph._backends.deadline import Deadline
from rph._program.family import Cone
from rph._program.flat import FlatProgram


class Clarabel:
    def __init__(self, program: FlatProgram) -> None:
        self._program = program

    def attempt(self, task: Task) -> Attempt:
        program = self._program.with_terms(task.cost_weight, task.linear, task.diagonal)
        claim = call_clarabel(program, task.accuracy, False, 1, Deadline(stop=task.stop))
        outcome: Any = "solved" if claim.message.endswith("Solved") else "failed"
        return Attempt(outcome, claim.message, claim.x, work=effort(program))


def effort(program: FlatProgram) -> float:
    """Roughly the work of an interior-point solve from Python, in arithmetic operations."""
    return 2e6 + 3e3 * float(program.matrix.nnz + len(program.cost))


def call_clarabel(
    program: FlatProgram,
    tol: float,
    tight: bool,
    threads: int,
    deadline: Deadline,
    steps: int = 500,
) -> Claim:
    import clarabel
    from scipy.sparse import eye_array, triu, vstack

    # Clarabel wants b - A x in a cone: equalities, then upper sides, lower sides and the cones.
    rows, linear = len(program.row_lower), program.linear_rows
    stacked = vstack([program.matrix, eye_array(len(program.cost))], format="csr")
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    ranged = lower != upper
    equal = np.flatnonzero(~ranged)
    ranged[linear:rows] = False
    below = np.flatnonzero(ranged & np.isfinite(upper))
    above = np.flatnonzero(ranged & np.isfinite(lower))
    upward, downward = np.r_[equal, below], np.r_[above, np.arange(linear, rows)]
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = threads
    settings.max_iter = steps
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-15 if tight else min(1e-10, tol / 100)
    settings.tol_feas = 1e-13 if tight else 1e-9
    settings.tol_infeas_abs = settings.tol_infeas_rel = 1e-12 if tight else 1e-10
    if tight:
        settings.static_regularization_constant = 1e-11
    matrix = vstack([stacked[upward], -stacked[downward]], format="csc")
    offsets = np.r_[upper[upward], -lower[downward]]
    # With no objective, or no right-hand side, the question is only whether there is a point, or
    # a ray. A certificate is then refined for as long as it improves, so as to pass the checks.
    if not program.hessian.nnz and not (program.cost.any() and offsets.any()):
        settings.tol_infeas_rel = 1e-18
    cones += [_clarabel_cone(cone) for cone in program.cones]
    hessian = triu(program.hessian, format="csc")
    solver = clarabel.DefaultSolver(hessian, program.cost, matrix, offsets, cones, settings)
    solver.set_termination_callback(lambda _: deadline.has_passed())
    try:
        solution = solver.solve()
    except BaseException as error:
        # Clarabel panics when a semidefinite iterate overflows. The class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return Claim("point", f"Clarabel failed: {error}")

    status = str(solution.status)
    message = f"Clarabel: {status}"
    x, z = np.array(solution.x), np.array(solution.z)
    signed = z * np.r_[-np.ones(len(upward)), np.ones(len(downward))]
    duals = np.bincount(np.r_[upward, downward], signed, len(lower))[:rows].astype(float)
    if status.endswith("PrimalInfeasible"):
        return Claim("infeasible", message, duals=duals)
    if status.endswith("DualInfeasible"):
        return Claim("ray", message, x)
    with np.errstate(over="ignore", invalid="ignore"):
        hidden = float(abs(z) @ abs(offsets - matrix @ x - np.array(solution.s)))
    hidden = hidden if math.isfinite(hidden) else math.inf
    return Claim(
        "point", message, x, duals, infeasibility_cost=hidden, converged=status.endswith("Solved")
    )


def _clarabel_cone(cone: Cone) -> Any:
    import clarabel

    match cone.kind:
        case "soc":
            return clarabel.SecondOrderConeT(cone.rows)
        case "exp":
            return clarabel.ExponentialConeT()
        case "pow":
            return clarabel.PowerConeT(cone.exponent)
        case "psd":
            return clarabel.PSDTriangleConeT(math.isqrt(2 * cone.rows))
