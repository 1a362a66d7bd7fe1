"""Coefficient tightening for big-M rows.

A solver takes 1e-11 for a whole number, and so lets y be 1 in y <= 1e11 z with z at 0. Once y is
known to stay below 10 in every good solution, y <= 10 z says the same, and safely.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rph._backends.parameters import (
    BIG_M,
    BIG_M_PRICES,
    HOPELESS_M,
    MODEST_M,
    OWN_PROGRAMS,
    ROUNDING,
)
from rph._program.flat import FlatProgram, sparse
from rph._program.scaling import Scaling, ordinary_cost
from rph._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class BigMs:
    """One-sided rows, written as `rest @ x <= room + Σ M·steps`. Each step takes an integer column
    one further from the bound at which the row is tightest."""

    _program: FlatProgram
    _scales: Scaling
    _rows: Ints
    _signs: Floats
    _rest: Any
    _room: Floats
    _places: Ints
    """Of the big entries among the matrix's, with the row of each among these, and that bound."""
    _owners: Ints
    _tightest: Floats

    @classmethod
    def of(cls, program: FlatProgram, scales: Scaling, least: float = BIG_M) -> BigMs | None:
        matrix, height = program.matrix, len(program.row_lower)
        row, column = np.repeat(np.arange(height), np.diff(matrix.indptr)), matrix.indices
        signs = 1.0 * np.isfinite(program.row_upper) - np.isfinite(program.row_lower)
        signs[program.linear_rows :] = 0.0
        tightest = np.where(
            signs[row] * matrix.data > 0, program.upper[column], program.lower[column]
        )
        is_big = program.integer[column] & (abs(matrix.data) >= least * scales.rows[row])
        is_big &= (signs[row] != 0) & np.isfinite(tightest)
        if not is_big.any():
            return None
        places = np.flatnonzero(is_big)
        rows, owners = np.unique(row[places], return_inverse=True)
        rest = sparse(signs[row] * matrix.data * ~is_big, row, column, *matrix.shape)[rows]
        sides = np.where(signs > 0, program.row_upper, program.row_lower)[rows]
        room = signs[rows] * (sides - np.bincount(owners, matrix.data[places] * tightest[places]))
        return cls(program, scales, rows, signs[rows], rest, room, places, owners, tightest[places])

    def by_bounds(self) -> FlatProgram:
        """With the same solutions, as far as the columns' bounds allow."""
        return self._up_to(self._extreme(1.0))

    def modest(self) -> FlatProgram:
        """With fewer solutions, since every M is small whatever the row can reach."""
        return self._up_to(self._room + MODEST_M * self._scales.rows[self._rows])

    def by_cost(self, cutoff: float, bound_of: Callable[[FlatProgram], float]) -> FlatProgram:
        """With the same solutions that cost at most `cutoff`. `bound_of` gives a lower bound on a
        continuous program.

        If cost - price·g is at least L without these rows, then g <= (cutoff - L) / price. Rows
        that are bounded below share one g: the sum of their distances from those bounds."""
        program, units, least = self._program, self._scales.rows[self._rows], self._extreme(-1.0)
        relaxed = program.relaxed().with_rows(
            ~np.isin(np.arange(len(program.row_lower)), self._rows)
        )
        is_floored, most = np.isfinite(least), self._extreme(1.0)
        least, unit = np.where(is_floored, least, 0.0), ordinary_cost(program, self._scales.columns)
        alone = np.flatnonzero(~is_floored)[:OWN_PROGRAMS, None]
        for own in [np.flatnonzero(is_floored)] * bool(is_floored.any()) + list(alone):
            slope, offset = (1 / units[own]) @ self._rest[own], (least / units)[own].sum()
            for price in unit * np.array(BIG_M_PRICES):
                bound = bound_of(replace(relaxed, cost=relaxed.cost - price * slope))
                if bound > -math.inf:
                    spare = max((cutoff - bound) / price - offset, 0.0)
                    # With a margin, so that the bound's own tolerance cannot matter.
                    most[own] = np.minimum(most[own], least[own] + (2 * spare + 1) * units[own])
                    break
        return self._up_to(most)

    def _extreme(self, way: float) -> Floats:
        """The largest value of the rest of each row within the bounds, or with -1 the least."""
        rest, program = self._rest.tocoo(), self._program
        ends = np.where(way * rest.data > 0, program.upper[rest.col], program.lower[rest.col])
        return np.bincount(rest.row, rest.data * ends, len(self._rows)).astype(float)

    def _up_to(self, most: Floats) -> FlatProgram:
        """One step then leaves room for the rest of each row to reach `most`, and no more."""
        program, rows, owners = self._program, self._rows, self._owners
        matrix, old = program.matrix.copy(), program.matrix.data[self._places]
        step = np.maximum(most - self._room, 0.0) * (1 + 1e-9) + self._scales.rows[rows] * 1e-3
        matrix.data[self._places] = new = np.sign(old) * np.minimum(abs(old), step[owners])
        sides = self._signs * self._room + np.bincount(owners, new * self._tightest)
        lower, upper = program.row_lower.copy(), program.row_upper.copy()
        lower[rows] = np.where(self._signs > 0, -np.inf, sides)
        upper[rows] = np.where(self._signs > 0, sides, np.inf)
        return replace(program, matrix=matrix, row_lower=lower, row_upper=upper)


def rounding_of_big_ms(program: FlatProgram) -> float:
    """By how much a search's bound may be off, since a row's other terms are rounded when they are
    added to its M. The columns must be scaled."""
    matrix, sizes = program.matrix, abs(program.matrix.data)
    if sizes.max(initial=0.0) <= HOPELESS_M * sizes.min(initial=math.inf):
        return 0.0
    row = np.repeat(np.arange(len(program.row_lower)), np.diff(matrix.indptr))
    largest = np.zeros((2, len(program.row_lower)))
    np.maximum.at(largest, (program.integer[matrix.indices].astype(int), row), sizes)
    others, big = largest[:, largest[0] > 0]
    steps = (big / others)[big > HOPELESS_M * others]
    return float(ROUNDING * steps.sum() * abs(program.cost[~program.integer]).max(initial=0.0))
