"""One linear or mixed-integer solve on one thread, with its points checked.

The core's branch and bound tries first, and HiGHS takes over where that does not end soon.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rph import _core
from rph._backends.base import Outcome
from rph._backends.big_m import rounding_of_big_ms
from rph._backends.checks import has_free_descent, is_feasible, repair_cost
from rph._backends.highs import core_program, optimal_basis, run_highs
from rph._backends.parameters import (
    CALL_WORK,
    NATIVE_ENTRIES,
    POINT_TOL,
    SMALL_MIP_NODES,
    SMALL_MIP_OPTIONS,
)
from rph._program.cone_scaling import balanced
from rph._program.flat import FlatProgram
from rph._program.scaling import MAX_COST, Scaling, power_of_two
from rph._types import Floats, Ints, StopCheck


@dataclass(frozen=True, eq=False)
class MipLimits:
    """When a search may end, and how exact its points must be."""

    relative: float = 0.0
    absolute: float = 0.0
    nodes: int | None = None
    seconds: float = math.inf
    """This limit counts only once there is a point and a finite bound."""
    slack: float = 1e-6
    """The feasibility tolerance. It must be tighter for values that later solves will fix."""


@dataclass(frozen=True, eq=False)
class MipResult:
    """`unbounded` says that the relaxation has a ray; it may yet have no integral point."""

    outcome: Outcome
    points: tuple[Floats, ...] = ()
    """Feasible and exactly integral, the best first. There is one at least if it is `solved`."""
    bound: float = -math.inf
    work: float = 0.0
    seen: tuple[Floats, ...] = ()
    """Other feasible points, found while proving a ray."""
    ray: Floats | None = None


def solve_mip(
    program: FlatProgram,
    scales: Scaling,
    limits: MipLimits,
    stop: StopCheck,
    start: Floats | None = None,
) -> MipResult:
    """The program must be normalised. `start` is a feasible point to begin from."""
    if program.has_crossed_bounds:
        return MipResult("infeasible", bound=math.inf)
    if has_free_descent(program):
        return MipResult("unbounded")
    if stop():
        return MipResult("failed")
    enough_at, own = time.monotonic() + limits.seconds, MipResult("failed")
    if program.matrix.nnz <= NATIVE_ENTRIES:
        own, is_final = _search(program, scales, limits, start)
        if is_final:
            return own
    start = own.points[0] if own.points else start
    return _joined(program, own, _by_highs(program, scales, limits, stop, start, enough_at))


def integer_optimum(
    arrays: tuple[tuple[Floats, Ints, Ints], Floats, Floats, Floats],
    integer: list[int],
    start: Floats | None,
    limits: tuple[float, float, float],
    stop: _core.Stop,
) -> tuple[tuple[Floats, ...], float, float]:
    """`rph_core::branching::MipSolver`: the points of a scaled program, its bound and the work.
    The limits are the gap, the nodes and the seconds."""
    program, (gap, nodes, seconds) = core_program(*arrays), limits
    program.integer[integer] = True
    scales = Scaling.unit(program)
    own = MipLimits(absolute=gap, nodes=int(min(nodes, 2e9)), slack=1e-9)
    found = _by_highs(
        program.normalised(), scales, own, stop.wait, start, time.monotonic() + seconds
    )
    return found.points, found.bound, found.work


FALLBACKS = optimal_basis, integer_optimum
"""What the core's Benders decomposition turns to, for linear programs and for integer ones."""


def rounded(program: FlatProgram, scales: Scaling, x: Floats) -> Floats | None:
    """The point with its integers rounded, if it is then feasible."""
    x = np.where(program.integer, np.round(x), x).clip(program.lower, program.upper)
    x += 0.0
    if not np.isfinite(x).all():
        return None
    if program.cones and (even := balanced(program, x)):
        # A cone's tolerance is relative to its largest entry, which hides much in a lopsided one.
        rows = np.where(np.arange(len(scales.rows)) < program.linear_rows, scales.rows, 1.0)
        program, scales = even, replace(scales, rows=np.minimum(rows, scales.rows))
    if not is_feasible(program, x, scales):
        return None
    if (error := repair_cost(program, x, None)) and program.cost.any():
        zero = _core.objective_noise(program.terms(x), scales.objective, POINT_TOL)
        if not error <= _core.allowed_error(program.value(x), zero, POINT_TOL):
            return None
    return x


def _search(
    program: FlatProgram, scales: Scaling, limits: MipLimits, start: Floats | None
) -> tuple[MipResult, bool]:
    """By the core's branch and bound, and whether its result is final."""
    scaled, columns, price = _scaled(program, scales)
    found, bound, is_final, work = _core.branch_and_bound(
        scaled,
        np.flatnonzero(program.integer),
        None if start is None else start / columns,
        (limits.absolute / price, limits.relative, limits.seconds),
    )
    work += CALL_WORK
    if bound == math.inf:
        return MipResult("infeasible", bound=bound, work=work), True
    checked = [rounded(program, scales, columns * point) for point in found]
    points = tuple(x for x in checked if x is not None)
    if checked and checked[0] is None:
        return MipResult("failed", work=work), False
    bound = price * (bound + scaled.constant)
    return MipResult("solved" if points else "failed", points, bound, work), is_final


