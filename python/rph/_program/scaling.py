"""Scale factors that bring a program's numbers near 1, whatever units its author chose."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rph._program.flat import INFINITE, FlatProgram, sparse
from rph._types import Bools, Floats, Ints

_LOOSE_BITS, _NOISE_BITS = 6.0, 24.0
"""A cap this many bits above the fit stands for no bound, and a number this far below is noise."""
_FAR_CAP, _DUST = 1e7, 1e-9
"""Such a cap, and such a number, count in the fit only once the others bear them out."""
_BIG_M_BITS = 13.0
"""So does an integer column's entry that is this many bits above the others in its row."""
_NEGLIGIBLE_BITS, _VANISHING_BITS, _TELLING_BITS = 24.0, (33.0, 40.0), 10.0
"""For matrix entries that must not guide the fit, as in the core's `model/scaling.rs`."""
_PENALTY_BITS = 12.0
"""Costs that are this many bits above the next smaller one may be penalties."""
MAX_COST = 2.0**26
"""The largest scaled cost. Beyond it, a solver's absolute tolerances would fail."""
_MILD = (2.0**-6, 2.0**10)
"""Scale factors in this range are not applied: solvers are tuned on models as people write them."""


@dataclass(frozen=True, eq=False)
class Scaling:
    """The scale factor of each row, each column and the objective. Powers of two lose no digits."""

    rows: Floats
    columns: Floats
    objective: float

    @classmethod
    def of(cls, program: FlatProgram, rows: Floats, columns: Floats) -> Scaling:
        """These scale factors, with one for the objective that makes its typical term 1."""
        terms = cost_terms(program, columns)
        typical = max(np.median(terms), terms.max() / MAX_COST) if len(terms) else 1.0
        return cls(rows, columns, power_of_two(typical))

    @classmethod
    def unit(cls, program: FlatProgram) -> Scaling:
        """For a program that is scaled already."""
        return cls(np.ones(len(program.row_lower)), np.ones(len(program.cost)), 1.0)

    @property
    def is_mild(self) -> bool:
        every = np.concatenate([self.rows, self.columns])
        return bool(_MILD[0] <= every.min() and every.max() <= _MILD[1])

    @property
    def has_mild_objective(self) -> bool:
        return _MILD[0] <= self.objective <= _MILD[1]

    def fitted(self, program: FlatProgram, x: Floats) -> Scaling:
        """Scale factors that are at least as large as the values at `x`."""
        columns = powers_of_two(np.maximum(self.columns, abs(x)))
        rows = powers_of_two(np.maximum(self.rows, abs(program.matrix) @ abs(x)))
        start = program.linear_rows
        for cone in program.cones:
            rows[start : start + cone.rows] = rows[start : start + cone.rows].max()
            start += cone.rows
        return Scaling.of(program, rows, columns)

    def apply(self, program: FlatProgram) -> FlatProgram:
        """The two matrices share their pattern."""
        matrix, hessian = copy(program.matrix), program.hessian.copy()
        matrix.data = matrix.data * self.columns[matrix.indices]
        matrix.data /= np.repeat(self.rows, np.diff(matrix.indptr))
        hessian.data *= np.repeat(self.columns / self.objective, np.diff(hessian.indptr))
        hessian.data *= self.columns[hessian.indices]
        return replace(
            program,
            cost=program.cost * self.columns / self.objective,
            constant=program.constant / self.objective,
            hessian=hessian,
            matrix=matrix,
            row_lower=program.row_lower / self.rows,
            row_upper=program.row_upper / self.rows,
            lower=program.lower / self.columns,
            upper=program.upper / self.columns,
        )


def powers_of_two(values: Floats) -> Floats:
    """The nearest ones, by which scaling is exact."""
    powers: Floats = np.exp2(np.round(np.log2(values)))
    return powers


def power_of_two(value: float) -> float:
    return float(powers_of_two(np.asarray(value)))


def cost_terms(program: FlatProgram, columns: Floats) -> Floats:
    """The cost of each column at the size of its scale factor, where that is not zero."""
    terms: Floats = abs(program.cost) * columns + program.hessian.diagonal() * columns**2
    return terms[terms > 0]


