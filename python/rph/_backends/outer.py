"""Integers with convex quadratic costs or second-order cones, by outer approximation.

Each square is replaced by some of its tangents (Duran and Grossmann, 1986). That linear program
gives a bound and the integers. With those fixed, a continuous solve gives a feasible point, at
which the next tangents are taken.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rph._backends.mip import MipLimits, MipResult, rounded
from rph._backends.parameters import LIMITED_ROUNDS, OUTER_ROUNDS
from rph._backends.tangents import Tangents
from rph._errors import ModelError
from rph._program.family import Cone
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling
from rph._types import Floats, StopCheck

Continuous = Callable[[FlatProgram], MipResult]
"""Solves a program that has no integers."""


def check_cones(cones: tuple[Cone, ...]) -> None:
    """Of a model that has integers."""
    if any(cone.kind != "soc" for cone in cones):
        raise ModelError(
            "the model has integer variables together with exponential, power or semidefinite "
            "terms; make those quadratic or piecewise linear (cp.abs, cp.maximum), or the "
            "variables continuous"
        )


def solve_outer(
    program: FlatProgram,
    scales: Scaling,
    limits: MipLimits,
    stop: StopCheck,
    start: Floats | None,
    continuous: Continuous,
) -> MipResult:
    """As `solve_mip`."""
    enough_at, relaxed = time.monotonic() + limits.seconds, continuous(program.relaxed())
    if relaxed.outcome in ("infeasible", "unbounded") or not _has_choice(program):
        return relaxed
    points, bound, work = [] if start is None else [start], relaxed.bound, relaxed.work
    tangents, tried = Tangents(program, scales), set[bytes]()
    for x in *relaxed.points, *points:
        tangents.add_around(x)
    is_exact = False
    for _ in range(OUTER_ROUNDS if limits.nodes is None else LIMITED_ROUNDS):
        value = program.value(points[0]) if points else math.inf
        allowed = max(limits.absolute, limits.relative * abs(value if points else bound))
        left = enough_at - time.monotonic()
        if stop() or (points and (value - bound <= allowed or left <= 0)):
            break
        # Until the tangents are good, an exact search would be wasted.
        rough = 0.1 * (value - bound) if points else 0.01 * abs(bound)
        gap = allowed / 2 if is_exact else max(allowed / 2, rough)
        own = replace(limits, absolute=gap if gap < math.inf else 0.0, relative=0.0, seconds=left)
        found = tangents.solve(own, stop, points[0] if points else None)
        if found.outcome == "infeasible" and not points:
            return replace(found, work=work + found.work)
        bound, work = max(bound, found.bound if found.points else bound), work + found.work
        added = 0
        for x in found.points[:2]:
            added += tangents.add(x)
            own_point = rounded(program, scales, x)
            points += [] if own_point is None else [own_point]
            if (key := x[program.integer].tobytes()) not in tried:
                tried.add(key)
                lower, upper = (
                    np.where(program.integer, x, b) for b in (program.lower, program.upper)
                )
                fixed = continuous(replace(program.relaxed(), lower=lower, upper=upper))
                added += sum(map(tangents.add, fixed.points))
                points, work = points + list(fixed.points), work + fixed.work
        points = sorted(points, key=program.value)[:4]
        if not added and (is_exact or gap <= allowed / 2):
            break
        is_exact = not added
    if not points:
        return MipResult("failed", bound=bound, work=work)
    return MipResult("solved", tuple(points), min(bound, program.value(points[0])), work)


def _has_choice(program: FlatProgram) -> bool:
    return bool((program.lower < program.upper)[program.integer].any())
