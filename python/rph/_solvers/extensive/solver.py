"""`ExtensiveSolver`."""

import math
import sys
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext, suppress
from typing import Any

from rph import _options as options
from rph._backends.answer import Answer
from rph._backends.deadline import Deadline
from rph._backends.installed import check_nonconvex, check_oracle, check_oracle_options
from rph._compiled import CompiledProblem
from rph._errors import SolveError
from rph._problem import Problem, compiled_of
from rph._program.model_class import ModelClass
from rph._results.data import Status
from rph._results.result import Result
from rph._solvers.extensive.form import Found, Job, solve_form
from rph._solvers.extensive.probes import is_decisive, probes
from rph._solvers.extensive.reserve import solve_with_reserve
from rph._solvers.finish.diagnosis import explain_infeasible, explain_unbounded
from rph._solvers.finish.messages import LOCAL, local_failure
from rph._solvers.finish.report import Solution, make_result
from rph._solvers.finish.verify import verified
from rph._solvers.forms.centring import as_written, centred
from rph._solvers.parameters import HEAD_START, RACED_FORM
from rph._solvers.race.priors import Size
from rph._solvers.race.scheduler import Race
from rph._stats import Stats, log
from rph._warnings import warn_of_mistakes

_Message = str | Callable[[float], str]


@options.known_keywords
class ExtensiveSolver:
    """Solves the whole problem as one program. See `rph.solve` for options.

    By default HiGHS and Clarabel race on a large linear one; for a vertex, pass `oracle="highs"`.
    HiGHS takes integers, Clarabel other convex models, and IPOPT nonconvex ones.
    """

    def __init__(
        self,
        *,
        threads: int | None = None,
        tol: float = 1e-4,
        oracle: str = "auto",
        oracle_options: Mapping[str, Any] | None = None,
        max_time: float | None = None,
        progress: bool | None = None,
    ) -> None:
        threads, tol = options.check_threads(threads), options.check_tol(tol)
        oracle = check_oracle(oracle)
        self._job = Job(oracle, check_oracle_options(oracle_options, oracle), tol, threads)
        self._max_time = options.check_max_time(max_time)
        self._progress = options.check_progress(progress)

    def run(self, problem: Problem) -> Result:
        """Solve, within any time limit."""
        given = compiled_of(problem)
        terminal = sys.stderr is not None and sys.stderr.isatty()
        shown = terminal if self._progress is None else self._progress
        deadline = Deadline(self._max_time, "solving the extensive form" if shown else None)
        stats, job, is_convex, solved = Stats(), self._job, True, given
        found: Found = Answer("time_limit"), None, None
        try:
            with stats.phase("compile"):
                if model_class := given.classify(deadline.has_passed):
                    solved = centred(given, deadline)
            if model_class and not (is_convex := model_class.has_arrays):
                check_nonconvex(job.oracle, model_class)
            if model_class:
                log.info("%s model, oracle %r, as one program", model_class.kind, job.oracle)
                found = self._solve(solved, model_class, deadline, stats)
        except KeyboardInterrupt:
            deadline.interrupted, found = True, (Answer("interrupted"), None, None)
        finally:
            deadline.close()
        result = result_of(solved, job, self._max_time, stats, found, deadline, is_convex)
        return verified(given, result)

    def _solve(
        self, problem: CompiledProblem, model_class: ModelClass, deadline: Deadline, stats: Stats
    ) -> Found:
        job = self._job
        if not model_class.has_arrays:
            from rph._solvers.extensive.nonconvex import solve_nonconvex

            with stats.phase("solve"):
                return solve_nonconvex(problem, job.options, deadline)
        warn_of_mistakes(as_written(problem), deadline.remaining)
        if model_class.kind == "integer" and job.oracle == "auto" and not job.options:
            return solve_with_reserve(problem, job, deadline, stats)
        is_open = job.oracle == "auto" and not job.options and model_class.kind == "convex"
        if is_open and (size := Size.of(problem)).entries > RACED_FORM and problem.is_linear:
            contestants = probes(problem, size, job.tol, deadline, lambda found, _: found)
            slots = min(job.threads, options.available_cores())
            race = Race(contestants, is_decisive, deadline.remaining, HEAD_START, slots)
            with stats.phase("solve"), suppress(MemoryError):
                answers = race.run(deadline.show)
                deadline.interrupted = race.was_interrupted
                if answers:
                    return min(
                        answers, key=lambda f: (not is_decisive(f), f[0].gap, f[0].objective)
                    )
            # Neither had the memory, or a process. HiGHS now gets this one, and all there is.
        return solve_form(problem, job, deadline, stats)


def result_of(
    problem: CompiledProblem,
    job: Job,
    max_time: float,
    stats: Stats | None,
    found: Found,
    deadline: Deadline,
    is_convex: bool = True,
) -> Result:
    (answer, x, costs), stats = found, stats or Stats()
    stats.fallbacks = answer.retries
    if answer.retries:
        log.info("the first solve failed rph's checks, and %d more were made", answer.retries)
    describe = _describe if is_convex else _describe_nonconvex
    is_unsolvable = answer.status in ("infeasible", "unbounded")
    with closing(deadline), stats.phase("diagnosis") if is_unsolvable else nullcontext():
        status, message = describe(problem, answer, deadline, job.oracle, max_time)
    solution = Solution(
        *("extensive", status, message, x, costs),
        objective=-math.inf if status == "unbounded" else answer.objective,
        bound=answer.bound,
        is_feasible=x is not None,
        is_convex=is_convex,
        terms=answer.size,
        error=answer.error,
        tol=job.tol,
        fingerprint=problem.fingerprint if problem.has_families or x is not None else "",
    )
    return make_result(problem, solution, stats, deadline.remaining, stop=deadline.stop)


def _describe_nonconvex(
    problem: CompiledProblem, answer: Answer, deadline: Deadline, oracle: str, max_time: float
) -> tuple[Status, _Message]:
    match answer.status:
        case "optimal":
            return "converged", f"IPOPT converged and the policy is feasible; {LOCAL}"
        case "feasible":
            return "stalled", f"the policy is feasible ({answer.message}); {LOCAL}"
        case "infeasible" | "unbounded":
            return answer.status, local_failure(answer.status, answer.message)
    return _describe(problem, answer, deadline, oracle, max_time)


def _describe(
    problem: CompiledProblem, answer: Answer, deadline: Deadline, oracle: str, max_time: float
) -> tuple[Status, _Message]:
    def found(gap: float) -> str:
        return "no feasible policy was found" if answer.x is None else f"gap {gap:.2g}"

    match answer.status:
        case "optimal":
            return "optimal", lambda gap: f"the extensive form is solved, with {found(gap)}"
        case "feasible":
            reason = "the policy is feasible, but no bound within tol could be had"
            return "stalled", lambda gap: f"{reason} ({found(gap)}; {answer.message})"
        case "inexact":
            return "stalled", (
                f"every point that was found misses the constraints by enough to change the "
                f"objective ({answer.message})"
            )
        case "infeasible":
            return "infeasible", explain_infeasible(problem, deadline, oracle)
        case "unbounded":
            return "unbounded", explain_unbounded(problem, deadline, oracle)
        case "time_limit":
            limit = f"stopped at max_time = {max_time:g} s"
            return "time_limit", lambda gap: f"{limit}; {found(gap)}"
        case "interrupted":
            return "interrupted", lambda gap: f"interrupted; {found(gap)}"
        case "failed":
            raise SolveError(
                f"no answer to the extensive form passed the feasibility check "
                f"({answer.message}); try another oracle, or narrow the range of the model's "
                "coefficients"
            )
