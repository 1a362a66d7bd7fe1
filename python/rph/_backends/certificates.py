"""Programs that ask only whether there is a feasible point, or a ray. A solver gives much cleaner
certificates for those. The core checks them, in `model/certificate.rs`."""

from dataclasses import replace

import numpy as np

from rph._backends.parameters import ELASTIC_ROUNDS
from rph._program.flat import FlatProgram


def without_elastic_rows(program: FlatProgram) -> FlatProgram | None:
    """With the rows emptied that a column can always meet at no harm to any other, such as those of
    a penalised slack or a risk measure. It is as feasible as before. None if there are none."""
    entries, kept = program.matrix.tocoo(), np.ones(len(program.row_lower), dtype=bool)
    row, column, width = entries.row, entries.col, len(program.cost)
    is_capped, is_floored = np.isfinite(program.row_upper), np.isfinite(program.row_lower)
    is_capped[program.linear_rows :] = is_floored[program.linear_rows :] = True
    is_free = np.isinf(program.lower) & np.isinf(program.upper) & ~program.integer
    for _ in range(ELASTIC_ROUNDS):
        is_elastic = is_free & (np.bincount(column, kept[row], width) == 1)
        for way, end in (1, program.upper), (-1, program.lower):
            harms = np.where(way * entries.data > 0, is_capped[row], is_floored[row]) & kept[row]
            is_elastic |= np.isinf(end) & (np.bincount(column, harms, width) == 0)
        met = kept[row] & is_elastic[column] & (entries.data != 0) & (row < program.linear_rows)
        if not met.any():
            break
        kept[row[met]] = False
    if kept.all():
        return None
    matrix = program.matrix.copy()
    matrix.data *= np.repeat(kept, np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    lower, upper = np.where(kept, program.row_lower, -1.0), np.where(kept, program.row_upper, 1.0)
    return replace(program, matrix=matrix, row_lower=lower, row_upper=upper)


def ray_program(program: FlatProgram) -> FlatProgram:
    """The linear cost over the directions that stay feasible for ever and have no curvature."""
    from scipy.sparse import vstack

    cone, curved = program.recession(), program.hessian[np.flatnonzero(program.hessian.diagonal())]
    zeros = np.zeros(curved.shape[0])
    return replace(
        cone.without_objective(),
        cost=program.cost,
        matrix=vstack([curved, program.matrix], format="csr"),
        row_lower=np.r_[zeros, cone.row_lower],
        row_upper=np.r_[zeros, cone.row_upper],
    )
