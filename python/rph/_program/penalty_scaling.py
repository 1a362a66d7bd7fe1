"""Scale factors for a program with huge penalties that its solution does not pay.

Such a column rests at a bound, and a solver's tolerance on it is worth more than all the rest of
the objective. In a unit that makes the penalty an ordinary cost, its other entries vanish instead.
Under CVaR the penalty is an entry of a row, so the objective counts here as one row among others.
"""

from dataclasses import replace

import numpy as np

from rph._program.flat import FlatProgram, sparse
from rph._program.scaling import Scaling, natural_scaling, ordinary_cost, powers_of_two
from rph._types import Floats

_NEAR = 1e-6
"""A value within this share of its scale factor from a bound is at that bound."""
_STEEP = 1e4
"""A column is steep if it weighs so many times as much in one of its rows as in another."""


def at_bounds(program: FlatProgram, x: Floats, scales: Floats | float = 0.0) -> Floats:
    """The point with the values that are all but at a bound put there, and whole integers."""
    for bound in program.bounds:
        x = np.where(abs(x - bound) <= _NEAR * scales, bound, x)
    return np.where(program.integer, np.round(x), x)


def penalty_scaling(program: FlatProgram, natural: Scaling, x: Floats) -> Scaling | None:
    """`x` is a rough solution. None if it shows no steep column."""
    x, entries = at_bounds(program, x, natural.columns), program.matrix.tocoo()
    rests = ((x == program.lower) | (x == program.upper)) & ~program.integer
    priced, height = np.flatnonzero(program.cost), len(program.row_lower)
    row, column = np.r_[entries.row, np.full(len(priced), height)], np.r_[entries.col, priced]
    sizes = abs(np.r_[entries.data, program.cost[priced]])
    # By how much each column must move to match the others in a row.
    others = sizes * np.where(rests & (x == 0), 0.0, abs(x))[column]
    terms = np.bincount(row, others, height + 1)
    terms = np.where(terms > 0, terms, np.r_[natural.rows, ordinary_cost(program, natural.columns)])
    least, most = np.full(len(x), np.inf), np.zeros(len(x))
    np.minimum.at(least, column, terms[row] / sizes)
    np.maximum.at(most, column, terms[row] / sizes)
    if not (is_steep := rests & (most >= _STEEP * least)).any():
        return None
    kept = sparse(entries.data * ~is_steep[entries.col], entries.row, entries.col, *entries.shape)
    gentle = replace(program, matrix=kept, cost=program.cost * ~is_steep)
    scaling, least = natural_scaling(gentle), np.full(len(x), np.inf)
    np.minimum.at(least, column, np.r_[scaling.rows, scaling.objective][row] / sizes)
    return replace(scaling, columns=np.where(is_steep, powers_of_two(least), scaling.columns))
