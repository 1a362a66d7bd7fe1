"""Scale factors that bring a program's numbers near 1, whatever units its author chose."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rph._program.flat import INFINITE, FlatProgram, sparse
from rph._types import Bools, Floats, Ints

_LOOSE_BITS, _NOISE_BITS = 6.0, 24.0
"""A cap this many bits above the fit stands for no bound, and a number this far below is noise."""
MAX_COST = 2.0**26
"""The largest scaled cost. Beyond it, a solver's absolute tolerances would fail."""
_MILD = (2.0**-6, 2.0**10)
"""Scale factors in this range are not applied: solvers are tuned on models as people write them."""


@dataclass(frozen=True, eq=False)
class Scaling:
    """The scale factor of each row, each column and the objective. Powers of two lose no digits."""

    rows: Floats
    columns: Floats
    objective: float

    @classmethod
    def of(cls, program: FlatProgram, rows: Floats, columns: Floats) -> Scaling:
        """These scale factors, with one for the objective that makes its typical term 1."""
        terms = cost_terms(program, columns)
        typical = max(np.median(terms), terms.max() / MAX_COST) if len(terms) else 1.0
        return cls(rows, columns, power_of_two(typical))

    @classmethod
    def unit(cls, program: FlatProgram) -> Scaling:
        """For a program that is scaled already."""
        return cls(np.ones(len(program.row_lower)), np.ones(len(program.cost)), 1.0)

    @property
    def is_mild(self) -> bool:
        every = np.concatenate([self.rows, self.columns])
        return bool(_MILD[0] <= every.min() and every.max() <= _MILD[1])

    @property
    def has_mild_objective(self) -> bool:
        return _MILD[0] <= self.objective <= _MILD[1]

    def fitted(self, program: FlatProgram, x: Floats) -> Scaling:
        """Scale factors that are at least as large as the values at `x`."""
        columns = powers_of_two(np.maximum(self.columns, abs(x)))
        rows = powers_of_two(np.maximum(self.rows, abs(program.matrix) @ abs(x)))
        start = program.linear_rows
        for cone in program.cones:
            rows[start : start + cone.rows] = rows[start : start + cone.rows].max()
            start += cone.rows
        return Scaling.of(program, rows, columns)

    def apply(self, program: FlatProgram) -> FlatProgram:
        matrix, hessian = program.matrix.copy(), program.hessian.copy()
        matrix.data *= self.columns[matrix.indices] / np.repeat(self.rows, np.diff(matrix.indptr))
        hessian.data *= np.repeat(self.columns / self.objective, np.diff(hessian.indptr))
        hessian.data *= self.columns[hessian.indices]
        return replace(
            program,
            cost=program.cost * self.columns / self.objective,
            constant=program.constant / self.objective,
            hessian=hessian,
            matrix=matrix,
            row_lower=program.row_lower / self.rows,
            row_upper=program.row_upper / self.rows,
            lower=program.lower / self.columns,
            upper=program.upper / self.columns,
        )


def powers_of_two(values: Floats) -> Floats:
    """The nearest ones, by which scaling is exact."""
    powers: Floats = np.exp2(np.round(np.log2(values)))
    return powers


def power_of_two(value: float) -> float:
    return float(powers_of_two(np.asarray(value)))


def cost_terms(program: FlatProgram, columns: Floats) -> Floats:
    """The cost of each column at the size of its scale factor, where that is not zero."""
    terms: Floats = abs(program.cost) * columns + program.hessian.diagonal() * columns**2
    return terms[terms > 0]


def natural_scaling(program: FlatProgram) -> Scaling:
    """Least squares on the logarithms (Curtis and Reid), with the bounds as anchors.

    The matrix alone cannot tell grams from tonnes: only right-hand sides and bounds can. The native
    oracle scales by another rule; docs/architecture.md says why.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import LinearOperator, cg

    # The unknowns are one logarithm for each linear row, each cone and each column.
    sizes = np.r_[np.ones(program.linear_rows, int), [cone.rows for cone in program.cones]]
    groups, group = len(sizes), np.repeat(np.arange(len(sizes)), sizes.astype(int))
    unknowns = groups + len(program.cost)
    entries = program.matrix.tocoo()
    row, column, bits = group[entries.row], groups + entries.col, np.log2(abs(entries.data))
    links = sparse(np.ones(len(row)), row, column, unknowns, unknowns)
    degree = np.bincount(row, minlength=unknowns) + np.bincount(column, minlength=unknowns)
    pull = np.bincount(row, bits, unknowns) - np.bincount(column, bits, unknowns)
    anchored, anchors, caps = _anchors(program, group, groups)
    # Whole numbers must stay whole, so an integer column keeps the scale 1.
    free = np.r_[np.ones(groups), ~program.integer]

    logs = free * (np.median(anchors) if len(anchors) else 0.0)
    weights = np.ones(len(anchors))
    for _ in range(6):
        diagonal = degree + np.bincount(anchored, weights, unknowns) + 1e-9

        def product(v: Floats, diagonal: Floats = diagonal) -> Floats:
            return np.asarray(free * (diagonal * v - links @ v - links.T @ v))

        target = free * (pull + np.bincount(anchored, weights * anchors, unknowns))
        operator = LinearOperator((unknowns, unknowns), product, dtype=float)
        logs = cg(operator, target, logs, atol=1e-3, maxiter=25, M=diags_array(1 / diagonal))[0]
        # Outliers get little weight, since they say nothing about a variable's size.
        above = anchors - logs[anchored]
        misfit = np.maximum(caps * above / _LOOSE_BITS, -above / _NOISE_BITS)
        weights, before = 1 / (1 + misfit**6), weights
        if (weights > 0.5 * before).all():
            break
    scales = np.exp2(np.round(np.clip(logs, -200, 200)))
    return Scaling.of(program, scales[group], scales[groups:])


def _anchors(program: FlatProgram, group: Ints, groups: int) -> tuple[Ints, Floats, Bools]:
    """The unknowns whose size the data suggest, the sizes' logarithms, and which are caps."""
    columns = groups + np.arange(len(program.cost))
    curvature = program.hessian.diagonal()
    minimiser = np.divide(program.cost, curvature, np.zeros(len(columns)), where=curvature > 0)
    unknowns = np.concatenate([group, group, columns, columns, columns])
    # With these signs, a bound that only caps a quantity is positive.
    floors = -program.row_lower
    floors[program.linear_rows :] = -abs(floors[program.linear_rows :])
    signed = np.concatenate(
        [floors, program.row_upper, -program.lower, program.upper, -abs(minimiser)]
    )
    sizes = abs(signed)
    telling = (sizes > 0) & (sizes < INFINITE)
    return unknowns[telling], np.log2(sizes[telling]), signed[telling] > 0
