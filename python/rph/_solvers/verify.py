"""The last check of an optimal answer: a few scenarios, in the user's own CVXPY expressions.

The certificate speaks of the compiled arrays. This looks for signs that they are not the model.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rph._arrays import Floats
from rph._direct import Watch
from rph._errors import SolveError
from rph._model.flat import FlatProgram
from rph._model.problem import Problem
from rph._model.program import Family
from rph._results.result import Result
from rph._solvers.held import solve_held

if TYPE_CHECKING:
    from rph._compile.witness import Trial

_TIME_SHARE = 0.02
"""After this share of the run's time, no further scenario is checked."""

_SMALL, _SMALL_TIME = 500, 0.25
"""Scenarios with so few matrix entries get at least these CPU seconds, enough to check them all."""

_LEAST_TIME = 0.5
"""The seconds that a scenario's solve gets, however short the run was."""


def verified(problem: Problem, result: Result, built_here: bool = True) -> Result:
    """Raises `SolveError` on a mismatch. `built_here` is false if workers compiled their own."""
    source = problem._risk_neutral._source
    if result.status != "optimal" or not problem._witnesses:
        return result
    started, budget = time.monotonic(), _TIME_SHARE * result.seconds
    cpu_at_start = time.process_time()
    try:
        for count, (scenario, witness) in enumerate(problem._witnesses.items()):
            family = source.families(np.array([scenario]))[0]
            is_small = len(family.structure.matrix.indices) <= _SMALL
            if count and time.process_time() - cpu_at_start > max(budget, is_small * _SMALL_TIME):
                break
            cost = source.layout.sign * result.scenario_costs[scenario] if built_here else math.inf
            trial = _trial(family, result.x[scenario], cost, Watch(max(budget, _LEAST_TIME)))
            # A worker may have drawn other data, for which the answer need not be feasible.
            is_telling = built_here or np.isfinite(trial.x).all()
            if is_telling and (mismatch := witness.mismatch(trial)):
                raise SolveError(
                    f"scenario {scenario}: in the model's own expressions the answer {mismatch}, "
                    "so the compiled model is not the one that you wrote; write that part with "
                    "other atoms, and please report it"
                )
    except KeyboardInterrupt:
        message = "interrupted before the answer was checked against the model's own expressions"
        return replace(result, status="interrupted", message=message)
    return replace(result, seconds=result.seconds + time.monotonic() - started)


def _trial(family: Family, listed: Floats, cost: float, watch: Watch) -> Trial:
    """A result holds only the listed variables, so the others are solved for again."""
    from rph._compile.witness import Trial

    program, columns = FlatProgram.of(family.structure, family.numbers(0)), family.structure.listed
    answer = solve_held(program, columns, listed, watch)
    if answer.x is None and not watch.stopped:
        answer = solve_held(program, columns, listed, watch, room=1e-6)
    if watch.interrupted:
        raise KeyboardInterrupt
    if answer.x is None:
        x, least, most = np.full(len(program.cost), np.nan), -math.inf, cost
        x[columns] = listed
    else:
        x, least = answer.x, answer.bound
        most = min(answer.objective, cost + (answer.objective - least))
    activity, largest = program.matrix @ x, float(np.nanmax(np.r_[abs(x), 0.0]))
    excess = np.fmax(program.row_lower - activity, activity - program.row_upper)
    error = float(np.nanmax(np.r_[excess[: program.linear_rows], 0.0])) + 1e-7 + 1e-8 * largest
    # A cone is met to a share of its entries. For a square that is a share of the square's square.
    share = 1e-4 + (1e-7 * largest if program.cones else 0.0)
    return Trial(x, least, most, error, share)
