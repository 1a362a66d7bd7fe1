"""Quadratic forms: whether one is convex, and its square root."""

from typing import Any

import numpy as np

from rph._types import Floats, Ints

Triangle = dict[tuple[int, int], float]
"""The upper triangle of a symmetric matrix."""

_ROUNDING = 1e-7
"""How far below zero an eigenvalue may lie, once the diagonal is scaled to 1."""


def is_semidefinite(upper: Triangle, sign: float) -> bool:
    """Whether the matrix times `sign` is. It has at least one entry, and no stored zero."""
    return are_semidefinite(np.array(list(upper)), sign * np.array(list(upper.values())))


def are_semidefinite(pairs: Ints, values: Floats) -> bool:
    """The same for an upper triangle's entries, with the row and the column of each."""
    used, places = np.unique(pairs, return_inverse=True)
    rows, columns = places.reshape(-1, 2).T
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


def square_root(hessian: Any) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of an F with F.T @ F equal to this sparse matrix."""
    from scipy.sparse.csgraph import connected_components

    diagonal = hessian.diagonal()
    blocks = connected_components(hessian, directed=False)[1]
    sizes = np.bincount(blocks)
    alone = np.flatnonzero((sizes[blocks] == 1) & (diagonal > 0))
    rows, columns, values = [np.arange(len(alone))], [alone], [np.sqrt(diagonal[alone])]
    height = len(alone)
    for block in np.flatnonzero(sizes > 1):
        members = np.flatnonzero((blocks == block) & (diagonal > 0))
        # A unit diagonal keeps small eigenvalues from being lost among variables of other scales.
        scale = np.sqrt(diagonal[members])
        spectrum, vectors = np.linalg.eigh(
            hessian[members][:, members].toarray() / np.outer(scale, scale)
        )
        factor = (vectors * np.sqrt(abs(spectrum))).T[spectrum > 1e-13] * scale
        rows.append(height + np.repeat(np.arange(len(factor)), len(members)))
        columns.append(np.tile(members, len(factor)))
        values.append(factor.ravel())
        height += len(factor)
    return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
