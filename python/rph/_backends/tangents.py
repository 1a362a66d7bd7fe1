"""The linear program of an outer approximation, in which tangents stand for squares.

A square is z² / d. In a cone, d is the cone's head: its squares need far fewer tangents than it
would as a whole (Vielma, Dunning, Huchette and Lubin, 2017). In the objective d is 1, or a binary
variable that switches z off, which gives the perspective cuts of Frangioni and Gentile (2006).
"""

import math
from dataclasses import replace

import numpy as np

from rph._backends.mip import MipLimits, MipResult, solve_mip
from rph._backends.parameters import TANGENT_SPACING
from rph._program.flat import FlatProgram, sparse
from rph._program.quadratic import square_root
from rph._program.scaling import Scaling
from rph._types import Floats, Ints, StopCheck


class Tangents:
    """After the program's scaled columns come affine functions of them, among which are each z and
    d, and then an upper bound w on each square."""

    def __init__(self, program: FlatProgram, scales: Scaling) -> None:
        from scipy.sparse import block_array, eye_array, vstack

        self._scales, scaled = scales, scales.apply(program)
        (i, j, root), linear, n = square_root(scaled.hessian), scaled.linear_rows, len(scaled.cost)
        terms = i.max(initial=-1) + 1
        switches = np.full(terms, -1)
        switches[i] = np.where(np.bincount(i)[i] == 1, _switches(scaled)[j], -1)
        binaries = np.unique(switches[switches >= 0])
        picks = sparse(np.ones(len(binaries)), np.arange(len(binaries)), binaries, len(binaries), n)
        factor = sparse(root / math.sqrt(2), i, j, terms, n)
        self._functions = vstack([factor, scaled.matrix[linear:], picks], format="csr")
        self._offsets = np.r_[np.zeros(terms), scaled.row_lower[linear:], np.zeros(len(binaries))]
        lengths = np.array([cone.rows for cone in scaled.cones], np.int64)
        count = len(self._offsets)
        heads, last = terms + np.cumsum(lengths) - lengths, count - len(binaries)
        # By square: its z and its d among the functions, and its cone. -1 stands for none.
        self._squared = np.setdiff1d(np.arange(last), heads)
        self._divisors = np.r_[
            np.where(switches >= 0, last + np.searchsorted(binaries, switches), -1),
            np.repeat(heads, lengths - 1),
        ]
        self._cones = np.r_[np.full(terms, -1), np.repeat(np.arange(len(heads)), lengths - 1)]
        squares, inside = len(self._squared), np.flatnonzero(self._cones >= 0)
        # The squares of a cone add up to at most its head.
        tops = sparse(np.ones(len(heads)), np.arange(len(heads)), heads, len(heads), count)
        self._tops = linear + count + np.arange(len(heads)), n + heads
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

    def solve(
        self, limits: MipLimits, stop: StopCheck, start: Floats | None, margin: float = 0.0
    ) -> MipResult:
        """In the terms of the original program, in which the points need not be feasible. With a
        `margin` the cones are narrower by that share, and the bound does not hold."""
        program, columns, price = self._program, self._scales.columns, self._scales.objective
        if margin:
            rows, heads = self._tops
            narrowing = sparse(np.full(len(rows), margin), rows, heads, *program.matrix.shape)
            program = replace(program, matrix=program.matrix - narrowing)
        if start is not None:
            values, ratios = self._at(start)
            start = np.r_[start / columns, values, ratios * values[self._squared]]
        own = replace(limits, absolute=limits.absolute / price)
        found = solve_mip(program, Scaling.unit(program), own, stop, start)
        points = tuple(columns * x[: len(columns)] for x in found.points)
        return replace(found, points=points, bound=price * found.bound)

    def _at(self, x: Floats) -> tuple[Floats, Floats]:
        """The functions' values, and z / d. Outside a cone, d is taken to be the norm."""
        values = self._functions @ (x / self._scales.columns) - self._offsets
        z = values[self._squared]
        norms = np.sqrt(np.bincount(self._cones + 1, z**2)[self._cones + 1]) * (self._cones >= 0)
        divisors = np.maximum(np.r_[values, 1.0][self._divisors], norms)
        is_off = divisors <= np.where(self._cones < 0, 1e-6, 0.0)
        return values, np.divide(z, divisors, np.zeros(len(z)), where=~is_off)

    def _add(self, ratios: Floats) -> int:
        """The tangent at the ratio a is w - 2 a z + a² d >= 0."""
        from scipy.sparse import vstack

        is_known = abs(np.array(self._ratios) - ratios) <= TANGENT_SPACING * (abs(ratios) + 0.01)
        new: Ints = np.flatnonzero(~is_known.any(axis=0))
        self._ratios.append(np.where(is_known.any(axis=0), np.nan, ratios))
        program, first = self._program, len(self._scales.columns)
        a, rows, has_d = ratios[new], np.arange(len(new)), self._divisors[new] >= 0
        columns = np.r_[len(self._offsets) + new, self._squared[new], self._divisors[new][has_d]]
        entries = np.r_[np.ones(len(new)), -2 * a, a[has_d] ** 2]
        cuts = sparse(
            entries, np.r_[rows, rows, rows[has_d]], first + columns, len(new), len(program.cost)
        )
        self._program = replace(
            program,
            matrix=vstack([program.matrix, cuts], format="csr"),
            row_lower=np.r_[program.row_lower, np.where(has_d, 0.0, -(a**2))],
            row_upper=np.r_[program.row_upper, np.full(len(new), np.inf)],
        )
        return len(new)


def _switches(program: FlatProgram) -> Ints:
    """For each column, a binary one at whose 0 the rows of these two hold it at 0, or else -1."""
    matrix, width = program.matrix, len(program.cost)
    is_binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    rows = np.flatnonzero(np.diff(matrix.indptr)[: program.linear_rows] == 2)
    first, rows = matrix.indptr[rows], np.tile(rows, 2)
    own, other = np.r_[first, first + 1], np.r_[first + 1, first]
    x, y = matrix.indices[own].astype(np.int64), matrix.indices[other]
    ends = np.array([program.row_lower[rows], program.row_upper[rows]]) / matrix.data[own]
    is_floored = np.maximum(ends.min(axis=0), program.lower[x]) >= 0
    is_capped = np.minimum(ends.max(axis=0), program.upper[x]) <= 0
    pairs = x * width + y
    both = np.intersect1d(pairs[is_floored & is_binary[y]], pairs[is_capped])
    switches = np.full(width, -1)
    switches[both // width] = both % width
    return switches
