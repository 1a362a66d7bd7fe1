"""One flat program, tried in several scalings until an answer passes the checks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Literal

import numpy as np

from rph._backends import certificates, checks
from rph._backends.base import Claim
from rph._backends.clarabel import call_clarabel
from rph._backends.deadline import Deadline
from rph._backends.highs import call_highs
from rph._backends.mip import MipLimits, MipResult, solve_mip
from rph._backends.named import Named
from rph._backends.outer import check_cones, solve_outer
from rph._backends.parameters import CLEAR_VIOLATION, CONE_RESCALINGS, CONTINUOUS_WORK, FAR, ZERO
from rph._core import relative_gap
from rph._errors import ModelError
from rph._program.cone_scaling import balanced
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling, cost_terms, natural_scaling, power_of_two
from rph._stats import log
from rph._types import Floats, StopCheck

Backend = Callable[[FlatProgram, float, bool, int, Deadline], Claim]
Outcome = Literal[
    "optimal", "feasible", "infeasible", "unbounded", "time_limit", "interrupted", "failed"
]


@dataclass(frozen=True, eq=False)
class Answer:
    """`x`, where there is one, has been checked to be feasible."""

    status: Outcome
    message: str = ""
    """The solver's name and its own status."""
    x: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    size: float = 0.0
    """The size of the objective's terms."""
    retries: int = 0
    """The attempts after the first, apart from one that confirms infeasibility."""
    duals: Floats | None = None
    """Those that prove the bound: the slope of the optimum in each linear row's bounds."""

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound, ZERO * self.size)


def solve_program(
    program: FlatProgram,
    *,
    oracle: str = "auto",
    options: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    threads: int = 1,
    deadline: Deadline | None = None,
) -> Answer:
    """Minimise. For one scenario, pass `FlatProgram.of(structure, numbers)`."""
    deadline = deadline or Deadline()
    backend = _choose_backend(program, oracle, options or {})
    program = program.normalised()
    if program.has_crossed_bounds:
        return Answer("infeasible", "a lower bound exceeds an upper bound", bound=math.inf)

    search = _Search(backend, tol, threads, deadline)
    answer = Answer("unbounded") if checks.has_free_descent(program) else search.run(program)
    if answer.status != "unbounded":
        return replace(answer, retries=search.retries)
    # A ray proves unboundedness only if the program is feasible.
    start = _Search(backend, tol, threads, deadline).run(program.without_objective())
    return start if start.x is None else answer


def solve_auxiliary(
    program: FlatProgram, deadline: Deadline, oracle: str = "auto", tol: float = 1e-6
) -> Answer:
    """For a check or a repair of the main solve, which must not refuse what that solve took.

    HiGHS and Clarabel solve it if they can, else `oracle`. With neither, the answer is "failed".
    """
    if not program.is_linear:
        fixed = (program.lower == program.upper) & (program.lower == np.round(program.lower))
        program = replace(program, integer=program.integer & ~fixed)
    if program.is_linear or not program.integer.any():
        oracle = "auto"
    elif oracle == "auto" and any(cone.kind != "soc" for cone in program.cones):
        return Answer("failed")
    return solve_program(program, oracle=oracle, tol=tol, deadline=deadline)


def solve_integer(
    program: FlatProgram,
    scales: Scaling,
    limits: MipLimits,
    stop: StopCheck,
    start: Floats | None = None,
) -> MipResult:
    """As `solve_mip`, for a program that may have a quadratic objective and second-order cones."""
    if program.is_linear:
        return solve_mip(program, scales, limits, stop, start)

    def continuous(relaxed: FlatProgram) -> MipResult:
        answer = solve_program(relaxed, tol=1e-7, deadline=Deadline(stop=stop))
        work = CONTINUOUS_WORK[0] + CONTINUOUS_WORK[1] * relaxed.matrix.nnz
        if answer.status == "infeasible" or answer.status == "unbounded":
            return MipResult(answer.status, bound=answer.bound, work=work)
        points = () if answer.x is None else (answer.x,)
        return MipResult("solved" if points else "failed", points, answer.bound, work)

    return solve_outer(program, scales, limits, stop, start, continuous)


