"""MathOptFormat's constraints, each a function in a set, as bounds, rows and cones."""

import math

import numpy as np

from rph._formats import limits
from rph._formats.json_item import Item
from rph._formats.model import (
    NO_LOWER,
    NO_UPPER,
    Affine,
    Column,
    Entries,
    Row,
    StageModel,
    total,
)
from rph._formats.stochoptformat.functions import Functions, Scalar, kind_of
from rph._frontends.pyomo.cones import Epigraph
from rph._frontends.smps.text import shown
from rph._program.family import Cone
from rph._program.quadratic import is_semidefinite

_INTERVALS = {
    "LessThan": (None, "upper"),
    "GreaterThan": ("lower", None),
    "Interval": ("lower", "upper"),
    "EqualTo": ("value", "value"),
    "Parameter": ("value", "value"),
}
_INTEGERS = {"Integer": (-math.inf, math.inf), "ZeroOne": (0.0, 1.0)}
_ORTHANTS = {
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
    "Zeros": (0.0, 0.0),
    "Reals": (-math.inf, math.inf),
}
PSD = "PositiveSemidefiniteConeTriangle"
_CONES = "SecondOrderCone", "RotatedSecondOrderCone", "ExponentialCone", "PowerCone", PSD
_SUPPORTED = *_INTERVALS, *_INTEGERS, *_ORTHANTS, "HyperRectangle", *_CONES


def psd_scales(rows: int) -> list[float]:
    """From MathOptFormat's triangle to Clarabel's."""
    order = math.isqrt(2 * rows)
    return [1.0 if i == j else math.sqrt(2) for j in range(order) for i in range(j + 1)]


def add_constraint(model: StageModel, functions: Functions, item: Item, name: str) -> None:
    kind, function = kind_of(own := item["set"]), item["function"]
    if kind not in _SUPPORTED:
        raise own.error(
            f"the set {shown(kind)} is not supported; restate it with {', '.join(_SUPPORTED)}"
        )
    if kind in _INTERVALS:
        low, high = _INTERVALS[kind]
        sides = own[low].limit() if low else -math.inf, own[high].limit() if high else math.inf
        _add_interval(model, item, name, functions.scalar(function), *sides)
    elif kind in _INTEGERS:
        scalar = _affine(item, functions.scalar(function))
        if (place := scalar.column) is None:
            column = Column(f"<{name}>", is_decision=False)
            place = model.add_equal(column, scalar.entries, scalar.constant)
        model.columns[place].is_integer = True
        _add_interval(model, item, name, Scalar(column=place), *_INTEGERS[kind])
    elif kind in _CONES:
        _add_cone(model, own, name, [_affine(item, row) for row in functions.vector(function)])
    else:
        rows = functions.vector(function)
        for index, (row, sides) in enumerate(zip(rows, _box(own, len(rows)), strict=True)):
            _add_interval(model, item, f"{name}[{index}]", row, *sides)


def _box(own: Item, count: int) -> list[tuple[float, float]]:
    if (kind := kind_of(own)) in _ORTHANTS:
        _check_dimension(own, own["dimension"].number(), count)
        return [_ORTHANTS[kind]] * count
    for side in own["lower"], own["upper"]:
        _check_dimension(side, len(side), count)
    return [(a.limit(), b.limit()) for a, b in zip(own["lower"], own["upper"], strict=True)]


def _check_dimension(own: Item, dimension: float, count: int) -> None:
    if dimension != count:
        raise own.error(f"the set has dimension {dimension:g}, but its function has {count} rows")


def _affine(item: Item, scalar: Scalar) -> Scalar:
    if scalar.hessian:
        raise item.error("in this set, a product needs a random or fixed variable as one factor")
    return scalar


def _add_interval(
    model: StageModel, item: Item, name: str, scalar: Scalar, lower: float, upper: float
) -> None:
    if lower == math.inf or upper == -math.inf:
        raise item["set"].error("no number lies in this set, whose bound is infinite")
    if scalar.column is not None:
        column = model.columns[scalar.column]
        column.lower = Affine(max(column.lower.constant, lower))
        column.upper = Affine(min(column.upper.constant, upper))
    elif math.isinf(lower) and math.isinf(upper):
        return
    elif scalar.hessian:
        _add_quadratic(model, item, name, scalar, lower, upper)
    else:
        shift = scalar.constant.scaled(-1.0)
        low = total([Affine(lower), shift]) if lower > -math.inf else NO_LOWER
        high = total([Affine(upper), shift]) if upper < math.inf else NO_UPPER
        model.rows.append(Row(name, scalar.entries, low, high))


