"""Integers with convex quadratic costs or second-order cones, by outer approximation.

Each square is replaced by some of its tangents (Duran and Grossmann, 1986). That linear program
gives a bound and the integers. With those fixed, a continuous solve gives a feasible point, at
which the next tangents are taken. A cone is split into its squares, which needs far fewer tangents
than the cone as a whole (Vielma, Dunning, Huchette and Lubin, 2017).
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rph._backends.mip import MipLimits, MipResult, rounded, solve_mip
from rph._backends.parameters import LIMITED_ROUNDS, OUTER_ROUNDS, TANGENT_SPACING
from rph._errors import ModelError
from rph._program.family import Cone
from rph._program.flat import FlatProgram, sparse, square_root
from rph._program.scaling import Scaling
from rph._types import Floats, Ints, StopCheck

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
    tangents, tried = _Tangents(program, scales), set[bytes]()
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


class _Tangents:
    """The linear program. After the scaled columns come affine functions of them, and then a bound
    w on each square z² / d, where z is one of those functions and d is another or 1."""

    def __init__(self, program: FlatProgram, scales: Scaling) -> None:
        from scipy.sparse import block_array, eye_array, vstack

        self._scales, scaled = scales, scales.apply(program)
        linear, (i, j, root) = scaled.linear_rows, square_root(scaled)
        factor = sparse(root / math.sqrt(2), i, j, i.max(initial=-1) + 1, len(scaled.cost))
        self._functions = vstack([factor, scaled.matrix[linear:]], format="csr")
        self._offsets = np.r_[np.zeros(factor.shape[0]), scaled.row_lower[linear:]]
        lengths = np.array([cone.rows for cone in scaled.cones], dtype=np.int64)
        heads, count = factor.shape[0] + np.cumsum(lengths) - lengths, len(self._offsets)
        self._squared = np.setdiff1d(np.arange(count), heads)
        self._cones = np.r_[np.full(factor.shape[0], -1), np.repeat(range(len(heads)), lengths - 1)]
        self._cones, self._heads = self._cones.astype(np.int64), heads
        squares, inside = len(self._squared), np.flatnonzero(self._cones >= 0)
        # The squares of a cone add up to at most its head.
        tops = sparse(np.ones(len(heads)), np.arange(len(heads)), heads, len(heads), count)
        sums = sparse(-np.ones(len(inside)), self._cones[inside], inside, len(heads), squares)
        blocks = [
            [scaled.matrix[:linear], None, None],
            [self._functions, -eye_array(count), None],
            [None, tops, sums],
        ]
        width, far = len(scaled.cost) + count + squares, np.full(count + squares, np.inf)
        self._program = FlatProgram(
            cost=np.r_[scaled.cost, np.zeros(count), self._cones < 0],
            constant=scaled.constant,
            hessian=type(scaled.hessian)((width, width)),
            matrix=block_array(blocks, format="csr"),
            row_lower=np.r_[scaled.row_lower[:linear], self._offsets, np.zeros(len(heads))],
            row_upper=np.r_[scaled.row_upper[:linear], self._offsets, far[: len(heads)]],
            lower=np.r_[scaled.lower, -far[:count], np.zeros(squares)],
            upper=np.r_[scaled.upper, far],
            integer=np.pad(scaled.integer, (0, count + squares)),
        )
        self._ratios: list[Floats] = [np.zeros(squares)]
        """The values of z / d at which there are tangents, with NaN for a square that got none."""
        for ratio in -1.0, 1.0:
            self._add(np.where(self._cones >= 0, ratio, 0.0))

    def add(self, x: Floats) -> int:
        """Adds the tangents at a point of the original program, and returns how many were new."""
        return self._add(self._at(x)[1])

    def add_around(self, x: Floats) -> None:
        """The tangents at an optimum alone would leave flat directions."""
        ratios = self._at(x)[1]
        spread = np.where(self._cones < 0, np.maximum(abs(ratios), 0.1), abs(ratios))
        for step in 0.0, -0.5, 0.5:
            self._add(ratios + step * spread)

    def solve(self, limits: MipLimits, stop: StopCheck, start: Floats | None) -> MipResult:
        """In the terms of the original program. The points need not be feasible there."""
        program, columns, price = self._program, self._scales.columns, self._scales.objective
        if start is not None:
            values, ratios = self._at(start)
            start = np.r_[start / columns, values, ratios * values[self._squared]]
        units = Scaling(np.ones(len(program.row_lower)), np.ones(len(program.cost)), 1.0)
        own = replace(limits, absolute=limits.absolute / price)
        found = solve_mip(program, units, own, stop, start)
        points = tuple(columns * x[: len(columns)] for x in found.points)
        return replace(found, points=points, bound=price * found.bound)

    def _at(self, x: Floats) -> tuple[Floats, Floats]:
        """The functions' values, and z / d. Outside a cone, d is taken to be the norm."""
        values = self._functions @ (x / self._scales.columns) - self._offsets
        z = values[self._squared]
        norms = np.sqrt(np.bincount(self._cones + 1, z**2, len(self._heads) + 1)[1:])
        divisors = np.r_[np.maximum(np.maximum(values[self._heads], norms), 1e-300), 1.0]
        return values, z / divisors[self._cones]

    def _add(self, ratios: Floats) -> int:
        """The tangent at the ratio a is w - 2 a z + a² d >= 0."""
        from scipy.sparse import vstack

        is_known = abs(np.array(self._ratios) - ratios) <= TANGENT_SPACING * (abs(ratios) + 0.01)
        new: Ints = np.flatnonzero(~is_known.any(axis=0))
        self._ratios.append(np.where(is_known.any(axis=0), np.nan, ratios))
        program, first = self._program, len(self._scales.columns)
        a, rows, inside = ratios[new], np.arange(len(new)), self._cones[new] >= 0
        columns = np.r_[
            len(self._offsets) + new, self._squared[new], self._heads[self._cones[new][inside]]
        ]
        entries = np.r_[np.ones(len(new)), -2 * a, a[inside] ** 2]
        cuts = sparse(
            entries, np.r_[rows, rows, rows[inside]], first + columns, len(new), len(program.cost)
        )
        self._program = replace(
            program,
            matrix=vstack([program.matrix, cuts], format="csr"),
            row_lower=np.r_[program.row_lower, np.where(inside, 0.0, -(a**2))],
            row_upper=np.r_[program.row_upper, np.full(len(new), np.inf)],
        )
        return len(new)
