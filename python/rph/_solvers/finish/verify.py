"""The last check of an optimal answer: a few scenarios, in the user's own CVXPY expressions.

The certificate speaks of the compiled arrays. This looks for signs that they are not the model.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._errors import SolveError
from rph._program.family import Family
from rph._program.flat import FlatProgram
from rph._results.result import Result
from rph._solvers.finish.report import with_time
from rph._solvers.forms.fixed import solve_fixed
from rph._solvers.parameters import VERIFY_SHARE, VERIFY_SMALL, VERIFY_SOLVE
from rph._types import Floats

if TYPE_CHECKING:
    from rph._frontends.cvxpy.reference import Trial


def verified(problem: CompiledProblem, result: Result, built_here: bool = True) -> Result:
    """Raises `SolveError` on a mismatch. `built_here` is false if workers compiled their own."""
    source, points = problem.risk_neutral.source, result._points or {}
    result = replace(result, _points=None) if points else result
    if result.status != "optimal" or not problem.front_end.references:
        return result
    started, budget = time.monotonic(), VERIFY_SHARE * result.seconds
    cpu_at_start = time.process_time()
    try:
        for count, (scenario, reference) in enumerate(problem.front_end.references.items()):
            family = source.families(np.array([scenario]))[0]
            is_small = len(family.structure.matrix.indices) <= VERIFY_SMALL[0]
            if count and time.process_time() - cpu_at_start > max(
                budget, is_small * VERIFY_SMALL[1]
            ):
                break
            cost = source.layout.sign * result.scenario_costs[scenario] if built_here else math.inf
            # The solver's own point may leave slack in an epigraph, so only a match counts.
            known = _known(family, result.x[scenario], cost, points.get(scenario))
            if known and not reference.mismatch(known):
                continue
            trial = _trial(family, result.x[scenario], cost, Deadline(max(budget, VERIFY_SOLVE)))
            # A worker may have drawn other data, for which the answer need not be feasible.
            is_telling = built_here or np.isfinite(trial.x).all()
            if is_telling and (mismatch := reference.mismatch(trial)):
                raise SolveError(
                    f"scenario {scenario}: in the model's own expressions the answer {mismatch}, "
                    "so the compiled model is not the one that you wrote; write that part with "
                    "other atoms, and please report it"
                )
    except KeyboardInterrupt:
        message = "interrupted before the answer was checked against the model's own expressions"
        return replace(result, status="interrupted", message=message)
    return with_time(result, "verify", time.monotonic() - started)


def _known(family: Family, listed: Floats, cost: float, point: Floats | None) -> Trial | None:
    """From the solver's point, unless the policy has changed since. A risk measure's columns come
    after the scenario's own."""
    structure = family.structure
    if point is None or not np.array_equal(point[structure.listed], listed):
        return None
    return _at(FlatProgram.of(structure, family.numbers(0)), point[: structure.columns], cost, cost)


def _trial(family: Family, listed: Floats, cost: float, deadline: Deadline) -> Trial:
    """A result holds only the listed variables, so the others are solved for again."""
    program, columns = FlatProgram.of(family.structure, family.numbers(0)), family.structure.listed
    answer = solve_fixed(family, 0, listed, deadline, room=1e-6)
    if deadline.interrupted:
        raise KeyboardInterrupt
    if answer.x is None:
        x, least, most = np.full(len(program.cost), np.nan), -math.inf, cost
        x[columns] = listed
    else:
        x, least = answer.x, answer.bound
        most = min(answer.objective, cost + (answer.objective - least))
    return _at(program, x, least, most)


def _at(program: FlatProgram, x: Floats, least: float, most: float) -> Trial:
    from rph._frontends.cvxpy.reference import Trial

    activity, largest = program.matrix @ x, float(np.nanmax(np.r_[abs(x), 0.0]))
    excess = np.fmax(program.row_lower - activity, activity - program.row_upper)
    error = float(np.nanmax(np.r_[excess[: program.linear_rows], 0.0])) + 1e-7 + 1e-8 * largest
    # A cone is met only relative to its entries, so a square's relative error grows with its size.
    share = 1e-4 + (1e-7 * largest if program.cones else 0.0)
    return Trial(x, least, most, error, share)
