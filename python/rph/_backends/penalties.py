"""A relaxation without huge penalties, which can mislead a search."""

from dataclasses import replace

import numpy as np

from rph._backends.parameters import HUGE_PENALTY, MODEST_PENALTY
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling, ordinary
from rph._types import Bools, Floats, Ints


def with_modest_penalties(program: FlatProgram, scales: Scaling) -> tuple[FlatProgram, Ints] | None:
    """The relaxation and the penalised columns. Where those are 0, the two programs agree. Under
    CVaR a penalty is also an entry of a row that bounds the cost."""
    matrix, is_slack = program.matrix.copy(), (program.lower == 0) & ~program.integer
    rows = np.repeat(np.arange(len(scales.rows)), np.diff(matrix.indptr))
    signs = 1.0 * np.isfinite(program.row_upper) - np.isfinite(program.row_lower)
    harms = signs[rows] * matrix.data
    # A slack's size is what it takes to matter in a row that it helps to meet.
    units, helps = np.full(len(is_slack), np.inf), (harms <= 0) & (matrix.data != 0)
    np.minimum.at(units, matrix.indices[helps], scales.rows[rows[helps]] / abs(matrix.data[helps]))
    units = np.where(is_slack & np.isfinite(units), units, scales.columns)
    cost = program.cost * _shares(program.cost * units, is_slack)
    is_lowered, terms = cost != program.cost, harms * units[matrix.indices]
    sizes = abs(program.matrix)
    sizes.data = abs(terms)
    least = sizes.min(axis=1, explicit=True).toarray().ravel()
    for row in np.flatnonzero(sizes.max(axis=1).toarray().ravel() > HUGE_PENALTY * least):
        own = slice(*matrix.indptr[row : row + 2])
        shares = _shares(terms[own], is_slack[matrix.indices[own]])
        matrix.data[own] *= shares
        is_lowered[matrix.indices[own]] |= shares < 1
    if not is_lowered.any():
        return None
    return replace(program, cost=cost, matrix=matrix), np.flatnonzero(is_lowered)


def _shares(terms: Floats, is_slack: Bools) -> Floats:
    unit = ordinary(abs(terms[terms != 0]))
    is_huge = is_slack & (terms > HUGE_PENALTY * unit)
    return np.where(is_huge, MODEST_PENALTY * unit / np.where(is_huge, terms, 1.0), 1.0)
