"""The calls to HiGHS and Clarabel. Nothing that they return is trusted yet."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rph._arrays import Floats
from rph._direct.watch import Watch
from rph._model.flat import FlatProgram
from rph._model.program import Cone


@dataclass(frozen=True, eq=False)
class Claim:
    """What a solver says."""

    verdict: Literal["point", "infeasible", "ray"]
    """A ray comes with `x`, and infeasibility with `duals`, where they need checking."""
    words: str
    x: Floats | None = None
    duals: Floats | None = None
    """One a row, positive where the lower side binds."""
    bound: float = -math.inf
    """From branch and bound."""
    debt: float = 0.0
    """What the point's remaining infeasibility is worth, priced at the multipliers."""
    converged: bool = True
    """False for the last iterate of an interior-point method that gave up."""


def call_highs(program: FlatProgram, tol: float, tight: bool, threads: int, watch: Watch) -> Claim:
    import highspy
    from scipy.sparse import tril

    highs: Any = highspy.Highs()
    integral = bool(program.integer.any())
    options = {
        "output_flag": False,
        "threads": threads,
        "time_limit": watch.remaining,
        "mip_rel_gap": tol / 2,
        "mip_abs_gap": 0.0,
        "small_matrix_value": 1e-12,
        "primal_feasibility_tolerance": 1e-10 if tight else 1e-7,
        "dual_feasibility_tolerance": 1e-10 if tight else 1e-7,
        "mip_feasibility_tolerance": 1e-9 if tight else 1e-6,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    matrix, hessian = program.matrix, tril(program.hessian, format="csc")
    loaded = highs.passModel(
        *(matrix.shape[1], matrix.shape[0], matrix.nnz, hessian.nnz),
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.HessianFormat.kTriangular),
        int(highspy.ObjSense.kMinimize),
        *(program.constant, program.cost, program.lower, program.upper),
        *(program.row_lower, program.row_upper),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        *(hessian.indptr.astype(np.int32), hessian.indices.astype(np.int32), hessian.data),
        program.integer.astype(np.int32),
    )
    if loaded == highspy.HighsStatus.kError:
        return Claim("point", "HiGHS refused the program's numbers")

    def poll(event: Any) -> None:
        if watch.stopped:
            event.interrupt()

    for hook in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        hook.subscribe(poll)
    highs.run()
    # HiGHS keeps a pool of workers for each calling thread until it is told otherwise.
    highspy.Highs.resetGlobalScheduler(True)

    status, kinds = highs.getModelStatus(), highspy.HighsModelStatus
    words = f"HiGHS: {highs.modelStatusToString(status)}"
    if status == kinds.kInfeasible:
        return Claim("infeasible", words)
    if status in (kinds.kUnbounded, kinds.kUnboundedOrInfeasible):
        return Claim("ray", words)
    solution = highs.getSolution()
    x = np.array(solution.col_value) if solution.value_valid else None
    if integral:
        searched = status in (kinds.kOptimal, kinds.kTimeLimit, kinds.kInterrupt)
        return Claim(
            "point", words, x, bound=highs.getInfo().mip_dual_bound if searched else -np.inf
        )
    solved = status == kinds.kOptimal and solution.dual_valid
    return Claim("point", words, x, np.array(solution.row_dual) if solved else None)


def call_clarabel(
    program: FlatProgram, tol: float, tight: bool, threads: int, watch: Watch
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
    settings.max_iter = 500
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
    solver.set_termination_callback(lambda _: watch.stopped is not None)
    try:
        solution = solver.solve()
    except BaseException as error:
        # Clarabel panics when a semidefinite iterate overflows. The class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return Claim("point", f"Clarabel failed: {error}")

    status = str(solution.status)
    words = f"Clarabel: {status}"
    x, z = np.array(solution.x), np.array(solution.z)
    signed = z * np.r_[-np.ones(len(upward)), np.ones(len(downward))]
    duals = np.bincount(np.r_[upward, downward], signed, len(lower))[:rows].astype(float)
    if status.endswith("PrimalInfeasible"):
        return Claim("infeasible", words, duals=duals)
    if status.endswith("DualInfeasible"):
        return Claim("ray", words, x)
    with np.errstate(over="ignore", invalid="ignore"):
        debt = float(abs(z) @ abs(offsets - matrix @ x - np.array(solution.s)))
    debt = debt if math.isfinite(debt) else math.inf
    return Claim("point", words, x, duals, debt=debt, converged=status.endswith("Solved"))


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