def ordinary(sizes: Floats) -> float:
    """The median of some positive costs, or 1 if there are none. Where most of them are far above
    the rest, as penalties on every row's slack are, it is the median of that rest."""
    sizes = np.sort(sizes)
    gaps = np.flatnonzero(np.diff(np.log2(sizes[: len(sizes) // 2 + 1])) >= _PENALTY_BITS)
    return float(np.median(sizes[: gaps[-1] + 1] if len(gaps) else sizes)) if len(sizes) else 1.0


def ordinary_cost(program: FlatProgram, columns: Floats) -> float:
    return ordinary(cost_terms(program, columns))


def natural_scaling(program: FlatProgram) -> Scaling:
    """Least squares on the logarithms (Curtis and Reid), with the bounds as anchors.

    The matrix alone cannot tell grams from tonnes: only right-hand sides and bounds can. The native
    oracle scales by another rule; docs/how-it-works/architecture.md says why.
    """
    # The unknowns are one logarithm for each linear row, each cone and each column.
    sizes = np.r_[np.ones(program.linear_rows, int), [cone.rows for cone in program.cones]]
    blocks, block = len(sizes), np.repeat(np.arange(len(sizes)), sizes.astype(int))
    entries = program.matrix.tocoo()
    row, column, bits = block[entries.row], blocks + entries.col, np.log2(abs(entries.data))
    # Whole numbers must stay whole, so an integer column keeps the scale 1.
    free = np.r_[np.ones(blocks, bool), ~program.integer]
    largest = np.full(len(free), -np.inf)
    np.maximum.at(largest, row, bits)
    np.maximum.at(largest, column, bits)
    guides = bits >= np.minimum(largest[row], largest[column]) - _NEGLIGIBLE_BITS
    guides &= bits >= np.minimum(largest[row] - _VANISHING_BITS[1], -_VANISHING_BITS[0])
    anchors, is_big = _anchors(program, block, blocks), _big_ms(row, bits, free[column], blocks)
    if is_big.any():
        big = row[is_big], bits[is_big], is_big[is_big], is_big[is_big]
        anchors = _Anchors(*(np.r_[old, new] for old, new in zip(anchors, big, strict=True)))
    for _ in range(2):
        used = guides & ~is_big
        logs = _fit((row[used], column[used], bits[used]), anchors, free)
        if not (is_telling := ~guides & (bits + logs[column] - logs[row] > -_TELLING_BITS)).any():
            break
        guides |= is_telling
    scales = np.exp2(np.round(np.clip(logs, -200, 200)))
    return Scaling.of(program, scales[block], scales[blocks:])


class _Anchors(NamedTuple):
    """The sizes that the data suggest for some of the unknowns."""

    unknowns: Ints
    bits: Floats
    is_cap: Bools
    is_suspect: Bools


def _fit(entries: tuple[Ints, Ints, Floats], anchors: _Anchors, free: Bools) -> Floats:
    from scipy.sparse.linalg import LinearOperator, cg

    (row, column, bits), count = entries, len(free)
    links = sparse(np.ones(2 * len(row)), np.r_[row, column], np.r_[column, row], count, count)
    degree = np.bincount(row, minlength=count) + np.bincount(column, minlength=count)
    sums = np.bincount(row, bits, count) - np.bincount(column, bits, count)
    trusted = anchors.bits if anchors.is_suspect.all() else anchors.bits[~anchors.is_suspect]
    logs = free * (np.median(trusted) if len(trusted) else 0.0)
    weights = np.where(anchors.is_suspect & ~anchors.is_suspect.all(), 1e-3, 1.0)
    for _ in range(6):
        diagonal = degree + np.bincount(anchors.unknowns, weights, count) + 1e-9

        def product(v: Floats, diagonal: Floats = diagonal) -> Floats:
            return np.asarray(free * (diagonal * v - links @ v))

        target = free * (sums + np.bincount(anchors.unknowns, weights * anchors.bits, count))
        operator = LinearOperator((count, count), product, dtype=float)
        jacobi = LinearOperator((count, count), partial(np.multiply, 1 / diagonal), dtype=float)
        logs = cg(operator, target, logs, atol=1e-3, maxiter=25, M=jacobi)[0]
        # Outliers get little weight, since they say nothing about a variable's size.
        above = anchors.bits - logs[anchors.unknowns]
        misfit = np.maximum(anchors.is_cap * above / _LOOSE_BITS, -above / _NOISE_BITS)
        weights, before = 1 / (1 + misfit**6), weights
        if ((weights > 0.5 * before) & (weights < 2 * before)).all():
            break
    return np.asarray(logs, dtype=float)


def _big_ms(row: Ints, bits: Floats, is_continuous: Bools, blocks: int) -> Bools:
    """The integer columns' entries that are far above the others in their rows. Each says as little
    about its row's size as a far cap does."""
    if is_continuous.all():
        return ~is_continuous
    largest, least = np.full(blocks, -np.inf), np.full(blocks, np.inf)
    np.maximum.at(largest, row[is_continuous], bits[is_continuous])
    np.minimum.at(least, row[bits > -_VANISHING_BITS[0]], bits[bits > -_VANISHING_BITS[0]])
    others = np.where(np.isfinite(largest), largest, least)
    return np.asarray(~is_continuous & (bits >= np.maximum(others[row], 0.0) + _BIG_M_BITS))


def _anchors(program: FlatProgram, block: Ints, blocks: int) -> _Anchors:
    columns = blocks + np.arange(len(program.cost))
    curvature = program.hessian.diagonal()
    minimiser = np.divide(program.cost, curvature, np.zeros(len(columns)), where=curvature > 0)
    unknowns = np.concatenate([block, block, columns, columns, columns])
    # With these signs, a bound that only caps a quantity is positive.
    floors = -program.row_lower
    floors[program.linear_rows :] = -abs(floors[program.linear_rows :])
    signed = np.concatenate(
        [floors, program.row_upper, -program.lower, program.upper, -abs(minimiser)]
    )
    sizes = abs(signed)
    telling = (sizes > 0) & (sizes < INFINITE)
    is_suspect = (signed >= _FAR_CAP) | (sizes < _DUST)
    return _Anchors(
        unknowns[telling], np.log2(sizes[telling]), signed[telling] > 0, is_suspect[telling]
    )
