"""A search over integers, whose bound has no multipliers that could be checked.

So its program is first rid of what would mislead it. Where doubt is left, other solves look for a
point that refutes the bound, and the relaxation's checked bound then takes its place.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from rph._backends.answer import Answer
from rph._backends.attempts import Attempts, Solver, has_far_bounds
from rph._backends.big_m import BigMs
from rph._backends.checks import violates_rows
from rph._backends.parameters import DUAL_TOLERANCE, FAR, HOPELESS_M, HUGE_TERMS
from rph._backends.penalties import with_modest_penalties
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling, cost_terms, natural_scaling
from rph._types import Floats


class Continuous(Protocol):
    def __call__(self, program: FlatProgram, *, tol: float) -> Answer:
        """A checked solve of a program without integers."""


def search(solver: Solver, program: FlatProgram, continuous: Continuous) -> Answer:
    if not (scales := solver.deadline.run(partial(natural_scaling, program))):
        return Attempts(solver, program).run()
    if not (big := BigMs.of(program, scales)):
        return _Search(solver, program, scales, continuous).run(scales)
    first = Answer("failed")
    if big := BigMs.of(program := big.by_bounds(), scales):
        first = replace(Attempts(solver._replace(tol=0.5), big.modest()).run(), zero=0.0)
    if big and first.x is not None:

        def bound_of(relaxed: FlatProgram) -> float:
            found = continuous(relaxed, tol=1e-6)
            return -math.inf if found.x is None else found.bound

        program = big.by_cost(first.objective, bound_of)
    is_trusted = not BigMs.of(program, scales, HOPELESS_M)
    return _Search(solver, program, scales, continuous).run(None, first, is_trusted)


class _Search:
    def __init__(
        self, solver: Solver, program: FlatProgram, scales: Scaling, continuous: Continuous
    ) -> None:
        self._solver, self._program, self._scales = solver, program, scales
        self._continuous = partial(continuous, tol=solver.tol / 10)

    def run(
        self, natural: Scaling | None, known: Answer | None = None, is_trusted: bool = True
    ) -> Answer:
        """`natural` are the program's own scale factors, if they are known. `known` may hold a
        feasible point."""
        solver, program = self._solver, self._program
        has_far = has_far_bounds(program, self._scales)
        relaxed = self._continuous(program.relaxed()) if has_far else None
        guide = self._far_point(relaxed)
        searches = [Attempts(solver, program, guide, natural).run()]
        if guide is None and (guide := self._far_point(searches[0])) is not None:
            searches.append(Attempts(solver, program, guide, natural).run())
        has_ended = not solver.deadline.stopped
        if has_ended and program.is_linear and searches[0].x is not None:
            searches += self._without_huge_penalties(guide)
            if guide is not None:
                # Cuts from huge sides may be wrong, and around this point the sides are modest.
                second = Attempts(solver, program).run(searches[0].x)
                searches += [second] * (second.x is not None)
        points = [own for own in (*searches, known) if own and own.x is not None]
        if not points or searches[0].status == "unbounded":
            return searches[0]
        best = min(points, key=lambda own: own.objective)
        assert best.x is not None
        # A slope that a search overlooks can matter only over a long way, or between huge terms.
        largest = cost_terms(program, self._scales.columns).max(initial=0.0)
        if has_far or DUAL_TOLERANCE * largest > solver.tol * abs(best.objective):
            relaxed = relaxed or self._continuous(program.relaxed())
        # Without multipliers, the price of a missed row is only a guess.
        is_violated = program.is_linear and violates_rows(program, best.x)
        if relaxed or is_violated:
            lower, upper = (np.where(program.integer, best.x, side) for side in program.bounds)
            held = self._continuous(replace(program.relaxed(), lower=lower, upper=upper))
            if held.x is not None and (is_violated or held.objective < best.objective):
                best = replace(held, message=best.message, duals=None)
        ceiling = best.objective + 0.1 * solver.tol * abs(best.objective) + best.zero
        is_trusted &= not best.zero < abs(best.objective) < best.size / HUGE_TERMS
        if solver.deadline.stopped and (guide is not None or (has_ended and relaxed)):
            # The search was in doubt, and the solves that could refute it have been cut short.
            is_trusted = False
        if bounds := [own.bound for own in searches if is_trusted and own.bound <= ceiling]:
            bound = min(bounds)
            if relaxed and relaxed.status == "feasible":
                # What the relaxation's solve could not rule out, the search may have missed too.
                bound -= relaxed.objective - relaxed.bound
        else:
            relaxed = relaxed or self._continuous(program.relaxed())
            bound = -math.inf if relaxed.x is None else relaxed.bound
        best = replace(best, bound=min(bound, best.objective), retries=searches[0].retries)
        status = "optimal" if best.gap <= solver.tol else solver.deadline.stopped or "feasible"
        return replace(best, status=status)

    def _without_huge_penalties(self, guide: Floats | None) -> list[Answer]:
        """A second search, if its answer is one to the program itself."""
        if not (modest := with_modest_penalties(self._program, self._scales)):
            return []
        answer = Attempts(self._solver, modest[0], guide).run()
        return [] if answer.x is None or answer.x[modest[1]].any() else [answer]

    def _far_point(self, answer: Answer | None) -> Floats | None:
        """Its point, if the scale factors are far too small for it."""
        if answer is None or answer.x is None:
            return None
        is_far = (abs(answer.x) > FAR * self._scales.columns) & ~self._program.integer
        return answer.x if is_far.any() else None
