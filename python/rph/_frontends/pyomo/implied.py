"""The bounds that a scenario's linear rows imply for variables that have none of their own."""

from collections.abc import Collection

import numpy as np

from rph._frontends.pyomo.standard_form import StandardForm
from rph._program.flat import INFINITE
from rph._types import Floats, Ints

_ROUNDING = 1e-14
"""By this share of a row's terms their sum may be wrong."""


def implied_bounds(
    form: StandardForm, bounds: Floats, wanted: Ints, ignored: Collection[int]
) -> Floats:
    """`bounds` has the columns' lower bounds and then their upper ones. The infinite ones are filled
    in, until the `wanted` columns have theirs or the rows give no more. Only the rows that hold in
    the scenario count, and not those that are `ignored`."""
    is_kept = (form.rows < len(form.constraints)) & (form.values != 0)
    is_kept &= ~np.isin(form.rows, [*form.hessians, *ignored])
    rows, columns, values = form.rows[is_kept], form.columns[is_kept], form.values[is_kept]
    # Every row becomes two of the form `values @ x <= side`.
    rows, columns = np.r_[rows, len(form.upper) + rows], np.r_[columns, columns]
    values, sides = np.r_[values, -values], np.r_[form.upper, -form.lower][rows]
    # Both bounds are limits from above: one on -x, and one on x.
    limits, is_positive = bounds * [[-1.0], [1.0]], (values > 0).astype(np.int64)
    while np.isinf(limits[:, wanted]).any():
        least = -abs(values) * limits[1 - is_positive, columns]
        is_open = np.isinf(least)
        least[is_open] = 0.0
        others_open, others = (np.bincount(rows, own)[rows] - own for own in (1.0 * is_open, least))
        error = _ROUNDING * (np.bincount(rows, abs(least))[rows] + abs(sides))
        found = (sides - others + error) / abs(values)
        is_new = (others_open == 0) & (sides < INFINITE) & (abs(found) < INFINITE)
        if not (is_new := is_new & np.isinf(limits[is_positive, columns])).any():
            break
        np.minimum.at(limits, (is_positive[is_new], columns[is_new]), found[is_new])
    return np.asarray(limits * [[-1.0], [1.0]])