def _add_quadratic(
    model: StageModel, item: Item, name: str, scalar: Scalar, lower: float, upper: float
) -> None:
    """The part that is not random becomes an epigraph, and the rest joins its linear row."""
    hessian, (sign, side) = scalar.hessian, (1.0, upper) if upper < math.inf else (-1.0, lower)
    if len({k for pair in hessian if pair[0] != pair[1] for k in pair}) > limits.MAX_COUPLED:
        raise item.error(
            f"its cross terms have more than the limit of {limits.MAX_COUPLED:,} variables; write "
            "it as a SecondOrderCone"
        )
    if math.isfinite(upper - lower) or not is_semidefinite(hessian, sign):
        raise item.error(
            "this quadratic constraint is not convex; if it stands for a cone, write it as a "
            "SecondOrderCone or a RotatedSecondOrderCone"
        )
    used = sorted({k for pair in hessian for k in pair} | {k for k, _ in scalar.entries})
    local, linear = {column: k for k, column in enumerate(used)}, np.zeros(len(used))
    for column, value in scalar.entries:
        linear[local[column]] += sign * value.constant
    squares = {(local[i], local[j]): value for (i, j), value in hessian.items()}
    constant = scalar.constant
    epigraph = Epigraph.of(
        squares, sign, linear, sign * (side - constant.constant), len(used), None
    )
    used.append(model.add(Column(f"<{name}>", is_decision=False)))
    entries = list(zip(used, map(Affine, [*epigraph.linear.tolist(), epigraph.unit]), strict=True))
    entries += [(k, Affine(0.0, own.slopes).scaled(sign)) for k, own in scalar.entries]
    bound = Affine(epigraph.bound, constant.scaled(-sign).slopes)
    model.rows.append(Row(name, entries, NO_LOWER, bound))
    rows = [(Entries(), Affine(-own)) for own in epigraph.offsets.tolist()]
    for row, column, value in zip(*(own.tolist() for own in epigraph.entries), strict=True):
        rows[row][0].append((used[column], Affine(value)))
    model.add_cone(Cone("soc", len(rows)), name, rows)


def _add_cone(model: StageModel, own: Item, name: str, rows: list[Scalar]) -> None:
    kind, count = kind_of(own), len(rows)
    mixes = [[(row, 1.0)] for row in rows]
    if kind == PSD:
        order = own["side_dimension"].whole(1, count)
        _check_dimension(own, order * (order + 1) // 2, count)
        cone, mixes = (
            Cone("psd", count),
            [[own] for own in zip(rows, psd_scales(count), strict=True)],
        )
    elif kind in ("ExponentialCone", "PowerCone"):
        _check_dimension(own, 3, count)
        cone = Cone("exp", 3) if kind == "ExponentialCone" else Cone("pow", 3, _exponent(own))
    else:
        is_rotated, cone = kind == "RotatedSecondOrderCone", Cone("soc", count)
        _check_dimension(own, own["dimension"].whole(1 + is_rotated, limits.MAX_VALUES), count)
        if is_rotated:
            # 2 t u >= |x|² is t + u >= |(t - u, √2 x)|.
            mixes = [[(rows[0], 1.0), (rows[1], sign)] for sign in (1.0, -1.0)]
            mixes += [[(row, math.sqrt(2))] for row in rows[2:]]
    if count == 1:
        model.rows.append(Row(name, rows[0].entries, rows[0].constant.scaled(-1.0), NO_UPPER))
    else:
        model.add_cone(cone, name, map(_combined, mixes))


def _exponent(own: Item) -> float:
    if not 0 < (exponent := own["exponent"].number()) < 1:
        raise own["exponent"].expected("a number above 0 and below 1")
    return exponent


def _combined(mix: list[tuple[Scalar, float]]) -> tuple[Entries, Affine]:
    entries = [(k, value.scaled(weight)) for row, weight in mix for k, value in row.entries]
    return entries, total(row.constant.scaled(weight) for row, weight in mix)