def _joined(program: FlatProgram, own: MipResult, found: MipResult) -> MipResult:
    """The core's unfinished search and HiGHS's. A feasible point overrules a bound above it."""
    work = own.work + found.work
    if found.outcome == "unbounded" or (found.outcome == "infeasible" and not own.points):
        return replace(found, work=work)
    points = tuple(sorted(found.points + own.points, key=program.value))
    value = program.value(points[0]) if points else math.inf
    is_refuted = bool(points) and found.bound - value > 1e-6 * program.terms(points[0])
    bound = own.bound if is_refuted else max(own.bound, found.bound)
    return MipResult("solved" if points else "failed", points, min(bound, value), work)


def _by_highs(
    program: FlatProgram,
    scales: Scaling,
    limits: MipLimits,
    stop: StopCheck,
    start: Floats | None,
    enough_at: float,
) -> MipResult:
    limit = {} if limits.nodes is None else {"mip_max_nodes": limits.nodes}
    nodes = min(limits.nodes or SMALL_MIP_NODES, SMALL_MIP_NODES)
    attempts: list[dict[str, Any]] = [
        {**SMALL_MIP_OPTIONS, "mip_max_nodes": nodes, **_within(limits.slack)},
        {**limit, **_within(1e-9)},
        {**limit, **_within(1e-9), "presolve": "off"},
    ]
    work, best = 0.0, MipResult("failed")
    for options in attempts:
        if stop():
            break
        found, settled = _attempt(program, scales, limits, stop, start, enough_at, options)
        work += found.work
        if found.points or not best.points:
            best = found
        if settled:
            break
        start = found.points[0] if found.points else start
    return replace(best, work=work)


def _attempt(
    program: FlatProgram,
    scales: Scaling,
    limits: MipLimits,
    stop: StopCheck,
    start: Floats | None,
    enough_at: float,
    options: dict[str, Any],
) -> tuple[MipResult, bool]:
    """One call to HiGHS, and whether its result is final."""
    scaled, columns, price = _scaled(program, scales)
    common = {
        "threads": 1,
        "mip_rel_gap": limits.relative,
        "mip_abs_gap": limits.absolute / price,
        "mip_improving_solution_save": True,
    }
    start = None if start is None else start / columns
    found = run_highs(scaled, common | options, stop, start, enough_at=enough_at)

    entries, steps = scaled.matrix.nnz, found.iterations + 10 * found.nodes
    work = (1e6 + 500 * entries) * (3 if program.integer.any() else 1)
    work += steps * (3e4 + 10 * entries)
    if found.status == "infeasible":
        # Presolve has been known to call an unbounded program infeasible.
        doubtful = "presolve" not in options and _may_be_unbounded(program)
        return MipResult("infeasible", bound=math.inf, work=work), not doubtful
    if found.status in ("unbounded", "no_optimum"):
        settled = found.status == "unbounded" or "presolve" in options
        return MipResult("unbounded", work=work), settled
    bound = price * (found.bound - rounding_of_big_ms(scaled))
    optimal, limited = found.status == "optimal", found.status == "limit"
    checked = [rounded(program, scales, columns * point) for point in found.points]
    points = tuple(x for x in checked if x is not None)
    sound = bool(checked) and checked[0] is not None
    if points:
        bound = min(bound, program.value(points[0]))
    # The first attempt leaves out most heuristics, so only a point ends the search there.
    is_first = "mip_allow_restart" in options
    is_spent = options.get("mip_max_nodes") == limits.nodes or time.monotonic() >= enough_at
    settled = (optimal and sound) or (limited and is_spent and (sound or not is_first))
    return MipResult("solved" if points else "failed", points, bound, work), settled


def _within(slack: float) -> dict[str, float]:
    return {"mip_feasibility_tolerance": slack, "primal_feasibility_tolerance": min(slack, 1e-7)}


def _may_be_unbounded(program: FlatProgram) -> bool:
    ends = np.where(program.cost > 0, program.lower, program.upper)
    return bool(np.isinf(ends[program.cost != 0]).any())


def _scaled(program: FlatProgram, scales: Scaling) -> tuple[FlatProgram, Floats, float]:
    """The scaled program, and the scale factors of its columns and its objective."""
    columns = np.ones(len(program.cost))
    if not scales.is_mild:
        program, columns = replace(scales, objective=1.0).apply(program), scales.columns
    terms = np.sort(abs(program.cost[program.cost != 0]))
    if not len(terms):
        return program, columns, 1.0
    # Tolerances are absolute, so the smallest cost becomes 1 if the largest then stays in range.
    # A huge penalty leaves that range rather than hide the typical cost, but stays finite to HiGHS.
    in_range = min(terms[-1] / MAX_COST, terms[(len(terms) - 1) // 2])
    price = power_of_two(max(terms[0], in_range, terms[-1] / 1e18))
    scaled = replace(program, cost=program.cost / price, constant=program.constant / price)
    return scaled, columns, price
