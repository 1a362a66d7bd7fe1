"""HiGHS, through highspy."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rph._backends.base import Claim
from rph._backends.deadline import Deadline
from rph._backends.parameters import NEGLIGIBLE_COST
from rph._program.flat import FlatProgram, sparse, symmetric
from rph._types import Floats, Ints, StopCheck

Status = Literal["optimal", "infeasible", "unbounded", "no_optimum", "limit", "failed"]
"""`no_optimum` is either of the two before it."""

_STATUSES: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "no_optimum",
    "kTimeLimit": "limit",
    "kSolutionLimit": "limit",
    "kInterrupt": "limit",
}


@dataclass(frozen=True, eq=False)
class HighsResult:
    status: Status
    message: str
    points: tuple[Floats, ...] = ()
    """Its last point, then the latest earlier incumbents if it was told to save them."""
    duals: Floats | None = None
    bound: float = -math.inf
    iterations: int = 0
    nodes: int = 0
    basis: list[int] | None = None
    """If asked for: HiGHS's status of each column, and then of each row."""


def run_highs(
    program: FlatProgram,
    options: Mapping[str, Any],
    stop: StopCheck,
    start: Floats | None = None,
    with_basis: bool = False,
    enough_at: float = math.inf,
    show: Callable[[Floats | None, float], object] | None = None,
) -> HighsResult:
    """From the monotonic time `enough_at`, a search ends as soon as it has a point and a bound.
    It may take seconds to notice a stop, so it calls `show` with those whenever they change."""
    import highspy

    incumbent: Floats | None = None

    def improve(event: Any) -> None:
        nonlocal incumbent
        incumbent = np.array(event.data_out.mip_solution)
        poll(event, may_stop=False)

    def poll(event: Any, may_stop: bool = True) -> None:
        if show and integral:
            show(incumbent, event.data_out.mip_dual_bound - _overlooked(program, incumbent))
        is_late = integral and time.monotonic() >= enough_at
        if may_stop and (stop() or (is_late and _has_both(event.data_out))):
            event.interrupt()

    highs: Any = highspy.Highs()
    # An older HiGHS refuses the options that it lacks. Only speed depends on those.
    for name, value in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
        highs.setOptionValue(name, value)
    if load(highs, program) == highspy.HighsStatus.kError:
        return HighsResult("failed", "HiGHS refused the program's numbers")
    integral = bool(program.integer.any())
    if start is not None and integral:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    hooks = [highs.cbMipInterrupt] if integral else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
    for hook in hooks:
        hook.subscribe(poll)
    if show and integral:
        hooks.append(highs.cbMipImprovingSolution)
        hooks[-1].subscribe(improve)
    # HiGHS keeps a pool of workers for each calling thread, and refuses another number of them.
    highspy.Highs.resetGlobalScheduler(True)
    highs.run()
    for hook in hooks:
        hook.clear()
    highspy.Highs.resetGlobalScheduler(True)

    code, solution, info = highs.getModelStatus(), highs.getSolution(), highs.getInfo()
    status, bound = _STATUSES.get(code.name, "failed"), -math.inf
    if status == "optimal" or (status == "limit" and integral):
        bound = info.mip_dual_bound if integral else info.objective_function_value
    points = [solution.col_value] if solution.value_valid else []
    points += [saved.col_value for saved in highs.getSavedMipSolutions()[-2:-6:-1]]
    bound -= _overlooked(program, np.array(points[0]) if points else None)
    has_duals = status == "optimal" and not integral and solution.dual_valid
    basis = highs.getBasis() if with_basis else None
    return HighsResult(
        status,
        f"HiGHS: {highs.modelStatusToString(code)}",
        tuple(map(np.array, points)),
        np.array(solution.row_dual) if has_duals else None,
        bound,
        max(info.simplex_iteration_count, 0),
        max(info.mip_node_count, 0),
        [int(code) for code in basis.col_status + basis.row_status]
        if basis and basis.valid
        else None,
    )


def _overlooked(program: FlatProgram, x: Floats | None) -> float:
    """What HiGHS's own bound is charged for the costs that it may have taken for zero: each over
    its variable's range, or without one over the variable's own size and 1 more."""
    small = np.flatnonzero((abs(program.cost) < NEGLIGIBLE_COST) & (program.cost != 0))
    cost, lower, upper = program.cost[small], program.lower[small], program.upper[small]
    at = np.clip(0.0, lower, upper) if x is None else x[small]
    room = np.where(cost > 0, at - lower, upper - at)
    return float(abs(cost) @ np.maximum(abs(at) + 1, np.where(np.isfinite(room), room, 0.0)))


def core_program(
    entries: tuple[Floats, Ints, Ints], cost: Floats, lower: Floats, upper: Floats
) -> FlatProgram:
    """A linear program as the core hands it over. The bounds are the columns', then the rows'."""
    n, none = len(cost), np.zeros(0, dtype=np.int64)
    matrix, hessian = sparse(*entries, len(lower) - n, n), symmetric(np.zeros(0), none, none, n)
    bounds = lower[n:], upper[n:], lower[:n], upper[:n]
    return FlatProgram(cost, 0.0, hessian, matrix, *bounds, np.zeros(n, dtype=bool))


def optimal_basis(
    entries: tuple[Floats, Ints, Ints], cost: Floats, lower: Floats, upper: Floats, stop: object
) -> list[int] | None:
    """For a scaled linear program on which the core's simplex method has failed. The core goes on
    from this basis, and checks the answer."""
    options = {
        "threads": 1,
        "solver": "simplex",
        "primal_feasibility_tolerance": 1e-9,
        "dual_feasibility_tolerance": 1e-9,
    }
    program = core_program(entries, cost, lower, upper)
    found = run_highs(program, options, lambda: bool(stop), with_basis=True)
    return found.basis if found.status == "optimal" else None


def call_highs(
    program: FlatProgram, tol: float, tight: bool, threads: int, deadline: Deadline
) -> Claim:
    options = {
        "threads": threads,
        "time_limit": deadline.remaining,
        "mip_rel_gap": tol * (0.5 if tight else 0.97),
        "mip_abs_gap": 0.0,
        "primal_feasibility_tolerance": 1e-10 if tight else 1e-7,
        "dual_feasibility_tolerance": 1e-10 if tight else 1e-7,
        "mip_feasibility_tolerance": 1e-9 if tight else 1e-6,
    }

    def show(x: Floats | None, bound: float) -> None:
        deadline.so_far = Claim("point", "HiGHS: still running", x, bound=bound)

    found = run_highs(program, options, deadline.has_passed, show=show)
    if found.status in ("infeasible", "unbounded", "no_optimum"):
        return Claim("infeasible" if found.status == "infeasible" else "ray", found.message)
    # A continuous program's bound must come from its duals, which can be checked.
    bound = found.bound if program.integer.any() else -math.inf
    return Claim("point", found.message, next(iter(found.points), None), found.duals, bound)


def _has_both(search: Any) -> bool:
    return math.isfinite(search.mip_primal_bound - search.mip_dual_bound)


def load(highs: Any, program: FlatProgram) -> Any:
    import highspy
    from scipy.sparse import tril

    matrix, hessian = program.matrix, program.hessian
    if hessian.nnz:
        hessian = tril(hessian, format="csc")
    return highs.passModel(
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
