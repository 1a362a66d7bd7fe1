"""Whether a point is feasible, and what its multipliers prove."""

import math
from collections import defaultdict
from copy import copy
from typing import Any

import numpy as np

from rph._backends.parameters import (
    BEYOND_ROUNDING,
    DUAL_TOLERANCE,
    MAX_DRIFT,
    PRICE_STEPS,
    PRICED,
    ROUNDED_SLOPE,
    ROUNDING,
    ROW_TOLERANCE,
)
from rph._program.family import Cone
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling, ordinary
from rph._types import Bools, Floats, Ints


def is_feasible(program: FlatProgram, x: Floats, scales: Scaling) -> bool:
    """Whether a point that is within the column bounds meets the rows and cones."""
    activity, linear = program.matrix @ x, program.linear_rows
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    slack = ROW_TOLERANCE[1] * scales.rows
    if not program.cones and (excess <= slack).all():
        return True
    slack = slack + ROW_TOLERANCE[0] * (abs(program.matrix) @ abs(x))
    if not (excess <= slack)[:linear].all():
        return False
    for cone, rows in cone_rows(program).items():
        offset = program.row_lower[rows]
        room = (slack[rows] + ROW_TOLERANCE[0] * abs(offset)).max(axis=1)
        if not in_cone(cone, activity[rows] - offset, room).all():
            return False
    return True


def violates_rows(program: FlatProgram, x: Floats) -> bool:
    """Whether a linear program's point misses a row by more than rounding explains."""
    activity = program.matrix @ x
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    return bool(
        (excess > BEYOND_ROUNDING * (abs(program.matrix) @ abs(x)) + ROW_TOLERANCE[1]).any()
    )


def repair_cost(
    program: FlatProgram, x: Floats, duals: Floats | None, is_vertex: bool = False
) -> float:
    """By how much the objective may rise if `x` is made to meet the rows exactly.

    A row's own dual will not do as its price, since it is 0 if the solver has not noticed the row.
    So the price is also that of moving the row's columns, as in the core's `model/residuals.rs`.
    Rows of fixed columns are left out, since their errors are those of whoever fixed them.
    A vertex can meet its rows to rounding, so one that does not is charged its costliest column.
    """
    activity = program.matrix @ x
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    excess[program.linear_rows :], cost = 0.0, 0.0
    for cone, rows in cone_rows(program).items():
        points = activity[rows] - program.row_lower[rows]
        if cone.kind == "soc":
            excess[rows[:, 0]] = np.linalg.norm(points[:, 1:], axis=1) - points[:, 0]
        elif duals is not None:
            cost += (-(duals[rows] * points).sum(axis=1)).clip(min=0).sum()
    if not (excess > 10 * ROUNDING * abs(activity)).any():
        return cost
    column, entries, height = program.matrix.indices, abs(program.matrix.data), len(excess)
    sized = _with_entries(program.matrix, entries)
    terms = sized @ abs(x)
    is_broken = (excess > 10 * ROUNDING * terms) & (sized @ (program.lower < program.upper) > 0)
    if not is_broken.any():
        return cost
    row = np.repeat(np.arange(height), np.diff(program.matrix.indptr))
    prices = _least_prices(program, row) if duals is None else abs(duals)
    sizes = abs(program.cost) + abs(program.hessian @ x)
    sizes += np.bincount(column, entries * prices[row], len(x))
    weights = abs(x) + 1e-9
    worth = (_with_entries(sized, np.sign(entries)) @ (sizes * weights))[is_broken]
    moving = worth / (sized @ weights)[is_broken]
    prices = np.maximum(prices[is_broken], moving)
    if not (is_clear := is_broken & (excess > BEYOND_ROUNDING * terms)).any():
        return cost + float(excess[is_broken] @ prices)
    # A huge column that costs nothing may be held by another row. Then one with a price must move.
    costs = abs(program.cost[program.cost != 0])
    is_priced = (sizes > PRICED * ordinary(costs))[column] & (entries > 0)
    # A column counts only with room to mend its row, or half of it where none has more.
    movable = _movable(program, x, activity, row)
    has_room = np.bincount(row, is_priced & (movable >= excess[row]), height) > 0
    is_priced &= (movable >= np.where(has_room, excess, excess / 2)[row]) | ~is_broken[row]
    way, least = -1 if is_vertex else 1, np.full(height, np.inf)
    for _ in range(PRICE_STEPS):
        found = np.full(height, np.inf)
        np.minimum.at(found, row[is_priced], way * sizes[column[is_priced]] / entries[is_priced])
        least = np.minimum(least, abs(found))
        if np.isfinite(least[is_clear]).all():
            break
        # In a row without one, a column has the price of its other rows.
        is_known = np.isfinite(least)[row]
        np.maximum.at(sizes, column[is_known], least[row[is_known]] * entries[is_known])
        is_priced = ~is_known & np.isin(column, column[is_known]) & (entries > 0)
    least[np.isinf(least) | ~is_clear] = 0.0
    return cost + float(excess[is_broken] @ np.maximum(prices, least[is_broken]))


