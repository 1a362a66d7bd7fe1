"""Checks of a solver's certificates of infeasibility and unboundedness.

A solver measures a certificate's residual in a norm, and so also accepts one for a program whose
solution is merely large. Here each residual must be negligible next to its own terms, which no
choice of scales affects. An interior-point method leaves noise where a certificate should be zero,
so the entries behind a residual that is too large are set to zero, until none is left. What
remains must still be a proof. The native oracle has the same checks in `conic/certificate.rs`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rph._backends.checks import cone_rows, from_dual, in_cone
from rph._backends.parameters import CERTIFICATE_MARGIN, CERTIFICATE_RESIDUAL, SOFT_ROUNDS
from rph._program.family import Cone
from rph._program.flat import FlatProgram
from rph._types import Bools, Floats


def violation(program: FlatProgram, duals: Floats) -> float:
    """Farkas's lemma: by how much every point must miss the rows, or 0 if nothing is proved.

    The amount is a share of the bounds involved, with 1 added to each row's in case they vanish.
    """
    if not 0 < (length := abs(duals).max(initial=0)) < np.inf:
        return 0.0
    side = np.where(duals > 0, program.row_lower, program.row_upper)
    side[program.linear_rows :] = program.row_lower[program.linear_rows :]
    duals = np.where(np.isfinite(side), duals / length, 0.0)
    sizes, cones = abs(program.matrix), cone_rows(program)
    while True:
        slopes = _rounded(program.matrix.T, duals)
        corner = np.where(slopes > 0, program.upper, np.where(slopes < 0, program.lower, 0.0))
        noise = sizes @ np.isinf(corner) > 0
        for cone, rows in cones.items():
            points = from_dual(cone, duals[rows])
            noise[rows] |= _smallest(duals[rows]) & _outside(cone, points, abs(points))[:, None]
        if not duals[noise].any():
            break
        duals[noise] = 0.0
    terms = np.r_[duals * np.where(duals == 0, 0.0, side), -slopes * corner]
    total, size = terms.sum(), abs(terms).sum()
    return float(total / (size + abs(duals).sum())) if total > CERTIFICATE_MARGIN * size else 0.0


def without_soft_rows(program: FlatProgram) -> FlatProgram | None:
    """With the rows emptied that a column can always meet at no harm to any other, such as those of
    a penalised slack or a risk measure. It is as feasible as before. None if there are none."""
    entries, kept = program.matrix.tocoo(), np.ones(len(program.row_lower), dtype=bool)
    row, column, width = entries.row, entries.col, len(program.cost)
    is_capped, is_floored = np.isfinite(program.row_upper), np.isfinite(program.row_lower)
    is_capped[program.linear_rows :] = is_floored[program.linear_rows :] = True
    is_free = np.isinf(program.lower) & np.isinf(program.upper) & ~program.integer
    for _ in range(SOFT_ROUNDS):
        is_soft = is_free & (np.bincount(column, kept[row], width) == 1)
        for way, end in (1, program.upper), (-1, program.lower):
            harms = np.where(way * entries.data > 0, is_capped[row], is_floored[row]) & kept[row]
            is_soft |= np.isinf(end) & (np.bincount(column, harms, width) == 0)
        met = kept[row] & is_soft[column] & (entries.data != 0) & (row < program.linear_rows)
        if not met.any():
            break
        kept[row[met]] = False
    if kept.all():
        return None
    matrix = program.matrix.copy()
    matrix.data *= np.repeat(kept, np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    lower, upper = np.where(kept, program.row_lower, -1.0), np.where(kept, program.row_upper, 1.0)
    return replace(program, matrix=matrix, row_lower=lower, row_upper=upper)


def is_ray(program: FlatProgram, direction: Floats) -> bool:
    """Whether the objective falls for ever along this direction, and no constraint stops it."""
    if not 0 < (length := abs(direction).max()) < np.inf:
        return False
    blocked = np.isfinite(np.where(direction > 0, program.upper, program.lower))
    ray = np.where(blocked, 0.0, direction / length)
    sizes, curvatures, cones = abs(program.matrix), abs(program.hessian), cone_rows(program)
    while True:
        rates, terms = _rounded(program.matrix, ray), sizes @ abs(ray)
        side = np.where(rates > 0, program.row_upper, program.row_lower)
        broken = (rates != 0) & np.isfinite(side)
        for cone, rows in cones.items():
            outside = _outside(cone, rates[rows], terms[rows])
            broken[rows] = _smallest(rates[rows]) & outside[:, None]
        noise = sizes.T @ broken + curvatures @ (_rounded(program.hessian, ray) != 0) > 0
        if not ray[noise].any():
            return bool(program.cost @ ray < -CERTIFICATE_MARGIN * (abs(program.cost) @ abs(ray)))
        ray[noise] = 0.0


def ray_program(program: FlatProgram) -> FlatProgram:
    """The linear cost over the directions that stay feasible for ever and have no curvature."""
    from scipy.sparse import vstack

    cone, curved = program.recession(), program.hessian[np.flatnonzero(program.hessian.diagonal())]
    zeros = np.zeros(curved.shape[0])
    return replace(
        cone.without_objective(),
        cost=program.cost,
        matrix=vstack([curved, program.matrix], format="csr"),
        row_lower=np.r_[zeros, cone.row_lower],
        row_upper=np.r_[zeros, cone.row_upper],
    )


def _rounded(matrix: Any, vector: Floats) -> Floats:
    """The product, with zeros for the entries that are negligible next to their terms."""
    product = matrix @ vector
    return np.where(
        abs(product) <= CERTIFICATE_RESIDUAL * (abs(matrix) @ abs(vector)), 0.0, product
    )


def _outside(cone: Cone, points: Floats, terms: Floats) -> Bools:
    """Whether each point (a row) is outside the cone by more than its entries' own rounding."""
    # `in_cone` divides by its room, so that cannot be quite zero.
    inward, room = np.zeros(cone.rows), np.full(len(points), 1e-200)
    if cone.kind == "psd":
        inward[np.equal(*np.tril_indices(math.isqrt(2 * cone.rows)))] = 1.0
        room += 1e-15 * abs(points).max(axis=1)  # the rounding of an eigenvalue
    else:
        inward[{"soc": [0], "exp": [2], "pow": [0, 1]}[cone.kind]] = 1.0
    return ~in_cone(cone, points + CERTIFICATE_RESIDUAL * inward * terms, room)


def _smallest(points: Floats) -> Bools:
    """Of a point (a row) outside its cone, the smallest entry but zero is the likeliest noise."""
    sizes = np.where(points == 0, np.inf, abs(points))
    return np.asarray((sizes == sizes.min(axis=1, keepdims=True)) & (points != 0))
