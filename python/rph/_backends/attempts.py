"""One flat program, written in ever other ways until an answer passes the checks.

No check relies on the way that was chosen, so a poor choice costs only an attempt.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from rph._backends import certificates, checks
from rph._backends.answer import Answer
from rph._backends.base import Claim
from rph._backends.clarabel import call_clarabel
from rph._backends.deadline import Deadline
from rph._backends.highs import call_highs
from rph._backends.interior import call_interior
from rph._backends.parameters import (
    CANCELLED,
    CENTRINGS,
    CLEAR_VIOLATION,
    CONE_RESCALINGS,
    FAR,
    ROUNDING,
    SEARCH_RESOLUTION,
    VANISHING,
)
from rph._backends.refinement import refined, violation_by
from rph._core import allowed_error, is_ray, objective_noise
from rph._program.cone_scaling import balanced
from rph._program.flat import FlatProgram
from rph._program.penalty_scaling import at_bounds, penalty_scaling
from rph._program.scaling import Scaling, natural_scaling, ordinary_cost, power_of_two
from rph._program.shift import shifted_program
from rph._stats import log
from rph._types import Floats

Backend = Callable[[FlatProgram, float, bool, int, Deadline], Claim]


class Solver(NamedTuple):
    call: Backend
    minds_far_bounds: bool
    """Very large bounds harm an interior-point method, but not the simplex method."""
    tol: float
    threads: int
    deadline: Deadline
    aim: float = math.inf
    """A gap below `tol` to go on to, if the solver can do so without starting again."""


class _Attempt(NamedTuple):
    scaling: Scaling
    is_tight: bool
    drops_far_bounds: bool = False
    shrinks_penalties: bool = False
    """If so, some columns are all but fixed, so a claim of no solution does not count."""


class Attempts:
    """`guide` is a point to which the scale factors are fitted from the start. `natural` are the
    program's, if they are known."""

    _REPEATS = CONE_RESCALINGS, CENTRINGS

    def __init__(
        self,
        solver: Solver,
        program: FlatProgram,
        guide: Floats | None = None,
        natural: Scaling | None = None,
    ) -> None:
        self._guide, self._natural = guide, natural
        self._solver, self._tol, self._deadline = solver, solver.tol, solver.deadline
        self._given, self._origin = program, np.zeros(len(program.cost))
        self._best = Answer("failed")
        self._latest: Floats | None = None
        """The latest point, feasible or not, measured from the origin."""
        self._refusals = self._attempted = 0
        self._disputed = False
        """Whether the solver has offered a certificate of infeasibility, sound or not."""
        self._has_objective = bool(program.cost.any() or program.hessian.nnz)
        self._unit = 0.0
        """The size of an ordinary term of the cost."""

    def run(self, origin: Floats | None = None) -> Answer:
        """`origin` is a point from which the columns are measured from the start."""
        self._origin = self._origin if origin is None else at_bounds(self._given, origin)
        answer = self._search()
        return replace(answer, retries=max(self._attempted - max(self._refusals, 1), 0))

    def _search(self) -> Answer:
        (rescalings, centrings), unshifted = self._REPEATS, self._given
        while (answer := self._try_scalings(self._shifted(unshifted))) is None:
            if self._deadline.stopped or (x := self._latest) is None:
                break
            point = self._origin + x
            if rescalings and unshifted.cones and (better := balanced(unshifted, point)):
                unshifted, rescalings = better, rescalings - 1
            elif self._best.gap <= self._tol:
                break
            elif centrings and ((point := at_bounds(unshifted, point)) != self._origin).any():
                # Tolerances are relative to the distance from the origin, so they tighten.
                self._origin, self._latest, centrings = point, None, centrings - 1
            else:
                break
        best = self._best
        if answer is not None:
            return answer
        if best.gap <= self._tol:
            return replace(best, status="optimal")
        if self._deadline.stopped:
            return replace(best, status=self._deadline.stopped)
        if best.x is None and self._refusals:
            return Answer("infeasible", best.message, bound=math.inf)
        return best

    def _shifted(self, unshifted: FlatProgram) -> FlatProgram:
        """A shift of a shifted program would hide the first one's rounding."""
        return shifted_program(unshifted, self._origin) if self._origin.any() else unshifted

    def _try_scalings(self, program: FlatProgram) -> Answer | None:
        """A final answer, or None if no attempt gives one."""
        known = self._natural if program is self._given else None
        if (natural := known or self._deadline.run(partial(natural_scaling, program))) is None:
            return None
        self._unit = self._unit or ordinary_cost(program, natural.columns)
        if self._guide is not None:
            natural = natural.fitted(program, np.where(program.integer, 0.0, self._guide))
        for attempt in self._attempts(program, natural):
            if self._deadline.stopped:
                break
            scaling = attempt.scaling
            scaled = scaling.apply(program)
            given = scaled.without_bounds_beyond(FAR) if attempt.drops_far_bounds else scaled
            given = _without_vanishing_entries(given) if attempt.shrinks_penalties else given
            if (claim := self._ask(given, attempt.is_tight)) is None:
                return None
            self._attempted += 1
            if self._attempted > 1:
                log.debug("attempt %d at a program ends with %s", self._attempted, claim.message)
            if claim.kind == "point":
                self._consider(claim, program, scaled, scaling, natural)
                while claim.finer and not (
                    self._is_settled() and self._best.gap <= self._solver.aim
                ):
                    claim = self._deadline.run(claim.finer, True) or Claim("point", claim.message)
                    self._consider(claim, program, scaled, scaling, natural)
            elif attempt.shrinks_penalties:
                continue
            elif claim.kind == "ray" and self._has_objective and self._has_ray(claim, scaled):
                return Answer("unbounded", claim.message)
            elif self._best.x is None:
                self._best = replace(self._best, message=f"{claim.message}, which it did not prove")
                violation = self._violation(claim, scaled, scaling)
                if violation > CLEAR_VIOLATION:
                    return Answer("infeasible", claim.message, bound=math.inf)
                self._refusals += violation > 0
            if self._is_settled():
                return replace(self._best, status="optimal")
            # A slight violation counts only when proved twice, since a feasible point would
            # overrule it.
            if self._refusals > 1 and self._best.x is None:
                return Answer("infeasible", claim.message, bound=math.inf)
        return None

    def _is_settled(self) -> bool:
        """An optimum that is only small can pass for 0, until a finer attempt tells them apart."""
        best, given = self._best, self._given
        if not (given.is_linear or given.integer.any()):
            best = replace(best, zero=min(best.zero, CANCELLED * best.size))
        return best.gap <= self._tol

    def _attempts(self, program: FlatProgram, natural: Scaling) -> Iterator[_Attempt]:
        own = Scaling.of(program, np.ones_like(natural.rows), np.ones_like(natural.columns))
        # A search derives cuts from the bounds, and far ones make those inexact.
        minds = self._solver.minds_far_bounds or (program.integer.any() and self._guide is None)
        relax = bool(minds) and has_far_bounds(program, natural)
        if relax:
            yield _Attempt(natural, False, True)
            yield _Attempt(natural, True, True)
        first = own if natural.is_mild else natural
        if program.integer.any() and first is own and own.has_mild_objective:
            # The search is then the one that HiGHS would make on the model as it was written.
            first = replace(own, objective=1.0)
        yield _Attempt(first, False)
        yield from self._with_small_penalties(program, natural)
        yield _Attempt(natural, True)
        if 0 < (value := abs(self._best.objective)) < natural.objective:
            finer = power_of_two(max(value, natural.objective * 1e-12))
            yield _Attempt(replace(natural, objective=finer), True, relax)
        if self._latest is not None and not program.integer.any():
            yield _Attempt(natural.fitted(program, self._latest), True, relax)
        if self._guide is None:
            yield _Attempt(own, True)
            yield _Attempt(natural if natural.is_mild else own, False)
        yield from self._with_small_penalties(program, natural)

    def _with_small_penalties(self, program: FlatProgram, natural: Scaling) -> Iterator[_Attempt]:
        if self._latest is not None and (shrunk := penalty_scaling(program, natural, self._latest)):
            relax = self._solver.minds_far_bounds and has_far_bounds(program, shrunk)
            yield _Attempt(shrunk, False, relax, shrinks_penalties=True)
            yield _Attempt(shrunk, True, relax, shrinks_penalties=True)

    def _ask(self, program: FlatProgram, tight: bool, call: Backend | None = None) -> Claim | None:
        """If the run is stopped first, what the solver had to show by then, or else None."""
        own, _, tol, threads, deadline, _ = self._solver
        deadline.so_far = None
        # The interior-point method stops promptly, but a large point takes time to hand over.
        job = partial(call or own, program, tol, tight, threads, deadline)
        return deadline.run(job, (call or own) is call_interior) or deadline.so_far

    def _has_ray(self, claim: Claim, program: FlatProgram) -> bool:
        """Check a claimed ray. A program that asks only for a ray gives a much cleaner one."""
        if claim.x is not None and is_ray(program, claim.x):
            return True
        rays = certificates.ray_program(program)
        if program.cones:
            second = self._ask(rays, False, call_clarabel)
        else:
            box = replace(rays, lower=rays.lower.clip(min=-1), upper=rays.upper.clip(max=1))
            second = self._ask(box, True, call_highs)
        return bool(second and second.x is not None and is_ray(program, second.x))

    def _violation(self, claim: Claim, scaled: FlatProgram, scaling: Scaling) -> float:
        """After a claim that there is no solution: by how much the rows conflict, or 0."""
        # With no objective, the solver gives a much cleaner certificate, or else a point.
        bare, claims = scaled.without_objective(), [claim]
        if claim.duals is None and (hard := certificates.without_elastic_rows(bare)):
            # A claim without a certificate counts only where no huge penalty can have caused it.
            bare, claims = hard, []
        for answer in chain(claims, (self._ask(bare, tight) for tight in (False, True))):
            if answer is None:
                break
            if answer.kind != "point" and answer.duals is None and answer.x is None:
                # The simplex method and branch and bound give a status and no certificate.
                if answer.kind == "infeasible" or answer is not claim:
                    return CLEAR_VIOLATION
            elif answer.kind == "infeasible" and answer.duals is not None:
                self._disputed = True
                proof = partial(violation_by, bare, answer.duals, self._deadline)
                if found := self._deadline.run(proof):
                    return found
            elif answer.kind == "point" and answer.converged and answer.x is not None:
                # Later attempts fit their scale factors to this point.
                self._latest = answer.x * scaling.columns
                break
        return 0.0

    def _consider(
        self,
        claim: Claim,
        program: FlatProgram,
        scaled: FlatProgram,
        scaling: Scaling,
        natural: Scaling,
    ) -> None:
        """Keep the claim's point if it is feasible and proves more than the best so far."""
        best, price, bound = self._best, scaling.objective, claim.bound * scaling.objective
        if best.x is None:
            self._best = best = replace(best, message=claim.message, bound=max(best.bound, bound))
        if claim.x is None or not np.isfinite(claim.x).all():
            return
        x = np.where(program.integer, np.round(claim.x), claim.x * scaling.columns)
        self._latest = x = (
            checks.within_singleton_rows(program, x.clip(*program.bounds), natural.columns) + 0.0
        )
        if not checks.is_feasible(program, x, natural):
            if self._deadline.stopped and claim.duals is not None and best.x is None:
                # An interior point may have a bound to show before it is feasible.
                bound = price * checks.dual_bound(scaled, claim.x, claim.duals)
                self._best = replace(best, bound=max(best.bound, bound))
            return
        # The iterates of an infeasible program diverge, until a relative check passes them.
        if self._disputed and not claim.converged and abs(claim.x).max() > FAR:
            return
        value, point = program.value(x), np.clip(self._origin + x, *self._given.bounds) + 0.0
        size = self._given.terms(point)
        zero, duals = objective_noise(size, self._unit, self._tol), None
        is_vertex = program.is_linear and not self._solver.minds_far_bounds
        error = price * checks.repair_cost(
            scaled, x / scaling.columns, claim.duals, is_vertex and claim.duals is not None
        )
        # An origin that is far from this point has left its rounding in the shifted numbers.
        rounding = max(ROUNDING * (program.terms(x) - size), 0.0) if self._origin.any() else 0.0
        error += rounding
        if self._has_objective and not error <= allowed_error(value, zero, self._tol):
            self._best = replace(best, status="inexact") if best.x is None else best
            return
        if claim.duals is not None:
            units = np.maximum(natural.columns / scaling.columns, 1.0)
            goal = (value - max(0.5 * self._tol * abs(value), zero)) / price
            bound, duals = self._proof(scaled, claim.x, claim.duals, units, goal)
            bound, duals = bound * price, duals * price / scaling.rows * self._has_objective
        elif zero < abs(value) < SEARCH_RESOLUTION * price:
            bound = -math.inf
        # A bound above the value is a sign of error, and widens the gap as the residuals do.
        bound = value - abs(value - bound) - claim.infeasibility_cost * price - rounding
        bound = bound if self._has_objective else value
        answer = Answer(
            "feasible", claim.message, point, value, bound, size, zero, error, duals=duals
        )
        # A feasible point overrules a bound above it.
        ceiling = min(value, best.objective)
        ceiling += allowed_error(ceiling, max(zero, best.zero), 10 * self._tol)
        sound = (
            replace(own, bound=-math.inf) if own.bound > ceiling else own for own in (best, answer)
        )
        self._best = min(sound, key=_rank)

    def _proof(
        self, scaled: FlatProgram, x: Floats, duals: Floats, units: Floats, goal: float
    ) -> tuple[float, Floats]:
        """The bound and its multipliers, which are refined if it falls short of `goal`."""
        bound = checks.dual_bound(scaled, x, duals, units=units)
        if bound >= goal or not self._has_objective:
            return bound, duals
        if (
            finer := self._deadline.run(partial(refined, scaled, x, duals, self._deadline))
        ) is None:
            return bound, duals
        higher = checks.dual_bound(scaled, x, finer, units=units)
        return (higher, finer) if higher > bound else (bound, duals)


class FewAttempts(Attempts):
    """For a solver that has others to hand over to."""

    _REPEATS = 1, 0

    def _attempts(self, program: FlatProgram, natural: Scaling) -> Iterator[_Attempt]:
        relax = has_far_bounds(program, natural)
        yield _Attempt(natural, False, relax)
        # With cones the core chooses its own scale factors.
        if self._latest is not None and (relax or not program.cones):
            yield _Attempt(natural.fitted(program, self._latest), True)


def _rank(answer: Answer) -> tuple[float, float, float]:
    return answer.gap, answer.objective - answer.bound, answer.objective


def _without_vanishing_entries(program: FlatProgram) -> FlatProgram:
    """A basis that pivots on one has huge duals, whose rounding would spoil the bound."""
    matrix = program.matrix.copy()
    matrix.data[abs(matrix.data) < VANISHING] = 0.0
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix)


def has_far_bounds(program: FlatProgram, scaling: Scaling) -> bool:
    rows = np.array([-program.row_lower, program.row_upper]) / scaling.rows
    columns = np.array([-program.lower, program.upper]) / scaling.columns
    return any(((caps >= FAR) & (caps < np.inf)).any() for caps in (rows, columns))