class _Search:
    def __init__(self, backend: Backend, tol: float, threads: int, deadline: Deadline) -> None:
        self._backend, self._tol, self._threads, self._deadline = backend, tol, threads, deadline
        self._best = Answer("failed")
        self._latest: Floats | None = None
        self._refusals = 0
        self._disputed = False
        """Whether the solver has offered a certificate of infeasibility, sound or not."""
        self._typical = 0.0
        self._attempted = 0

    @property
    def retries(self) -> int:
        return max(self._attempted - max(self._refusals, 1), 0)

    def run(self, program: FlatProgram) -> Answer:
        for _ in range(1 + CONE_RESCALINGS):
            if (answer := self._try_scalings(program)) is not None:
                return answer
            if self._deadline.stopped or self._latest is None or not program.cones:
                break
            if (better := balanced(program, self._latest)) is None:
                break
            program = better
        best = self._best
        if self._deadline.stopped:
            return replace(best, status=self._deadline.stopped)
        if best.x is None:
            return Answer("infeasible", best.message, bound=math.inf) if self._refusals else best
        # If every term vanishes at the optimum, the scale factors decide what counts as zero.
        best = replace(best, size=best.size + 1e-4 * self._typical)
        return replace(best, status="optimal" if best.gap <= self._tol else "feasible")

    def _try_scalings(self, program: FlatProgram) -> Answer | None:
        """A final answer, or None if no attempt gives one."""
        natural = self._deadline.run(partial(natural_scaling, program))
        if natural is None:
            return None
        terms = cost_terms(program, natural.columns)
        self._typical = float(np.median(terms)) if len(terms) else 0.0
        for scaling, tight, relaxed in self._attempts(program, natural):
            scaled = scaling.apply(program)
            given = scaled.without_bounds_beyond(FAR) if relaxed else scaled
            if (claim := self._ask(given, tight)) is None:
                return None
            self._attempted += 1
            if self._attempted > 1:
                log.debug("attempt %d at a program ends with %s", self._attempted, claim.message)
            if claim.kind == "point":
                self._consider(claim, program, scaled, scaling, natural)
            elif claim.kind == "ray" and len(terms) and self._has_ray(claim, scaled):
                return Answer("unbounded", claim.message)
            elif self._best.x is None:
                self._best = replace(self._best, message=f"{claim.message}, which it did not prove")
                violation = self._violation(claim, scaled, scaling)
                if violation > CLEAR_VIOLATION:
                    return Answer("infeasible", claim.message, bound=math.inf)
                self._refusals += violation > 0
            if self._best.gap <= self._tol:
                return replace(self._best, status="optimal")
            # A slight violation counts only when proved twice, since a feasible point would
            # overrule it.
            if self._refusals > 1 and self._best.x is None:
                return Answer("infeasible", claim.message, bound=math.inf)
        return None

    def _ask(self, program: FlatProgram, tight: bool) -> Claim | None:
        """None if the run is stopped first."""
        job = partial(self._backend, program, self._tol, tight, self._threads, self._deadline)
        return self._deadline.run(job)

    def _has_ray(self, claim: Claim, program: FlatProgram) -> bool:
        """Check a claimed ray. A program that asks only for a ray gives a much cleaner one."""
        if claim.x is None or certificates.is_ray(program, claim.x):
            return True
        second = self._ask(certificates.ray_program(program), False)
        return bool(second and second.x is not None and certificates.is_ray(program, second.x))

    def _violation(self, claim: Claim, scaled: FlatProgram, scaling: Scaling) -> float:
        """After a claim that there is no solution: by how much the rows conflict, or 0."""
        if claim.duals is None and claim.x is None:
            # The simplex method and branch and bound give a definite status and no certificate.
            return CLEAR_VIOLATION
        # With no objective, the solver gives a much cleaner certificate, or else a point.
        bare = scaled.without_objective()
        for answer in chain([claim], (self._ask(bare, tight) for tight in (False, True))):
            if answer is None:
                break
            if answer.kind == "infeasible" and answer.duals is not None:
                self._disputed = True
                if found := certificates.violation(bare, answer.duals):
                    return found
            elif answer.kind == "point" and answer.converged and answer.x is not None:
                # Later attempts fit their scale factors to this point.
                self._latest = answer.x * scaling.columns
                break
        return 0.0

    def _attempts(
        self, program: FlatProgram, natural: Scaling
    ) -> Iterator[tuple[Scaling, bool, bool]]:
        """Each attempt's scaling, whether to use tight tolerances, and whether to drop far
        bounds."""
        own = Scaling.of(program, np.ones_like(natural.rows), np.ones_like(natural.columns))
        # Very large bounds harm an interior-point method, but not the simplex method.
        relax = self._backend not in (call_highs, _call_outer) and _has_far_bounds(program, natural)
        if relax:
            yield natural, False, True
            yield natural, True, True
        first = own if natural.is_mild else natural
        if program.integer.any() and first is own and own.has_mild_objective:
            # The search is then the one that HiGHS would make on the model as it was written.
            first = replace(own, objective=1.0)
        yield first, False, False
        yield natural, True, False
        if 0 < (value := abs(self._best.objective)) < natural.objective:
            finer = power_of_two(max(value, natural.objective * 1e-12))
            yield replace(natural, objective=finer), True, relax
        if self._latest is not None and not program.integer.any():
            yield natural.fitted(program, self._latest), True, relax
        yield own, True, False
        yield natural if natural.is_mild else own, False, False

    def _consider(
        self,
        claim: Claim,
        program: FlatProgram,
        scaled: FlatProgram,
        scaling: Scaling,
        natural: Scaling,
    ) -> None:
        """Keep the claim's point if it is feasible and proves more than the best so far."""
        best, bound = self._best, claim.bound * scaling.objective
        if best.x is None:
            self._best = replace(best, message=claim.message, bound=max(best.bound, bound))
        if claim.x is None or not np.isfinite(claim.x).all():
            return
        x = np.where(program.integer, np.round(claim.x), claim.x * scaling.columns)
        self._latest = x = np.clip(x, program.lower, program.upper) + 0.0
        if not checks.is_feasible(program, x, natural):
            return
        # The iterates of an infeasible program diverge, until a relative check passes them.
        if self._disputed and not claim.converged and abs(claim.x).max() > FAR:
            return
        value = program.value(x)
        duals = None
        if claim.duals is not None:
            duals = (
                claim.duals * scaling.objective / scaling.rows
                if self._typical
                else 0 * scaling.rows
            )
            bound = checks.dual_bound(scaled, claim.x, claim.duals) * scaling.objective
        # A bound above the value is a sign of error, and widens the gap as the residuals do.
        bound = value - abs(value - bound) - claim.infeasibility_cost * scaling.objective
        bound = bound if self._typical else value
        answer = Answer("feasible", claim.message, x, value, bound, program.terms(x), duals=duals)
        if (answer.gap, answer.objective) < (best.gap, best.objective):
            self._best = answer


