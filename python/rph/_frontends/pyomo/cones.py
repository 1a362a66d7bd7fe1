"""A convex quadratic constraint as a linear row and a second-order cone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rph._program.flat import sparse, symmetric
from rph._program.quadratic import Triangle, square_root
from rph._program.scaling import power_of_two
from rph._types import Floats, Ints

_UNIT_RANGE = 1024.0
"""By this factor a square may differ from its unit."""


class Epigraph(NamedTuple):
    """`x @ H @ x / 2 + a @ x <= b` is `unit * q + linear @ x <= bound`, for a new column q that
    satisfies `entries @ (x, q) - offsets` in the cone."""

    unit: float
    linear: Floats
    bound: float
    entries: tuple[Ints, Ints, Floats]
    offsets: Floats

    @classmethod
    def of(
        cls, hessian: Triangle, sign: float, a: Floats, b: float, q: int, unit: float | None
    ) -> Epigraph:
        """H is `sign * hessian`, and positive semidefinite. `unit` is kept if it will do."""
        from scipy.sparse.linalg import spsolve

        used, places = np.unique(np.array(list(hessian)), return_inverse=True)
        values, (left, right) = sign * np.array(list(hessian.values())), places.reshape(-1, 2).T
        i, j, factor = square_root(symmetric(values, left, right, len(used)))
        root = sparse(factor, i, used[j], i.max() + 1, len(a))
        # Pyomo multiplies out a square such as (x - 1000)², whose terms then nearly cancel.
        # Completing it, to |root x + center|² / 2, restores the digits.
        center = np.atleast_1d(spsolve((root @ root.T).tocsc(), root @ a))
        if abs(b + center @ center / 2) < abs(b):
            rest = a - root.T @ center
            remainder = b + center @ center / 2
            # Rounding errors in place of zeros would mislead the scaling.
            a = np.where(abs(rest) > 1e-12 * abs(a).max(), rest, 0.0)
            b = remainder if abs(remainder) > 1e-14 * abs(b) else 0.0
        else:
            center = np.zeros_like(center)
        # |v|² <= 2 q is |(v, q - 1/2)| <= q + 1/2, which is best conditioned where q is near 1.
        size = power_of_two(math.sqrt(abs(b))) if abs(b) > 1e-6 else 1.0
        if unit and 1 / _UNIT_RANGE <= size**2 / unit <= _UNIT_RANGE:
            size = math.sqrt(unit)
        entries = np.r_[0, 1, 2 + i], np.r_[q, q, used[j]], np.r_[1.0, 1.0, factor / size]
        return cls(size**2, a, b, entries, np.r_[-0.5, 0.5, -center / size])
