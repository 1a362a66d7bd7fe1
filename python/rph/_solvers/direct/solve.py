"""One flat program, tried in several units until an answer passes the checks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from rph._arrays import Floats
from rph._errors import ModelError
from rph._model.flat import FlatProgram
from rph._model.scaling import INFINITE, Scaling, cost_terms, natural_scaling, power_of_two
from rph._results.gap import relative_gap
from rph._solvers.direct.backends import Claim, call_clarabel, call_highs
from rph._solvers.direct.checks import dual_bound, is_feasible
from rph._solvers.direct.watch import Watch

Backend = Callable[[FlatProgram, float, bool, int, Watch], Claim]
Outcome = Literal[
    "optimal", "feasible", "infeasible", "unbounded", "time_limit", "interrupted", "failed"
]

_WELL_SCALED = 2.0**10


@dataclass(frozen=True, eq=False)
class Answer:
    """`x`, where there is one, has been checked to be feasible."""

    status: Outcome
    words: str = ""
    """The solver's name and its own verdict."""
    x: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    size: float = 0.0
    """The size of the objective's terms."""

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound, self.size)


def solve_program(
    program: FlatProgram,
    *,
    oracle: str = "auto",
    tol: float = 1e-6,
    threads: int = 1,
    watch: Watch | None = None,
) -> Answer:
    """Minimise. For one scenario, pass `FlatProgram.of(structure, numbers)`."""
    watch = watch or Watch()
    backend = _choose_backend(program, oracle)
    program = _with_plain_bounds(program)
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return Answer("infeasible", "a lower bound exceeds an upper bound", bound=math.inf)
    units = watch.run(partial(natural_scaling, program))
    if units is None:
        return Answer(watch.stopped or "failed")

    best, refusals = Answer("failed"), 0

    def incumbent() -> float:
        return best.objective

    for scaling, tight in _attempts(program, units, incumbent):
        scaled = scaling.apply(program)
        claim = watch.run(partial(backend, scaled, tol, tight, threads, watch))
        if claim is None:
            break
        if claim.verdict == "ray" and len(cost_terms(program, units.columns)):
            rest = program.without_objective()
            found = solve_program(rest, oracle=oracle, threads=threads, watch=watch)
            return found if found.x is None else Answer("unbounded", claim.words)
        best = _better(best, claim, program, scaled, scaling, units)
        if best.gap <= tol:
            return replace(best, status="optimal")
        # A checked point overrules a claim of infeasibility, so one more attempt looks for one.
        refusals += claim.verdict != "point"
        if refusals == 2:
            break

    if watch.stopped:
        return replace(best, status=watch.stopped)
    if best.x is None:
        return Answer("infeasible", best.words, bound=math.inf) if refusals else best
    # Where every term vanishes at the optimum, only the units can say what is small.
    terms = cost_terms(program, units.columns)
    if len(terms):
        best = replace(best, size=best.size + 1e-4 * float(np.median(terms)))
    return replace(best, status="optimal" if best.gap <= tol else "feasible")


def _choose_backend(program: FlatProgram, oracle: str) -> Backend:
    integral = bool(program.integer.any())
    if integral and not program.is_linear:
        raise ModelError(
            "the model has integer variables together with quadratic or conic terms, which "
            "neither HiGHS nor Clarabel solves; make those terms piecewise linear (cp.abs, "
            "cp.maximum), or the variables continuous"
        )
    if integral and oracle == "clarabel":
        raise ModelError('Clarabel cannot keep variables integer; use oracle="highs" or "auto"')
    if program.cones and oracle == "highs":
        raise ModelError('HiGHS cannot solve conic constraints; use oracle="clarabel" or "auto"')
    highs = oracle == "highs" or (oracle == "auto" and program.is_linear)
    return call_highs if highs else call_clarabel


def _with_plain_bounds(program: FlatProgram) -> FlatProgram:
    """Stand-ins for infinity made infinite, and the bounds of integers made whole."""
    lower = np.where(program.integer, np.ceil(program.lower - 1e-9), program.lower)
    upper = np.where(program.integer, np.floor(program.upper + 1e-9), program.upper)
    linear = np.arange(len(program.row_lower)) < program.linear_rows
    return replace(
        program,
        lower=np.where(lower <= -INFINITE, -np.inf, lower),
        upper=np.where(upper >= INFINITE, np.inf, upper),
        row_lower=np.where(linear & (program.row_lower <= -INFINITE), -np.inf, program.row_lower),
        row_upper=np.where(program.row_upper >= INFINITE, np.inf, program.row_upper),
    )


def _attempts(
    program: FlatProgram, units: Scaling, incumbent: Callable[[], float]
) -> Iterator[tuple[Scaling, bool]]:
    """The units to try, and whether to ask for all the accuracy that the solver has."""
    own = Scaling.of(program, np.ones_like(units.rows), np.ones_like(units.columns))
    every = np.r_[units.rows, units.columns]
    # Solvers' heuristics are tuned on models as people write them, so leave sound ones alone.
    sound = ((every <= _WELL_SCALED) & (every >= 16 / _WELL_SCALED)).all()
    yield own if sound else units, False
    yield units, True
    if 0 < abs(incumbent()) < units.objective:
        finer = max(abs(incumbent()), units.objective * 1e-12)
        yield replace(units, objective=power_of_two(finer)), True
    yield own, True
    yield units if sound else own, False


def _better(
    best: Answer,
    claim: Claim,
    program: FlatProgram,
    scaled: FlatProgram,
    scaling: Scaling,
    units: Scaling,
) -> Answer:
    """The best point and the best bound, given one more claim."""
    bound = claim.bound * scaling.objective
    best = replace(best, words=claim.words if best.x is None else best.words)
    if claim.x is not None and np.isfinite(claim.x).all():
        x = np.where(program.integer, np.round(claim.x), claim.x * scaling.columns)
        x = np.clip(x, program.lower, program.upper) + 0.0
        if is_feasible(program, x, units):
            if claim.duals is not None:
                bound = dual_bound(scaled, claim.x, claim.duals) * scaling.objective
            value = program.value(x)
            if value < best.objective:
                best = Answer("feasible", claim.words, x, value, best.bound, program.terms(x))
            if not len(cost_terms(program, units.columns)):
                bound = value
    # A bound well above a feasible value shows that one of them is inexact; prefer the closer.
    if best.x is not None and abs(best.objective - best.bound) < abs(best.objective - bound):
        return best
    return replace(best, bound=bound) if bound > -math.inf else best
