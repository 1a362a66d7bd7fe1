"""The core's interior-point method on one flat program."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rph import _core
from rph._backends.base import Claim
from rph._backends.deadline import Deadline
from rph._backends.parameters import (
    FINER,
    FINEST_GAP,
    INTERIOR_AIM,
    INTERIOR_MEMORY,
    INTERIOR_ROUNDS,
    QUICK_GAIN,
)
from rph._errors import ModelError
from rph._memory import spare_memory
from rph._options import available_cores
from rph._program.flat import FlatProgram
from rph._types import Bools, Floats, Ints


def obstacle(cones: Iterator[str], has_integers: bool) -> str | None:
    """Why the method cannot take a program with these kinds of cone."""
    if has_integers:
        return "keep variables integer"
    return "take semidefinite constraints" if "psd" in cones else None


def call_interior(
    program: FlatProgram, tol: float, tight: bool, threads: int, deadline: Deadline
) -> Claim:
    """Raises `MemoryError` after the analysis if the solve would not fit."""
    from scipy.sparse import triu

    if cause := obstacle((cone.kind for cone in program.cones), bool(program.integer.any())):
        raise ModelError(f'the interior-point method cannot {cause}; use oracle="auto"')
    reduced, bounds = _Bounds.of(program)
    stages = np.zeros(len(program.cost), int) if program.stages is None else program.stages
    triangle, memory = triu(program.hessian, format="csc"), INTERIOR_MEMORY * spare_memory()
    triangle.sort_indices()
    run = _core.Interior.analysed(
        reduced,
        triangle,
        stages,
        min(threads, available_cores()),
        memory,
        deadline.has_passed,
    )
    if run is None:
        return Claim("point", "interior point: stopped in the analysis")
    del reduced, triangle
    has_objective = program.cost.any() or program.hessian.nnz
    path = _Path(run, program, bounds, deadline)
    deadline.on_work(run.operations(), 0)
    return path.follow(INTERIOR_AIM * tol if has_objective else math.inf, 1.0, INTERIOR_ROUNDS)


@dataclass(eq=False)
class _Path:
    """The central path, as far as it has been followed."""

    run: _core.Interior
    program: FlatProgram
    bounds: _Bounds
    deadline: Deadline
    iterations: int = 0
    gap: float = math.inf

    def follow(self, gap: float, share: float, rounds: int) -> Claim:
        """To this gap, and this share of the residuals that the checks allow."""
        ending = None
        while ending is None:
            ending, before = self._step(gap, share)
            # Where the method converges fast, an iteration more buys several digits.
            if ending == "reached" and before > QUICK_GAIN * self.gap > QUICK_GAIN * FINEST_GAP:
                ending = None
        message = f"interior point: {ending}"
        if (point := self.run.point()) is None:
            return Claim("point", message)
        x = point[0].clip(*self.bounds.ends)
        duals = self.bounds.duals(self.program, x, -point[1])
        if ending == "unbounded":
            return Claim("ray", message, x)
        if ending == "infeasible":
            return Claim("infeasible", message, duals=duals)
        goal = FINER * min(gap, self.gap), FINER**0.5 * share
        finer = partial(self.follow, *goal, rounds - 1) if ending == "reached" and rounds else None
        return Claim("point", message, x, duals, converged=ending == "reached", finer=finer)

    def _step(self, gap: float, share: float) -> tuple[str | None, float]:
        """How the run has ended, if it has, and the gap before the step."""
        before, (ending, self.gap) = self.gap, self.run.advance(gap, share)
        self.iterations += 1
        self.deadline.on_work(self.run.operations(), self.iterations)
        return ending, before


class _Bounds(NamedTuple):
    """How a program's rows of one entry have become bounds."""

    ends: tuple[Floats, Floats]
    """The columns' new bounds."""
    kept: Bools
    rows: Ints
    columns: Ints
    entries: Floats
    binds: Bools
    """For the lower and the upper side of each such row's column: whether the row sets it."""

    @classmethod
    def of(cls, program: FlatProgram) -> tuple[FlatProgram, _Bounds]:
        matrix, lengths = program.matrix, np.diff(program.matrix.indptr)
        rows = np.flatnonzero(lengths[: program.linear_rows] == 1)
        columns, entries = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
        ends = np.sort([program.row_lower[rows] / entries, program.row_upper[rows] / entries], 0)
        lower, upper = program.lower.copy(), program.upper.copy()
        np.maximum.at(lower, columns, ends[0])
        np.minimum.at(upper, columns, ends[1])
        binds = ends == [lower[columns], upper[columns]]
        # Bounds that cross by rounding meet. If they cross by more, no point passes the checks.
        lower = np.minimum(lower, upper)
        row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
        row_lower[rows], row_upper[rows] = -np.inf, np.inf
        # A row that has one entry only in some scenarios stays, so that their patterns agree.
        kept = np.ones(len(lengths), bool)
        kept[rows] = False if program.is_bound is None else ~program.is_bound[rows]
        reduced = replace(
            program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper
        )
        reduced = reduced if kept.all() else reduced.with_rows(kept)
        return reduced, cls((lower, upper), kept, rows, columns, entries, binds)

    def duals(self, program: FlatProgram, x: Floats, reduced: Floats) -> Floats:
        """Of all the rows. One row takes the reduced cost of a column that it bounds."""
        duals = np.zeros(len(self.kept))
        duals[self.kept] = reduced
        if len(self.rows):
            slopes = (program.cost + program.hessian @ x - program.matrix.T @ duals)[self.columns]
            own = np.flatnonzero(np.where(slopes > 0, *self.binds))
            own = own[np.unique(self.columns[own], return_index=True)[1]]
            duals[self.rows[own]] = slopes[own] / self.entries[own]
        return duals
