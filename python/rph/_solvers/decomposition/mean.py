"""The mean-value problem: one scenario whose every random number is replaced by its mean.

Take any policy, and average its decisions over the scenarios. The average meets the mean's bounds
and rows, and has the policy's expected cost, provided that the mean of each product is the product
of the means. That holds if every random cost and matrix entry multiplies a column of the first
stage, which is the same in all scenarios. The relaxed mean-value optimum is then a lower bound
(Jensen's inequality), on any tree, with integers, and under CVaR, which is never below the mean.
Scenarios of probability 0 are left out, which only relaxes the problem.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rph._backends.answer import Answer
from rph._backends.deadline import Deadline
from rph._backends.direct import solve_program
from rph._program.family import Family
from rph._program.flat import FlatProgram
from rph._program.staged import StagedProgram
from rph._solvers.parameters import LARGE_MEAN, MEAN_BOUND_WAIT, MEAN_ROUNDING, MEAN_TOL
from rph._solvers.race.control import Control
from rph._types import Floats, never

_BLOCK = 100_000
"""So many numbers are averaged at a time, so that no table of all scenarios is copied."""


@dataclass(frozen=True, eq=False)
class MeanProblem:
    family: Family
    staged: StagedProgram
    """Unscaled, and without any risk measure. Its values are infinite where a bound is missing."""
    probabilities: Floats

    @property
    def is_large(self) -> bool:
        """Whether it is beyond a cold start of the simplex method."""
        return self.family.structure.rows > LARGE_MEAN

    @cached_property
    def is_relaxation(self) -> bool:
        """Whether its optimum is a lower bound."""
        structure, counted = self.family.structure, np.flatnonzero(self.probabilities > 0)
        is_later = self.staged.column_stages > 0
        has_later_column = np.zeros(len(self.family.base), dtype=bool)
        has_later_column[structure.spans["cost"]] = is_later
        has_later_column[structure.spans["matrix"]] = is_later[structure.matrix.coordinates()[1]]
        values = self.staged.values[np.ix_(counted, has_later_column[self.family.positions])]
        return bool((values == values[0]).all())

    def is_worth_solving(self, passes: int, solves: int) -> bool:
        """Whether it gives a bound, at a cost that is small beside a run of this length."""
        rows, (least_passes, least_work) = self.family.structure.rows, MEAN_BOUND_WAIT
        return passes >= least_passes and solves * rows >= least_work and self.is_relaxation

    def solve(self, seconds: float, control: Control | None) -> tuple[Floats | None, float]:
        """By an interior-point method: its optimum or None, and a lower bound on the stochastic
        problem, which may be -inf. It raises `KeyboardInterrupt` if the run is interrupted."""
        numbers, errors = self._numbers()
        if np.isnan(numbers).any():
            return None, -math.inf
        program = FlatProgram.of(self.family.structure, numbers).relaxed()
        deadline = Deadline(seconds, stop=control.is_stopped if control else never)
        try:
            answer = solve_program(program, oracle="interior", tol=MEAN_TOL, deadline=deadline)
        except MemoryError:
            return None, -math.inf
        if deadline.stopped == "interrupted":
            # The control forgets its order once it has raised, and a late job must still end.
            deadline.interrupted = True
            if control:
                control.wait()
            raise KeyboardInterrupt
        # Any other point may lie far along a ray.
        plan = answer.x if answer.status == "optimal" else None
        return plan, self._bound(program, answer, errors)

    def _numbers(self) -> tuple[Floats, Floats]:
        """The flat vector of means, and how far rounding may have moved each."""
        family, counted = self.family, np.flatnonzero(self.probabilities > 0)
        mean, size = np.zeros((2, len(family.positions)))
        with np.errstate(invalid="ignore"):
            for block in np.array_split(counted, 1 + self.staged.values.size // _BLOCK):
                # Unlike a matrix product, this gives an equation's two sides the same rounding.
                terms = self.probabilities[block, None] * self.staged.values[block]
                mean, size = mean + terms.sum(axis=0), size + abs(terms).sum(axis=0)
        error = np.where(np.isfinite(size), MEAN_ROUNDING * math.sqrt(len(counted)) * size, 0.0)
        numbers, errors = family.base.copy(), np.zeros(len(family.base))
        # What is left of numbers that cancel would be scaled up to a constraint of its own.
        numbers[family.positions] = np.where(abs(mean) <= error, 0.0, mean)
        errors[family.positions] = 2 * error
        return numbers, errors

    def _bound(self, program: FlatProgram, answer: Answer, errors: Floats) -> float:
        """The answer's, less the effect of the means' errors. A claim of infeasibility is not
        used, since those errors alone may have caused it."""
        x, duals = answer.x, answer.duals
        if x is None or duals is None or not (math.isfinite(answer.bound) and self.is_relaxation):
            return -math.inf
        error, reduced = FlatProgram.of(self.family.structure, errors), program.cost.copy()
        reduced -= program.matrix.T @ duals
        rows = error.matrix @ abs(x) + np.where(duals > 0, error.row_lower, error.row_upper)
        columns = np.where(reduced > 0, error.lower, error.upper)
        return answer.bound - float(error.terms(x) + abs(duals) @ rows + abs(reduced) @ columns)
