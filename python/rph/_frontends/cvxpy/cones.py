"""A compiled cone as a CVXPY constraint again."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from rph._program.family import Cone
from rph._program.flat import sparse


def cone_constraint(cone: Cone, entries: Any) -> Any:
    """The constraint that an expression, with one entry for each row, lies in the cone."""
    match cone.kind:
        case "soc":
            return cp.SOC(entries[0], entries[1:])
        case "exp":
            return cp.ExpCone(entries[0], entries[1], entries[2])
        case "pow":
            return cp.PowCone3D(entries[0], entries[1], entries[2], cone.exponent)
        case "psd":
            order = math.isqrt(2 * cone.rows)
            return cp.reshape(square_map(cone) @ entries, (order, order), order="C") >> 0


def square_map(cone: Cone) -> Any:
    """The map from a semidefinite cone's rows to all the entries of its matrix."""
    order = math.isqrt(2 * cone.rows)
    i, j = np.tril_indices(order)
    share, rows = np.where(i == j, 0.5, math.sqrt(0.5)), np.arange(cone.rows)
    places = np.r_[i * order + j, j * order + i]
    return sparse(np.r_[share, share], places, np.r_[rows, rows], order * order, cone.rows)