def _choose_backend(program: FlatProgram, oracle: str, options: Mapping[str, Any]) -> Backend:
    if options or oracle not in ("auto", "highs", "clarabel"):
        return Named(oracle, options)
    integral = bool(program.integer.any())
    if integral and oracle == "clarabel":
        raise ModelError('Clarabel cannot keep variables integer; use oracle="highs" or "auto"')
    if integral and not program.is_linear:
        check_cones(program.cones)
        return _call_outer
    if program.cones and oracle == "highs":
        raise ModelError('HiGHS cannot solve conic constraints; use oracle="clarabel" or "auto"')
    highs = oracle == "highs" or (oracle == "auto" and program.is_linear)
    return call_highs if highs else call_clarabel


def _call_outer(
    program: FlatProgram, tol: float, tight: bool, threads: int, deadline: Deadline
) -> Claim:
    limits = MipLimits(relative=0.9 * tol, slack=1e-9 if tight else 1e-7)
    found = solve_integer(program, natural_scaling(program), limits, deadline.has_passed)
    message = f"outer approximation: {found.outcome}"
    if found.outcome in ("infeasible", "unbounded"):
        return Claim("infeasible" if found.outcome == "infeasible" else "ray", message)
    return Claim("point", message, next(iter(found.points), None), bound=found.bound)


def _has_far_bounds(program: FlatProgram, natural: Scaling) -> bool:
    rows = np.array([-program.row_lower, program.row_upper]) / natural.rows
    columns = np.array([-program.lower, program.upper]) / natural.columns
    return any(((caps >= FAR) & (caps < np.inf)).any() for caps in (rows, columns))
