"""Rows that may be broken, at a price far above the model's own."""

from dataclasses import replace

import numpy as np

from rph._program.family import Family, Pattern
from rph._program.flat import FlatProgram
from rph._program.scaling import cost_terms, natural_scaling
from rph._types import Ints

_PENALTY = 1e3
"""Breaking a row by its scale factor costs so many times the objective's largest term."""


def with_slacks(family: Family, rows: Ints, typical: FlatProgram) -> Family:
    """With two more columns for each of these rows. `typical` is a program that sets the scale."""
    old, added, scales = family.structure, 2 * len(rows), natural_scaling(typical)
    largest = cost_terms(typical, scales.columns).max(initial=0) or 1.0
    starts = np.r_[old.matrix.indptr, old.matrix.indptr[-1] + 1 + np.arange(added)]
    new = replace(
        old,
        matrix=Pattern(starts, np.r_[old.matrix.indices, rows, rows]),
        hessian=Pattern(np.pad(old.hessian.indptr, (0, added), "edge"), old.hessian.indices),
        integer=np.pad(old.integer, (0, added)),
    )
    same = old.rows, old.columns, len(old.matrix.indices), len(old.hessian.indices)
    family = family.moved(new, *map(np.arange, same))
    base, spans = family.base, new.spans
    base[spans["cost"]][old.columns :] = np.tile(_PENALTY * largest / scales.rows[rows], 2)
    base[spans["matrix"]][len(old.matrix.indices) :] = np.repeat([1.0, -1.0], len(rows))
    base[spans["upper"]][old.columns :] = np.inf
    return family
