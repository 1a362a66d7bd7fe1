"""The bounds that linear rows imply for the members of special ordered sets that have none."""

from typing import NamedTuple

import numpy as np

from rph._program.family import Family, Structure, is_own
from rph._program.flat import INFINITE
from rph._types import Floats, Ints

IMPLIED = "<implied "
"""So begins the name of a row that keeps a member within such a bound times its binaries."""

_SIGNS = np.array([[-1.0], [1.0]])
"""They make limits from above of both bounds: one on -x, and one on x."""
_ROUNDING = 1e-14
"""By this share of a row's terms their sum may be wrong."""
_ROOM = 1 + 2.0**-7
"""A bound is widened by this factor. So it never binds, and takes no part of the rows' duals."""
_NEGLIGIBLE = 1e-9
"""A bound below this share of the other one is widened to that, lest it spoil the scaling."""


class Rows(NamedTuple):
    """The entries of those that count, and the sides of all."""

    rows: Ints
    columns: Ints
    values: Floats
    lower: Floats
    upper: Floats


def implied_bounds(rows: Rows, own: Floats, wanted: Ints) -> Floats:
    """`own` has the columns' lower bounds and then their upper ones. The `wanted` columns get those
    that they lack, with room and never 0; or infinity, if the rows give none."""
    own = np.where(abs(own) < INFINITE, own * _SIGNS, np.inf)
    limits = _propagated(rows, own.copy(), wanted)
    sizes = np.where(np.isinf(limits), 0.0, abs(limits)).max(axis=0)
    widened = np.where(limits > _NEGLIGIBLE * sizes, _ROOM * limits, np.where(sizes, sizes, 1.0))
    return np.asarray(np.where(np.isinf(own), widened, own) * _SIGNS)


def with_own_implied_bounds(structure: Structure, numbers: Floats) -> Floats | None:
    """For numbers that are no scenario's, such as their mean, whose rows imply other bounds. None
    if they imply none."""
    (row, column), spans, names = (
        structure.matrix.coordinates(),
        structure.spans,
        structure.row_names,
    )
    is_implied = np.isin(row, [k for k, name in enumerate(names) if name.startswith(IMPLIED)])
    if not is_implied.any():
        return numbers
    is_binary = np.array([not is_own(name) for name in structure.column_names])[column]
    members = np.zeros(structure.rows, dtype=np.int64)
    members[row[is_implied & ~is_binary]] = wanted = column[is_implied & ~is_binary]
    counts, numbers = (
        np.isin(row, [k for k, name in enumerate(names) if is_own(name)]),
        numbers.copy(),
    )
    values, lower, upper = (numbers[spans[part]] for part in ("matrix", "row_lower", "row_upper"))
    rows = Rows(row[counts], column[counts], values[counts], lower, upper)
    bounds = implied_bounds(
        rows, np.array([numbers[spans["lower"]], numbers[spans["upper"]]]), wanted
    )
    own = row[is_implied & is_binary]
    values[is_implied & is_binary] = -bounds[np.isinf(lower[own]).astype(np.int64), members[own]]
    return numbers if np.isfinite(values).all() else None


def with_members_implied_bounds(family: Family) -> Family:
    """The same for each member of a family, as far as its rows imply any."""
    structure = family.structure
    if not any(name.startswith(IMPLIED) for name in structure.row_names):
        return family
    places, table = np.r_[structure.spans["matrix"]], []
    for numbers in map(family.numbers, range(len(family.scenarios))):
        renewed = with_own_implied_bounds(structure, numbers)
        table.append((numbers if renewed is None else renewed)[places])
    return family.with_numbers(places, np.array(table))


def _propagated(given: Rows, limits: Floats, wanted: Ints) -> Floats:
    """Only infinite limits change, and only until the wanted columns have none."""
    rows, columns, values = (own[given.values != 0] for own in given[:3])
    # Every row becomes two of the form `values @ x <= side`.
    rows, columns = np.r_[rows, len(given.upper) + rows], np.r_[columns, columns]
    values, sides = np.r_[values, -values], np.r_[given.upper, -given.lower][rows]
    is_positive = (values > 0).astype(np.int64)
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
    return limits
