"""The perspective `s * f(x / s)` as constraints.

CVXPY's own form is wrong for a function that needs several second-order cones.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from rph._frontends.cvxpy.cones import cone_constraint
from rph._frontends.cvxpy.conic import Conic, Row
from rph._program.flat import sparse


def scaled_epigraph(conic: Conic, variables: list[Any], scale: Any) -> list[Any]:
    """That the variables, divided by `scale`, meet the constraints and bounds of `conic`."""
    width, entries = len(conic.lower), conic.entries
    z, scale = cp.Variable(width), cp.sum(scale)
    matrix = sparse(entries.value, entries.row, entries.column, len(conic.kinds), width + 1)
    whole = cp.hstack([z, scale])

    constraints = []
    for kind, cone in ((Row.ZERO, cp.Zero), (Row.NONNEG, cp.NonNeg)):
        if len(rows := np.flatnonzero(conic.kinds == kind)):
            constraints.append(cone(matrix[rows] @ whole))
    rows = np.flatnonzero(conic.kinds == Row.CONE)
    for cone in conic.cones:
        constraints.append(cone_constraint(cone, matrix[rows[: cone.rows]] @ whole))
        rows = rows[cone.rows :]
    for bound, sign in ((conic.lower, 1), (conic.upper, -1)):
        if (finite := np.isfinite(bound)).any():
            constraints.append(sign * z[finite] >= sign * bound[finite] * scale)
    for variable in variables:
        constraints.append(cp.vec(variable, "C") == conic.columns[variable.id].matrix(width) @ z)
    return constraints
