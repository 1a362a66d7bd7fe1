"""One linear or mixed-integer solve by HiGHS on one thread, with its points checked."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rph._backends.base import Outcome
from rph._backends.checks import has_free_descent, is_feasible
from rph._backends.highs import run_highs
from rph._backends.parameters import SMALL_MIP_NODES, SMALL_MIP_OPTIONS
from rph._program.flat import FlatProgram
from rph._program.scaling import MAX_COST, Scaling, power_of_two
from rph._types import Floats, StopCheck


@dataclass(frozen=True, eq=False)
class MipLimits:
    """When a search may end, and how exact its points must be."""

    relative: float = 0.0
    absolute: float = 0.0
    nodes: int | None = None
    any_point: bool = False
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
    limit = {} if limits.nodes is None else {"mip_max_nodes": limits.nodes}
    attempts: list[dict[str, Any]] = [
        {**SMALL_MIP_OPTIONS, "mip_max_nodes": SMALL_MIP_NODES, **limit, **_within(limits.slack)},
        {**limit, **_within(1e-9)},
        {**limit, **_within(1e-9), "presolve": "off"},
    ]
    work, best = 0.0, MipResult("failed")
    for options in attempts:
        if stop():
            break
        found, settled = _attempt(program, scales, limits, stop, start, options)
        work += found.work
        if found.points or not best.points:
            best = found
        if settled:
            break
        start = found.points[0] if found.points else start
    return replace(best, work=work)


def rounded(program: FlatProgram, scales: Scaling, x: Floats) -> Floats | None:
    """The point with its integers rounded, if it is then feasible."""
    x = np.clip(np.where(program.integer, np.round(x), x), program.lower, program.upper) + 0.0
    return x if np.isfinite(x).all() and is_feasible(program, x, scales) else None


def _attempt(
    program: FlatProgram,
    scales: Scaling,
    limits: MipLimits,
    stop: StopCheck,
    start: Floats | None,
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
    if limits.any_point:
        common["mip_max_improving_sols"] = 1
    scaled = replace(scaled, cost=scaled.cost / price, constant=scaled.constant / price)
    found = run_highs(scaled, common | options, stop, None if start is None else start / columns)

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
    bound = price * found.bound
    optimal, limited = found.status == "optimal", found.status == "limit"
    checked = [rounded(program, scales, columns * point) for point in found.points]
    points = tuple(x for x in checked if x is not None)
    sound = bool(checked) and checked[0] is not None
    if points:
        bound = min(bound, program.value(points[0]))
    settled = (optimal and sound) or (limited and limits.nodes is not None)
    return MipResult("solved" if points else "failed", points, bound, work), settled


def _within(slack: float) -> dict[str, float]:
    return {"mip_feasibility_tolerance": slack, "primal_feasibility_tolerance": min(slack, 1e-7)}


def _may_be_unbounded(program: FlatProgram) -> bool:
    ends = np.where(program.cost > 0, program.lower, program.upper)
    return bool(np.isinf(ends[program.cost != 0]).any())


def _scaled(program: FlatProgram, scales: Scaling) -> tuple[FlatProgram, Floats, float]:
    """The scaled program, its columns' scale factors, and one to divide its objective by."""
    columns = np.ones(len(program.cost))
    if not scales.is_mild:
        program, columns = replace(scales, objective=1.0).apply(program), scales.columns
    terms = np.sort(abs(program.cost[program.cost != 0]))
    if not len(terms):
        return program, columns, 1.0
    # Tolerances are absolute, so the smallest cost becomes 1 if the largest then stays in range.
    # A vast penalty leaves that range rather than hide the typical cost, but stays finite to HiGHS.
    in_range = min(terms[-1] / MAX_COST, terms[(len(terms) - 1) // 2])
    return program, columns, power_of_two(max(terms[0], in_range, terms[-1] / 1e18))