def _with_entries(matrix: Any, entries: Floats) -> Any:
    """A new sparse matrix takes too long to make, next to a search of a small program."""
    other = copy(matrix)
    other.data = entries
    return other


def within_singleton_rows(program: FlatProgram, x: Floats, scales: Floats) -> Floats:
    """With slight misses of the rows of one entry passed on to their columns' other rows, where
    their price shows."""
    moved = x.clip(*_implied_bounds(program)).clip(*program.bounds)
    is_slight = abs(moved - x) <= ROW_TOLERANCE[0] * (abs(x) + scales)
    return np.where(is_slight & ~program.integer, moved, x)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _implied_bounds(program: FlatProgram) -> tuple[Floats, Floats]:
    """A row of one entry counts as a bound."""
    matrix = program.matrix
    rows = np.flatnonzero(np.diff(matrix.indptr)[: program.linear_rows] == 1)
    places = matrix.indptr[rows]
    ends = np.array([program.row_lower[rows], program.row_upper[rows]]) / matrix.data[places]
    lower, upper = program.lower.copy(), program.upper.copy()
    np.fmax.at(lower, matrix.indices[places], ends.min(axis=0))
    np.fmin.at(upper, matrix.indices[places], ends.max(axis=0))
    return lower, upper


@np.errstate(invalid="ignore")
def _movable(program: FlatProgram, x: Floats, activity: Floats, row: Ints) -> Floats:
    """For each entry, how far its column can move a broken row towards its bounds."""
    column, entries = program.matrix.indices, program.matrix.data
    lower, upper = _implied_bounds(program)
    is_rising = (activity > program.row_upper)[row] == (entries < 0)
    room = np.where(is_rising, (upper - x)[column], (x - lower)[column])
    return np.asarray(room * abs(entries))


def _least_prices(program: FlatProgram, row: Ints) -> Floats:
    """In place of duals: for each row, the cheapest way to move it by a column that has a cost.
    `row` is that of each entry."""
    prices = np.full(len(program.row_lower), np.inf)
    ratios = abs(program.cost[program.matrix.indices] / program.matrix.data)
    np.minimum.at(prices, row[ratios > 0], ratios[ratios > 0])
    return np.where(prices < np.inf, prices, 0.0)


def has_free_descent(program: FlatProgram) -> bool:
    """Whether one column is a ray by itself, however small its cost is next to the others."""
    step = -np.sign(program.cost) * (program.hessian.diagonal() == 0)
    free = (step != 0) & np.isinf(np.where(step > 0, program.upper, program.lower))
    if not free.any():
        return False
    entries = program.matrix.tocoo()
    row, rising = entries.row, entries.data * step[entries.col] > 0
    side = np.where(rising, program.row_upper[row], program.row_lower[row])
    free[entries.col[np.isfinite(side) | (row >= program.linear_rows)]] = False
    return bool(free.any())


def are_dual(program: FlatProgram, duals: Floats) -> bool:
    """Whether multipliers lie in the dual cones, as `dual_bound` takes for granted."""
    if not np.isfinite(duals).all():
        return False
    for cone, rows in cone_rows(program).items():
        points = from_dual(cone, duals[rows])
        if not in_cone(cone, points, 1e-9 * (1 + abs(points).max(axis=1))).all():
            return False
    return True


def cone_rows(program: FlatProgram) -> dict[Cone, Ints]:
    """For each shape of cone, a table with a line of row numbers for each cone of that shape."""
    starts, start = defaultdict(list), program.linear_rows
    for cone in program.cones:
        starts[cone].append(start)
        start += cone.rows
    return {cone: np.add.outer(first, np.arange(cone.rows)) for cone, first in starts.items()}


