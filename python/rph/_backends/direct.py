"""One flat program, solved by the solver that suits it, with every claim checked."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rph._backends import checks
from rph._backends.answer import Answer
from rph._backends.attempts import Attempts, Backend, FewAttempts, Solver
from rph._backends.base import Claim
from rph._backends.clarabel import call_clarabel
from rph._backends.deadline import Deadline
from rph._backends.highs import call_highs
from rph._backends.interior import call_interior
from rph._backends.mip import MipLimits, MipResult, solve_mip
from rph._backends.named import Named
from rph._backends.outer import Show, check_cones, solve_outer
from rph._backends.parameters import CONTINUOUS_WORK
from rph._backends.search import search
from rph._errors import ModelError
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling, natural_scaling
from rph._types import Floats, StopCheck


def solve_program(
    program: FlatProgram,
    *,
    oracle: str = "auto",
    options: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    threads: int = 1,
    deadline: Deadline | None = None,
    scaling: Scaling | None = None,
    aim: float = math.inf,
) -> Answer:
    """Minimise. For one scenario, pass `FlatProgram.of(structure, numbers)`. `scaling` is a
    continuous program's natural one, if that is known. `aim` is as in `Solver`."""
    backend = _choose_backend(program, oracle, options or {})
    is_simplex = backend in (call_highs, _call_outer)
    solver = Solver(backend, not is_simplex, tol, threads, deadline or Deadline(), aim)
    program = program.normalised()
    if program.has_crossed_bounds:
        return Answer("infeasible", "a lower bound exceeds an upper bound", bound=math.inf)

    answer = (
        Answer("unbounded")
        if checks.has_free_descent(program)
        else _solve(solver, program, scaling)
    )
    if answer.status != "unbounded":
        return answer
    # A ray proves unboundedness only if the program is feasible.
    start = _solve(solver, program.without_objective())
    return start if start.x is None else answer


def _solve(solver: Solver, program: FlatProgram, scaling: Scaling | None = None) -> Answer:
    if not program.integer.any():
        attempts = FewAttempts if solver.call is call_interior else Attempts
        return attempts(solver, program, natural=scaling).run()
    return search(solver, program, partial(solve_program, deadline=solver.deadline))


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
    show: Show = lambda x, bound: None,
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

    return solve_outer(program, scales, limits, stop, start, continuous, show)


def _choose_backend(program: FlatProgram, oracle: str, options: Mapping[str, Any]) -> Backend:
    if oracle == "interior":
        return call_interior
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
    def show(x: Floats | None, bound: float) -> None:
        deadline.so_far = Claim("point", "outer approximation: still running", x, bound=bound)

    limits = MipLimits(relative=0.9 * tol, slack=1e-9 if tight else 1e-7)
    found = solve_integer(
        program, natural_scaling(program), limits, deadline.has_passed, None, show
    )
    message = f"outer approximation: {found.outcome}"
    if found.outcome in ("infeasible", "unbounded"):
        return Claim("infeasible" if found.outcome == "infeasible" else "ray", message)
    return Claim("point", message, next(iter(found.points), None), bound=found.bound)
