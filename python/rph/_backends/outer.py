"""Integers with convex quadratic costs or second-order cones, by outer approximation.

Each square is replaced by some of its tangents (Duran and Grossmann, 1986). That linear program
gives a bound and the integers. With those fixed, a continuous solve gives a feasible point, at
which the next tangents are taken.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rph._backends.base import Outcome
from rph._backends.mip import MipLimits, MipResult, rounded
from rph._backends.parameters import FIRST_MARGIN, LIMITED_ROUNDS, OUTER_ROUNDS
from rph._backends.tangents import Tangents
from rph._errors import ModelError
from rph._program.cone_scaling import balanced
from rph._program.family import Cone
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling, natural_scaling
from rph._types import Floats, StopCheck

Continuous = Callable[[FlatProgram], MipResult]
"""Solves a program that has no integers."""
Show = Callable[[Floats | None, float], object]
"""Takes the best point and the bound before each search, which may be slow to stop."""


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
    show: Show,
) -> MipResult:
    """As `solve_mip`."""
    enough_at, relaxed = time.monotonic() + limits.seconds, continuous(program.relaxed())
    if relaxed.outcome in ("infeasible", "unbounded"):
        return relaxed
    best = _Incumbents(program, scales, continuous)
    best.take([*relaxed.points, *([] if start is None else [start])])
    bound, work, is_exact = relaxed.bound, relaxed.work, False
    if best.points and not _has_choice(program):
        return MipResult("solved", tuple(best.points), min(bound, best.value), work)
    even = balanced(program, relaxed.points[0]) if program.cones and relaxed.points else None
    tangents = Tangents(even, natural_scaling(even)) if even else Tangents(program, scales)
    for x in relaxed.points:
        best.round_off(x)
    for x in *relaxed.points, *best.points:
        tangents.add_around(x)
    for turn in range(OUTER_ROUNDS if limits.nodes is None else LIMITED_ROUNDS):
        show(next(iter(best.points), None), bound)
        value, left = best.value, enough_at - time.monotonic()
        allowed = max(limits.absolute, limits.relative * abs(value if best.points else bound))
        if stop() or (best.points and (value - bound <= allowed or left <= 0)):
            break
        # Until the tangents are good, an exact search would be wasted.
        rough = min(0.1 * (value - bound), 0.01 * abs(bound))
        gap = allowed / 2 if is_exact else max(allowed / 2, rough)
        own = replace(limits, absolute=gap if gap < math.inf else 0.0, relative=0.0, seconds=left)
        found = tangents.solve(own, stop, next(iter(best.points), None))
        if found.outcome == "infeasible" and not best.points:
            return replace(found, work=work + found.work)
        bound, work = max(bound, found.bound if found.points else bound), work + found.work
        added = sum(map(tangents.add, best.complete(found.points[:2])))
        if program.cones and not best.points:
            # Tangents approach a cone from outside. Those of a narrower one give points in it.
            margin = min(FIRST_MARGIN * 2**turn, 0.5)
            inside = tangents.solve(replace(own, nodes=1, seconds=0.0), stop, None, margin)
            added += sum(map(tangents.add, best.complete(inside.points[:1])))
            work += inside.work
        if not added and (is_exact or gap <= allowed / 2):
            break
        is_exact = not added
    outcome: Outcome = "solved" if best.points else "failed"
    return MipResult(outcome, tuple(best.points), min(bound, best.value), work + best.work)


class _Incumbents:
    def __init__(self, program: FlatProgram, scales: Scaling, continuous: Continuous) -> None:
        self._program, self._scales, self._continuous = program, scales, continuous
        self._tried: set[bytes] = set()
        self.points: list[Floats] = []
        """The best few, in order."""
        self.work = 0.0

    @property
    def value(self) -> float:
        return self._program.value(self.points[0]) if self.points else math.inf

    def take(self, points: list[Floats]) -> None:
        checked = (rounded(self._program, self._scales, x) for x in points)
        feasible = [x for x in checked if x is not None]
        self.points = sorted(self.points + feasible, key=self._program.value)[:4]

    def round_off(self, x: Floats) -> None:
        """Tries the simple roundings of a relaxed point, for as long as there is no incumbent."""
        program, near = self._program, np.round(x, 6)
        for whole in np.round(near), np.trunc(near), np.ceil(near):
            if not self.points:
                point = np.where(program.integer, whole, x)
                self.complete((np.clip(point, program.lower, program.upper) + 0.0,))

    def complete(self, points: tuple[Floats, ...]) -> list[Floats]:
        """Solves for the other variables at the integers of each. Returns all the points met."""
        program, met = self._program, list(points)
        for x in points:
            if (key := x[program.integer].tobytes()) not in self._tried:
                self._tried.add(key)
                lower, upper = (
                    np.where(program.integer, x, b) for b in (program.lower, program.upper)
                )
                fixed = replace(program.relaxed(), lower=lower, upper=upper)
                found = self._continuous((program.cones and balanced(fixed, x)) or fixed)
                met, self.work = met + list(found.points), self.work + found.work
        self.take(met)
        return met


def _has_choice(program: FlatProgram) -> bool:
    return bool((program.lower < program.upper)[program.integer].any())
