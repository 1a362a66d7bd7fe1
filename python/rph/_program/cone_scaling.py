"""The same cones, written so that their entries are of one size near a given point.

CVXPY writes t >= x² as |(1 - t, 2x)| <= 1 + t, which loses all accuracy once t is far from 1.
No scaling of rows mends that, but each such cone has maps onto itself that do.
"""

import math
from dataclasses import replace

import numpy as np

from rph._program.flat import FlatProgram, sparse
from rph._program.scaling import power_of_two
from rph._types import Floats

_MAX_FACTOR = 2.0**40
_WORTHWHILE = 16.0


def balanced(program: FlatProgram, x: Floats) -> FlatProgram | None:
    """An equivalent program with the same columns, or None if no cone would gain."""
    matrix, height = program.matrix, len(program.row_lower)
    values = matrix @ x - program.row_lower
    # Two maps in turn, so that what cancels in the first cancels exactly.
    first: dict[tuple[int, int], float] = {}
    second: dict[tuple[int, int], float] = {}
    end = program.linear_rows
    for cone in program.cones:
        a, b, c, end = end, end + 1, end + 2, end + cone.rows
        if cone.kind == "soc" and cone.rows > 2:
            columns = [matrix.indices[matrix.indptr[i] : matrix.indptr[i + 1]] for i in (a, b)]
            if np.array_equal(*columns) and (k := _rotation(values[a:end])) != 1:
                first |= {(a, a): 1, (a, b): 1, (b, a): 1, (b, b): -1}
                second |= {(a, a): 0.5 / k, (a, b): k / 2, (b, a): 0.5 / k, (b, b): -k / 2}
        elif cone.kind == "exp" and values[b] > 0:
            ratio = max(values[c] / values[b], math.exp(np.clip(values[a] / values[b], -50, 50)))
            if (k := _factor(1 / ratio)) != 1:
                first |= {(a, b): math.log(k), (c, c): k}
        elif cone.kind == "pow" and values[a] > 0:
            k = _factor(values[b] / values[a]) if values[b] > 0 else 1
            if k != 1:
                first |= {(a, a): k, (c, c): k**cone.exponent}
    if not first:
        return None
    offsets = program.row_lower[program.linear_rows :]
    for entries in (first, second):
        entries = {(row, row): 1.0 for row in range(height)} | entries
        rows, columns_ = np.array(list(entries)).T
        step = sparse(np.array(list(entries.values()), float), rows, columns_, height, height)
        matrix = step @ matrix
        offsets = step[program.linear_rows :, program.linear_rows :] @ offsets
    matrix.eliminate_zeros()
    matrix.sort_indices()
    row_lower = np.r_[program.row_lower[: program.linear_rows], offsets]
    return replace(program, matrix=matrix, row_lower=row_lower)


def _rotation(point: Floats) -> float:
    """The cone is u v >= |w|²; the k that makes u / k and v k equal."""
    u, v, square = point[0] + point[1], point[0] - point[1], point[2:] @ point[2:]
    larger = max(u, v)
    # An inexact point may lie outside, where the smaller of the two says nothing.
    smaller = max(min(u, v), square / larger) if larger > 0 else 0.0
    if smaller <= 0:
        return 1.0
    return _factor(math.sqrt(larger / smaller if u >= v else smaller / larger))


def _factor(ratio: float) -> float:
    if 1 / _WORTHWHILE < ratio < _WORTHWHILE:
        return 1.0
    return power_of_two(min(max(ratio, 1 / _MAX_FACTOR), _MAX_FACTOR))
