"""One linear or mixed-integer solve by HiGHS on one thread, with its points checked."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from rph._arrays import Floats
from rph._direct.checks import has_free_descent, is_feasible
from rph._model.flat import FlatProgram
from rph._model.scaling import Scaling, power_of_two

Halt = Callable[[], bool]
Outcome = Literal["solved", "infeasible", "unbounded", "failed"]

_SOUND_UNITS = (2.0**-6, 2.0**10)
_COST_RANGE = 2.0**26

# HiGHS's defaults suit one hard program. On many small ones these steps cost more than they save.
_LEAN = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 10,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_root_presolve_only": True,
    "mip_lp_age_limit": 2,
}
_LEAN_NODES = 20_000
"""A program that needs more nodes than this is a hard one after all."""


@dataclass(frozen=True, eq=False)
class Effort:
    """When a search may end, and how exact its points must be."""

    relative: float = 0.0
    absolute: float = 0.0
    nodes: int | None = None
    any_point: bool = False
    slack: float = 1e-6
    """How far a row may be off. A value that later solves hold fixed needs less than they do."""


@dataclass(frozen=True, eq=False)
class Found:
    """`unbounded` says that the relaxation has a ray; it may yet have no integral point."""

    outcome: Outcome
    points: tuple[Floats, ...] = ()
    """Feasible and exactly integral, the best first. There is one at least if it is `solved`."""
    bound: float = -math.inf
    work: float = 0.0
    seen: tuple[Floats, ...] = ()
    """Feasible points that were met on the way, and do not answer the question."""
    ray: Floats | None = None


def minimise(
    program: FlatProgram, units: Scaling, effort: Effort, halt: Halt, start: Floats | None = None
) -> Found:
    """The bounds of integer columns must be whole numbers."""
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return Found("infeasible", bound=math.inf)
    if has_free_descent(program):
        return Found("unbounded")
    limit = {} if effort.nodes is None else {"mip_max_nodes": effort.nodes}
    attempts: list[dict[str, Any]] = [
        {**_LEAN, "mip_max_nodes": effort.nodes or _LEAN_NODES, **_within(effort.slack)},
        {**limit, **_within(1e-9)},
        {**limit, **_within(1e-9), "presolve": "off"},
    ]
    work, best = 0.0, Found("failed")
    for options in attempts:
        if halt():
            break
        found, settled = _attempt(program, units, effort, halt, start, options)
        work += found.work
        if found.points or not best.points:
            best = found
        if settled:
            break
        start = found.points[0] if found.points else start
    return replace(best, work=work)


def whole(program: FlatProgram, units: Scaling, x: Floats) -> Floats | None:
    """The point with its integers rounded, if it is then feasible."""
    x = np.clip(np.where(program.integer, np.round(x), x), program.lower, program.upper) + 0.0
    return x if np.isfinite(x).all() and is_feasible(program, x, units) else None


def _attempt(
    program: FlatProgram,
    units: Scaling,
    effort: Effort,
    halt: Halt,
    start: Floats | None,
    options: dict[str, Any],
) -> tuple[Found, bool]:
    """Also says whether another attempt would be pointless."""
    import highspy

    scaled, columns, price = _scaled(program, units)
    integral = bool(program.integer.any())
    highs: Any = highspy.Highs()
    common = {
        "output_flag": False,
        "threads": 1,
        "small_matrix_value": 1e-12,
        "mip_rel_gap": effort.relative,
        "mip_abs_gap": effort.absolute / price,
        "mip_improving_solution_save": True,
    }
    if effort.any_point:
        common["mip_max_improving_sols"] = 1
    # An option that an older HiGHS lacks is refused, and only speed depends on those.
    for name, value in (common | options).items():
        highs.setOptionValue(name, value)
    matrix = scaled.matrix
    loaded = highs.passModel(
        *(matrix.shape[1], matrix.shape[0], matrix.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)),
        *(scaled.constant / price, scaled.cost / price, scaled.lower, scaled.upper),
        *(scaled.row_lower, scaled.row_upper),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        program.integer.astype(np.int32),
    )
    if loaded == highspy.HighsStatus.kError:
        return Found("failed"), True
    if start is not None and integral:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start / columns)
    hook = highs.cbMipInterrupt if integral else highs.cbSimplexInterrupt
    hook.subscribe(lambda event: event.interrupt() if halt() else None)
    highs.run()
    hook.clear()

    status, kinds, info = highs.getModelStatus(), highspy.HighsModelStatus, highs.getInfo()
    steps = max(info.simplex_iteration_count, 0) + 10 * max(info.mip_node_count, 0)
    work = (1e6 + 500 * matrix.nnz) * (3 if integral else 1) + steps * (3e4 + 10 * matrix.nnz)
    if status == kinds.kInfeasible:
        # Presolve has been known to call an unbounded program infeasible.
        doubtful = "presolve" not in options and _may_be_unbounded(program)
        return Found("infeasible", bound=math.inf, work=work), not doubtful
    if status in (kinds.kUnbounded, kinds.kUnboundedOrInfeasible):
        return Found("unbounded", work=work), status == kinds.kUnbounded or "presolve" in options
    solution, optimal = highs.getSolution(), status == kinds.kOptimal
    limited = status in (kinds.kSolutionLimit, kinds.kInterrupt)
    bound = -math.inf
    if optimal or (limited and integral):
        bound = price * (info.mip_dual_bound if integral else info.objective_function_value)
    vectors = [solution.col_value] if solution.value_valid else []
    if integral:
        vectors += [saved.col_value for saved in highs.getSavedMipSolutions()[-2:-6:-1]]
    checked = [whole(program, units, columns * vector) for vector in vectors]
    points = tuple(x for x in checked if x is not None)
    sound = bool(checked) and checked[0] is not None
    if points:
        bound = min(bound, program.value(points[0]))
    settled = (optimal and sound) or (limited and effort.nodes is not None)
    return Found("solved" if points else "failed", points, bound, work), settled


def _within(slack: float) -> dict[str, float]:
    return {"mip_feasibility_tolerance": slack, "primal_feasibility_tolerance": min(slack, 1e-7)}


def _may_be_unbounded(program: FlatProgram) -> bool:
    ends = np.where(program.cost > 0, program.lower, program.upper)
    return bool(np.isinf(ends[program.cost != 0]).any())


def _scaled(program: FlatProgram, units: Scaling) -> tuple[FlatProgram, Floats, float]:
    """The program in sound units, those of its columns, and one that its cost is yet to get."""
    every, columns = np.concatenate([units.rows, units.columns]), np.ones(len(program.cost))
    if every.min() < _SOUND_UNITS[0] or every.max() > _SOUND_UNITS[1]:
        program, columns = replace(units, objective=1.0).apply(program), units.columns
    terms = np.sort(abs(program.cost[program.cost != 0]))
    if not len(terms):
        return program, columns, 1.0
    # Tolerances are absolute, so a low unit keeps the small costs in sight beside large penalties.
    return program, columns, power_of_two(max(terms[0], terms[-1] / _COST_RANGE))
