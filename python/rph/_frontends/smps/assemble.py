"""From the core file and a table of random values to one family of arrays."""

import copy
import math

import numpy as np

from rph._frontends.smps.core import Core
from rph._frontends.smps.entries import Entry
from rph._frontends.smps.periods import Periods
from rph._program.family import Family, Pattern, Structure
from rph._types import Floats, Ints


def assemble(core: Core, periods: Periods, entries: list[Entry], table: Floats) -> Family:
    """`table` is scenarios by entries."""
    core = _with_switches(core)
    columns = len(core.columns) + len(core.semicontinuous)
    sign = -1.0 if core.maximize else 1.0
    senses = np.array(core.senses)
    kept = senses != "N"
    new_row, rows = np.cumsum(kept) - 1, int(kept.sum())
    kind = np.array([entry.kind for entry in entries], dtype=str)
    row = np.array([entry.row for entry in entries], dtype=np.int64)
    column = np.array([entry.column for entry in entries], dtype=np.int64)

    at, numbers = _triplets(
        {(e.row, e.column): 0.0 for e in entries if e.kind == "matrix"} | core.matrix
    )
    cost = np.zeros(columns)
    cost[at[at[:, 0] == core.objective, 1]] = numbers[at[:, 0] == core.objective]
    at, numbers = at[kept[at[:, 0]]], numbers[kept[at[:, 0]]]
    matrix, numbers, keys = _compress(new_row[at[:, 0]], at[:, 1], numbers, rows, columns)
    at, products = _triplets(core.hessian)
    hessian, products, _ = _compress(at[:, 0], at[:, 1], products, columns, columns)
    structure = Structure(
        rows=rows,
        matrix=matrix,
        hessian=hessian,
        integer=np.isin(np.arange(columns), list(core.integer)),
        listed=np.argsort(periods.of_column, kind="stable"),
    )
    rhs, ranges = _dense(core.rhs, len(senses), 0.0), _dense(core.ranges, len(senses), math.nan)
    row_lower, row_upper = row_bounds(senses[kept], rhs[kept], ranges[kept])
    base = structure.pack(
        {
            "cost": sign * cost,
            # MPS moves the objective's constant to the right-hand side.
            "constant": -sign * rhs[[core.objective]],
            "hessian": sign * products,
            "matrix": numbers,
            "row_lower": row_lower,
            "row_upper": row_upper,
            "lower": _dense(core.lower, columns, 0.0),
            "upper": _dense(core.upper, columns, math.inf),
        }
    )

    start = {part: span.start for part, span in structure.spans.items()}
    costs = (kind == "matrix") & (row == core.objective)
    constant = (kind == "rhs") & (row == core.objective)
    inner = (kind == "matrix") & kept[row]
    slots = np.searchsorted(keys, column[inner] * rows + new_row[row[inner]])
    moved = np.unique(row[np.isin(kind, ["rhs", "range"]) & kept[row]])

    def for_moved(which: str, usual: Floats) -> Floats:
        chosen = (kind == which) & kept[row]
        values = np.tile(usual[moved], (len(table), 1))
        values[:, np.searchsorted(moved, row[chosen])] = table[:, chosen]
        return values

    lows, highs = row_bounds(senses[moved], for_moved("rhs", rhs), for_moved("range", ranges))
    return _family(
        structure,
        base,
        [
            (start["cost"] + column[costs], sign * table[:, costs]),
            (np.full(constant.sum(), start["constant"]), -sign * table[:, constant]),
            (start["matrix"] + slots, table[:, inner]),
            (start["row_lower"] + new_row[moved], lows),
            (start["row_upper"] + new_row[moved], highs),
            (start["lower"] + column[kind == "lower"], table[:, kind == "lower"]),
            (start["upper"] + column[kind == "upper"], table[:, kind == "upper"]),
        ],
    )


def _family(structure: Structure, base: Floats, pieces: list[tuple[Ints, Floats]]) -> Family:
    """Numbers on which all scenarios agree go to the base."""
    varying = []
    for positions, values in pieces:
        base[positions] = values[0]
        differ = np.flatnonzero((values != values[0]).any(axis=0))
        differ = differ[np.argsort(positions[differ])]
        varying.append((positions[differ], values[:, differ]))
    table = np.ascontiguousarray(np.hstack([values for _, values in varying]))
    where = np.concatenate([positions for positions, _ in varying])
    return Family(structure, base, np.arange(len(table)), where, table)


def _with_switches(core: Core) -> Core:
    """Give each semi-continuous x a binary z of its own, with lower z <= x <= upper z."""
    if not core.semicontinuous:
        return core
    core = copy.deepcopy(core)
    for switch, column in enumerate(sorted(core.semicontinuous), len(core.columns)):
        for sense, bound in (("G", core.lower.pop(column, 0.0)), ("L", core.upper[column])):
            core.matrix[len(core.senses), column] = 1.0
            core.matrix[len(core.senses), switch] = -bound
            core.senses.append(sense)
        core.integer.add(switch)
        core.upper[switch] = 1.0
    return core


def row_bounds(senses: np.ndarray, rhs: Floats, ranges: Floats) -> tuple[Floats, Floats]:
    """A range of NaN is no range. On an E row its sign says which side it extends."""
    width = np.where(np.isnan(ranges), np.where(senses == "E", 0.0, math.inf), abs(ranges))
    downward = (senses == "L") | ((senses == "E") & (ranges < 0))
    # An infinite right-hand side lifts the row, range and all.
    origin = np.where(np.isinf(rhs), 0.0, rhs)
    width = np.where(np.isinf(rhs), math.inf, width)
    return np.where(downward, origin - width, rhs), np.where(downward, rhs, origin + width)


def _triplets(entries: dict[tuple[int, int], float]) -> tuple[Ints, Floats]:
    places = np.array(list(entries), dtype=np.int64).reshape(-1, 2)
    return places, np.fromiter(entries.values(), float, len(entries))


def _compress(
    row: Ints, column: Ints, values: Floats, rows: int, columns: int
) -> tuple[Pattern, Floats, Ints]:
    """The pattern, and the values and `column * rows + row` in its order."""
    keys = column * rows + row
    order = np.argsort(keys)
    indptr = np.searchsorted(column[order], np.arange(columns + 1))
    return Pattern(indptr, row[order]), values[order], keys[order]


def _dense(values: dict[int, float], size: int, default: float) -> Floats:
    array = np.full(size, default)
    array[list(values)] = list(values.values())
    return array
