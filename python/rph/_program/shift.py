"""A program's numbers with its variables measured from another origin.

The point of a shift is that large terms cancel, so the sums are taken in twice the precision.
Tables may have a row for each scenario, or one for all.
"""

from dataclasses import replace

import numpy as np

from rph._program.family import Family, Part
from rph._program.flat import INFINITE, FlatProgram, sparse
from rph._types import Floats, Ints

_Entries = tuple[Floats, Ints, Ints]
"""A table of values, and the row and the column of each."""
_SIDES: tuple[tuple[Part, float], ...] = ("row_lower", -1.0), ("row_upper", 1.0)


def shifted_program(program: FlatProgram, origin: Floats) -> FlatProgram:
    hessian, matrix = program.hessian.tocoo(), program.matrix.tocoo()
    squares = hessian.data[None], hessian.row, hessian.col
    cost, constant = _objective(program.cost[None], np.array([[program.constant]]), squares, origin)
    sides = np.array([program.row_lower, program.row_upper])
    row_lower, row_upper = _sides(sides, (matrix.data[None], matrix.row, matrix.col), origin)
    return replace(
        program,
        cost=cost[0],
        constant=float(constant[0, 0]),
        row_lower=row_lower,
        row_upper=row_upper,
        lower=_bounds(program.lower, origin),
        upper=_bounds(program.upper, origin),
    )


def shifted_family(family: Family, origin: Floats, unseen: float) -> Family:
    """Rows that agreed to rounding could then conflict, so a side that has been rounded gives way
    by that much, unless it is below `unseen`."""
    structure = family.structure
    places = {part: np.arange(span.start, span.stop) for part, span in structure.spans.items()}
    row, column = structure.matrix.coordinates()
    moved = origin[column] != 0
    entries = family.read(places["matrix"][moved]), row[moved], column[moved]
    row, column = structure.hessian.coordinates()
    upper, off = family.read(places["hessian"]), row != column
    squares = np.c_[upper, upper[:, off]], np.r_[row, column[off]], np.r_[column, row[off]]
    new: dict[Part, Floats] = {}
    new["cost"], new["constant"] = _objective(
        family.read(places["cost"]), family.read(places["constant"]), squares, origin
    )
    is_moved = np.isin(np.arange(structure.rows), entries[1])
    is_moved[structure.linear_rows :] = False
    for side, way in _SIDES:
        sides = family.read(places[side])
        slack = _rounding(sides) * is_moved
        new[side] = _sides(sides, entries, origin) + way * np.where(slack > unseen, slack, 0.0)
    new["lower"] = _bounds(family.read(places["lower"]), origin)
    new["upper"] = _bounds(family.read(places["upper"]), origin)
    for part, table in new.items():
        family = family.with_numbers(places[part], table)
    return family


def _rounding(numbers: Floats) -> Floats:
    """Two units in the last place, or 0 for a number whose last eight bits show it to be exact."""
    numbers = np.where(abs(numbers) < INFINITE, abs(numbers), 0.0)
    unit = np.spacing(numbers)
    return np.where(numbers % (256 * unit) == 0, 0.0, 2 * unit)


def _bounds(bounds: Floats, origin: Floats) -> Floats:
    return np.where(abs(bounds) < INFINITE, bounds - origin, bounds)


def _sides(sides: Floats, entries: _Entries, origin: Floats) -> Floats:
    (values, row, column), is_finite = entries, abs(sides) < INFINITE
    moved = _sums(np.where(is_finite, sides, 0.0), _products(values, -origin[column]), row)
    return np.where(is_finite, moved, sides)


def _objective(
    cost: Floats, constant: Floats, squares: _Entries, origin: Floats
) -> tuple[Floats, Floats]:
    """The new costs and constant. `squares` has both triangles of the Hessian."""
    values, row, column = squares
    slopes = _products(values, origin[column])
    linear = _products(cost, origin)
    curved = [own for slope in slopes for own in _products(slope, origin[row] / 2)]
    members = max(len(cost), len(values))
    terms = np.hstack([np.broadcast_to(t, (members, t.shape[1])) for t in (*linear, *curved)])
    return _sums(cost, slopes, row), _sums(constant, [terms], np.zeros(terms.shape[1], np.int64))


def _products(a: Floats, b: Floats) -> list[Floats]:
    """The rounded products and their errors, which add up to the exact ones (Dekker, 1971)."""

    def halves(x: Floats) -> tuple[Floats, Floats]:
        spread = x * (2.0**27 + 1)
        high = spread - (spread - x)
        return high, x - high

    (a1, a2), (b1, b2), product = halves(a), halves(b), a * b
    return [product, a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2]


def _sums(start: Floats, tables: list[Floats], targets: Ints) -> Floats:
    """`start`, with each table's columns added to these columns of it. The terms' leading digits
    are cut off at one place, and so add up exactly (Rump, Ogita and Oishi, 2008)."""
    width, members = start.shape[1], max(len(start), len(tables[0]))
    terms = np.hstack([np.broadcast_to(t, (members, t.shape[1])) for t in (start, *tables)])
    targets = np.r_[np.arange(width), np.tile(targets, len(tables))]
    gather = sparse(np.ones(len(targets)), np.arange(len(targets)), targets, len(targets), width)
    ceiling = np.ldexp(2.0, np.frexp(abs(terms) @ gather)[1])[:, targets]
    leading = (terms + ceiling) - ceiling
    return np.asarray(leading @ gather + (terms - leading) @ gather)
