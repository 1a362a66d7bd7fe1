"""A convex quadratic objective as the mean of a convex one for each scenario.

A scenario takes the terms that hold its variables, over its probability. It is not always convex
with the first stage's own terms as they are: in the mean of (a x - y)², the coefficient of x² is
too small where a is large. A scenario with the block H of its own variables, and B between those
and the first stage, then gets B' H⁺ B, which is the least that it needs, and all share the rest.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rph._errors import ModelError
from rph._frontends.linopy.families import Numbers
from rph._frontends.linopy.matrices import Matrices
from rph._frontends.linopy.places import ALL, Columns
from rph._program.quadratic import are_semidefinite
from rph._types import Floats, Ints

_LARGEST_BLOCK = 3_000
"""Of H, to be inverted."""
_ROUNDING = 1e-12


def split_squares(matrices: Matrices, columns: Columns, width: int, weights: Floats) -> Numbers:
    """The upper triangles, to be minimised. `weights` has each scenario's probability, then 1."""
    whole = -matrices.hessian if matrices.maximize else matrices.hessian
    entries = whole.tocoo()
    is_upper = (columns.places[entries.row] <= columns.places[entries.col]) & (entries.data != 0)
    i, j, values = entries.row[is_upper], entries.col[is_upper], entries.data[is_upper]
    left, owners = columns.owners[i], columns.owners[j]
    if (is_across := (left != ALL) & (left != owners)).any():
        pair = " and ".join(repr(matrices.column_name(own[is_across][0])) for own in (i, j))
        raise ModelError(
            f"the objective has a product of {pair}, which belong to different scenarios; make "
            "their mean a first-stage variable with an equation, and square that or the distance"
        )
    if not are_semidefinite(np.c_[i, j], values):
        raise ModelError(
            f"the objective is not {'concave' if matrices.maximize else 'convex'}; rph takes only "
            "convex problems from linopy"
        )
    places = columns.places[j] * width + columns.places[i]
    plain = Numbers(owners, places, values / weights[owners])
    if (left == owners).all() or _are_convex(plain, width, len(weights) - 1):
        return plain
    return plain.select(owners != ALL) + _first_stage_blocks(whole, columns, width, weights[:-1])


def _are_convex(numbers: Numbers, width: int, scenarios: int) -> bool:
    """All the scenarios, as the blocks of one matrix."""
    own = numbers.select(numbers.owners != ALL) + _for_each(
        numbers.select(numbers.owners == ALL), scenarios
    )
    pairs = np.c_[own.places % width, own.places // width] + width * own.owners[:, None]
    return are_semidefinite(pairs, own.values)


def _for_each(numbers: Numbers, scenarios: int) -> Numbers:
    owners = np.repeat(np.arange(scenarios), len(numbers.places))
    return Numbers(owners, np.tile(numbers.places, scenarios), np.tile(numbers.values, scenarios))


def _first_stage_blocks(whole: Any, columns: Columns, width: int, weights: Floats) -> Numbers:
    first, later = np.flatnonzero(columns.owners == ALL), np.flatnonzero(columns.owners != ALL)
    count, links = len(first), whole[later][:, first].tocoo()
    solved = _inverse(whole[later][:, later], np.unique(links.row)) @ links.tocsr()
    # With a copy of the first stage for each scenario, one product gives all their blocks.
    copies, column = np.unique(
        columns.owners[later[links.row]] * count + links.col, return_inverse=True
    )
    apart = sparse.csr_array((links.data, (links.row, column)), shape=(len(later), len(copies)))
    needed = (apart.T @ solved).tocoo()
    owners, row = np.divmod(copies[needed.row], count)
    given = whole[first][:, first]
    rest = (given - sparse.csr_array((needed.data, (row, needed.col)), shape=given.shape)).tocoo()
    sizes = np.sqrt(given.diagonal())
    is_real = abs(rest.data) > _ROUNDING * sizes[rest.row] * sizes[rest.col]

    def upper(owners: Ints, rows: Ints, others: Ints, values: Floats) -> Numbers:
        i, j = columns.places[first[rows]], columns.places[first[others]]
        return Numbers(owners, j * width + i, values).select(i <= j)

    shared = upper(0 * rest.row, rest.row, rest.col, np.where(is_real, rest.data, 0.0))
    both = upper(owners, row, needed.col, needed.data / weights[owners]) + _for_each(
        shared.select(shared.values != 0), len(weights)
    )
    keys, places = np.unique(np.c_[both.owners, both.places], axis=0, return_inverse=True)
    return Numbers(keys[:, 0], keys[:, 1], np.bincount(places.ravel(), both.values).astype(float))


def _inverse(matrix: Any, wanted: Ints) -> Any:
    """A generalised inverse of the connected blocks that have these rows, all of a size at once."""
    labels = connected_components(matrix, directed=False)[1]
    sizes = np.where(np.isin(labels, labels[wanted]), np.bincount(labels)[labels], 0)
    if sizes.max() > _LARGEST_BLOCK:
        raise ModelError(
            f"the objective's squares tie {sizes.max():,} of a scenario's variables to each other "
            f"and to the first stage, and the limit is {_LARGEST_BLOCK:,}; give each expression "
            "that is squared a variable of its own, with an equation"
        )
    inverse = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes[sizes > 0]).tolist():
        chosen = np.flatnonzero(sizes == size)
        members = chosen[np.argsort(labels[chosen], kind="stable")].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        scales = np.sqrt(matrix.diagonal()[members])
        scales = scales[:, :, None] * scales[:, None, :]
        blocks = matrix[rows, columns].reshape(scales.shape) / scales
        values = np.linalg.pinv(blocks, rcond=_ROUNDING, hermitian=True) / scales
        inverse += sparse.csr_array((values.ravel(), (rows, columns)), shape=matrix.shape)
    return inverse
