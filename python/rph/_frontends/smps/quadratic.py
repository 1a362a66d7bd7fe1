"""The quadratic part of the core file's objective."""

from __future__ import annotations

import math

import numpy as np

from rph._frontends.smps.text import Line

_ROUNDING = 1e-7
"""How far below zero an eigenvalue may lie, once the diagonal is scaled to 1."""


class Quadratic:
    """Collects Q: QUADOBJ lists one triangle, QMATRIX both, and QSECTION either."""

    def __init__(self) -> None:
        self._entries: dict[tuple[int, int], tuple[float, str, Line]] = {}

    def add(self, line: Line, section: str, first: int, second: int, value: float) -> None:
        if (first, second) in self._entries:
            raise line.error("this pair of columns is given twice")
        if section == "QUADOBJ" and (second, first) in self._entries:
            raise line.error("QUADOBJ takes one triangle; call the section QMATRIX to give both")
        self._entries[first, second] = value, section, line

    def triangle(self, maximize: bool) -> dict[tuple[int, int], float]:
        """The upper triangle, once it is known to give a convex problem."""
        upper = {}
        for (first, second), (value, section, line) in self._entries.items():
            absent = 0.0 if section == "QMATRIX" else value
            mirror = self._entries.get((second, first), (absent,))[0]
            if not math.isclose(value, mirror, rel_tol=1e-9):
                raise line.error(
                    f"{section} must be symmetric, but this entry's mirror image is {mirror:g}; "
                    "call the section QUADOBJ to give one triangle"
                )
            if value:
                upper[min(first, second), max(first, second)] = value
        if upper and not _is_semidefinite(upper, -1.0 if maximize else 1.0):
            shape, sign = ("concave", "negative") if maximize else ("convex", "positive")
            start = next(iter(self._entries.values()))[2]
            raise start.error(f"the objective is not {shape}: Q must be {sign} semidefinite")
        return upper


def _is_semidefinite(upper: dict[tuple[int, int], float], sign: float) -> bool:
    used, places = np.unique(np.array(list(upper)), return_inverse=True)
    rows, columns = places.reshape(-1, 2).T
    values = sign * np.array(list(upper.values()))
    on_diagonal = rows == columns
    diagonal = np.zeros(len(used))
    diagonal[rows[on_diagonal]] = values[on_diagonal]
    if (diagonal <= 0).any() or on_diagonal.all():
        return bool((diagonal > 0).all())

    from scipy import sparse
    from scipy.sparse.linalg import splu

    root = np.sqrt(diagonal)
    if (abs(values) > (1 + _ROUNDING) * root[rows] * root[columns]).any():
        return False
    scaled = np.where(on_diagonal, (1 + _ROUNDING) / 2, values / root[rows] / root[columns])
    half = sparse.csc_array((scaled, (rows, columns)), shape=(len(used), len(used)))
    # Without row exchanges LU is LDL', whose pivots have the signs of the eigenvalues.
    try:
        factor = splu(
            (half + half.T).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return False
    return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all())