def from_dual(cone: Cone, duals: Floats) -> Floats:
    """Points (rows) that lie in the cone just when these lie in its dual."""
    if cone.kind == "exp":
        return np.asarray(duals[:, [1, 0, 2]] * [-1, -1, math.e])
    if cone.kind == "pow":
        return np.asarray(duals / [cone.exponent, 1 - cone.exponent, 1])
    return duals


def in_cone(cone: Cone, points: Floats, room: Floats) -> Bools:
    """Whether each point (a row) lies in the cone once it has moved inwards by about `room`."""
    if cone.kind == "soc":
        return np.asarray(np.linalg.norm(points[:, 1:], axis=1) <= points[:, 0] + room)
    if cone.kind == "psd":
        order = math.isqrt(2 * cone.rows)
        row, column = np.tril_indices(order)
        matrices = np.zeros((len(points), order, order))
        matrices[:, row, column] = points / np.where(row == column, 1, math.sqrt(2))
        return np.asarray(np.linalg.eigvalsh(matrices)[:, 0] >= -room)
    x, y, z = points.T
    # Outside the cone's domain these are NaN, which compares as false.
    with np.errstate(invalid="ignore", divide="ignore"):
        if cone.kind == "exp":
            return np.asarray(x - room <= (y + room) * np.log((z + 3 * room) / (y + room)))
        return np.asarray(abs(z) <= (x + room) ** cone.exponent * (y + room) ** (1 - cone.exponent))


@np.errstate(over="ignore", invalid="ignore")
def dual_bound(
    program: FlatProgram, x: Floats, duals: Floats, small: float = 1.0, units: Floats | float = 1.0
) -> float:
    """The Lagrangian bound of a scaled program, with its objective linearised at `x`.

    No solver's reduced costs are exactly zero, so each is charged over its variable's range. One
    that is only rounding counts as if the variable could move by its own size and 1 more. For one
    that is small, a missing bound is as far off as the program's largest. Any other makes the
    result -inf if it points to no bound. Small is measured against a reduced cost's terms, plus
    `small` in case they vanish. `units` are the columns' natural sizes, where they exceed 1.
    """
    side = np.where(duals > 0, program.row_lower, program.row_upper)
    side[program.linear_rows :] = program.row_lower[program.linear_rows :]
    duals = np.where(np.isfinite(side), duals, 0.0)
    side[duals == 0] = 0.0
    curvature = program.hessian @ x
    reduced = program.cost + curvature - program.matrix.T @ duals
    entries = abs(program.matrix)
    size = abs(program.cost) + abs(curvature) + entries.T @ abs(duals)
    widths = entries.max(axis=1).toarray().ravel() if entries.nnz else np.ones(len(duals))
    sides = np.array([program.row_lower, program.row_upper])[:, widths > 0] / widths[widths > 0]
    ends = abs(np.r_[x, *program.bounds, *sides])
    costs = abs(program.cost[program.cost != 0])
    floor = min(np.clip(100 * costs.min(initial=1.0), 1e-6, 1.0), max(ordinary(costs), 1e-9))
    radius = np.where(
        abs(reduced) <= DUAL_TOLERANCE * (small + size), ends[ends < np.inf].max() + 1, np.inf
    )
    radius = np.where(
        abs(reduced) <= ROUNDED_SLOPE * (1e-3 * floor / units + size), abs(x) + 1, radius
    )
    corner = np.where(
        reduced > 0, np.maximum(program.lower, x - radius), np.minimum(program.upper, x + radius)
    )
    # With a large drift, the optimum may be of another size altogether.
    drift = abs(reduced * x)[(program.lower < corner) & (corner < program.upper)].sum()
    if drift > MAX_DRIFT * ((abs(program.cost) + abs(curvature)) @ abs(x) + floor):
        return -math.inf
    bound = float(program.constant - x @ curvature / 2 + duals @ side + reduced @ corner)
    terms = abs(duals) @ abs(side) + size @ abs(x) + abs(x) @ (abs(program.hessian) @ abs(x))
    return bound - ROUNDING * float(terms) if math.isfinite(bound) else -math.inf
