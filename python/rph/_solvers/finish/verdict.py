"""The status, decided last of all from the numbers that the user gets."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rph._backends.parameters import ROUNDED_SLOPE
from rph._compiled import CompiledProblem
from rph._core import objective_noise, relative_gap
from rph._program.flat import FlatProgram
from rph._program.scaling import cost_terms, natural_scaling, ordinary
from rph._results.data import Status
from rph._solvers.finish.messages import proved, unfinished
from rph._solvers.parameters import BOUND_ERROR, HUGE


class Verdict(NamedTuple):
    status: Status
    bound: float
    gap: float
    message: str | None
    """None if the method's own status stands."""


def verdict(
    claimed: Status, objective: float, bound: float, zero: Callable[[], float], tol: float
) -> Verdict:
    """For a minimisation. `objective` is a feasible policy's value or infinite, and `zero()` is the
    size below which that is lost in the solver's error."""
    if claimed in ("infeasible", "unbounded"):
        return Verdict(claimed, bound, math.inf, None)
    gap = relative_gap(objective, bound)
    if tol < gap < math.inf:
        gap = relative_gap(objective, bound, zero())
    if bound > objective and gap > tol:
        # One of the two is wrong, and the policy is the one that has been checked.
        bound, gap = -math.inf, math.inf
    status, bound = claimed, min(bound, objective)
    if gap <= tol:
        return Verdict("optimal", bound, gap, None if claimed == "optimal" else proved(gap))
    if claimed == "optimal" or (claimed == "converged" and gap < math.inf):
        end = "the solves are too inexact for a proof"
        return Verdict("stalled", bound, gap, unfinished(end, 1, objective, bound, gap))
    return Verdict(status, bound, gap, None)


def noise(
    problem: CompiledProblem, objective: float, bound: float, terms: float, tol: float
) -> float:
    """`terms` is the sum of the sizes of the objective's terms."""
    # The ordinary cost can only lower it, and takes a moment to find.
    if max(abs(objective), abs(bound)) > objective_noise(terms, math.inf, tol):
        return 0.0
    # A method's own scale factor for the cost may differ this much from scenario 0's.
    return objective_noise(terms, 100 * ordinary(_costs(problem)), tol)


def bound_error(problem: CompiledProblem, status: Status, bound: float, terms: float) -> float:
    """What huge numbers may have left in the bound of a run that has found no proof."""
    is_dwarfed = HUGE * abs(bound) < terms
    if not (is_dwarfed or status == "stalled"):
        return 0.0
    error, costs = 0.0, _costs(problem)
    # The terms must dwarf the bound, and not merely because that is near 0.
    if is_dwarfed and HUGE * costs.min(initial=1.0) < terms:
        error += BOUND_ERROR * terms
    if status == "stalled" and costs.max(initial=0.0) > HUGE * ordinary(costs):
        error += ROUNDED_SLOPE * costs.max()
    return error


def cause_of_stall(problem: CompiledProblem, objective: float, terms: float) -> str:
    """The end of a message, where the model's numbers explain why there is no proof."""
    if 0 < HUGE * abs(objective) < terms:
        return (
            f"; the objective is a difference of terms {terms / abs(objective):.0e} times its "
            "size, so write the model without them, as by measuring variables from typical values"
        )
    costs = _costs(problem)
    if (ratio := costs.max(initial=0.0) / ordinary(costs)) > HUGE:
        return f"; some costs are {ratio:.0e} times the ordinary ones, so lower any penalties"
    return ""


def _costs(problem: CompiledProblem) -> np.ndarray:
    """Scenario 0's, each at its variable's typical size."""
    source, first = problem.risk_neutral.source, np.array([0])
    model_class = source.classify(first, lambda: False)
    if not (model_class and model_class.has_arrays):
        return np.zeros(0)
    family = source.families(first)[0]
    program = FlatProgram.of(family.structure, family.numbers(0))
    return cost_terms(program, natural_scaling(program).columns)
