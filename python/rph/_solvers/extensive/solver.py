"""`ExtensiveSolver`."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

from rph import _core
from rph import _options as options
from rph._backends.answer import Answer
from rph._backends.deadline import Deadline
from rph._backends.installed import check_nonconvex, check_oracle, check_oracle_options
from rph._compiled import CompiledProblem
from rph._errors import SolveError
from rph._memory import spare_memory
from rph._problem import Problem, compiled_of
from rph._program.model_class import ModelClass
from rph._results.data import Status
from rph._results.result import Result
from rph._solvers.extensive.contestants import form_contestants
from rph._solvers.extensive.form import Found, Job, best_of, failure, is_decisive, solve_form
from rph._solvers.extensive.reserve import by_rounding, solve_with_reserve
from rph._solvers.finish.diagnosis import explain_infeasible, explain_unbounded
from rph._solvers.finish.messages import LOCAL, local_failure
from rph._solvers.finish.report import Solution, make_result
from rph._solvers.finish.verify import verified
from rph._solvers.forms.coupled import prepared
from rph._solvers.forms.derived import as_written
from rph._solvers.loop.display import StatusLine
from rph._solvers.loop.resume import certificate_state
from rph._solvers.race.scheduler import Contestant, Race
from rph._solvers.race.size import Size
from rph._stats import Stats, log
from rph._types import Floats
from rph._warnings import warn_of_mistakes

_Message = str | Callable[[float], str]


class _Line(StatusLine):
    """Says which solver is at work."""

    def __init__(self, wanted: bool | None, stats: Stats, oracle: str) -> None:
        super().__init__(wanted)
        self._stats, self._oracle = stats, oracle

    def name(self, doing: str = "") -> None:
        seconds, doing = self._stats.elapsed, doing or f"oracle {self._oracle}"
        self.show(seconds, lambda: f"solving the extensive form: {seconds:.0f} s, {doing:20}")


@options.known_keywords
class ExtensiveSolver:
    """Solves the whole problem as one program. See `rph.solve` for options.

    A large continuous one goes to rph's interior-point method, `oracle="interior"`. HiGHS takes
    integers and small linear ones, Clarabel other convex models, and IPOPT nonconvex ones. For a
    vertex, pass `oracle="highs"`.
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
        stats, job, is_convex, solved = Stats(), self._job, True, given
        line = _Line(self._progress, stats, job.oracle)
        deadline = Deadline(self._max_time, tick=line.name)
        found: Found = Answer("time_limit"), None, None
        try:
            line.name("compiling")
            with stats.phase("compile"):
                model_class = given.classify(deadline.has_passed)
                ready = model_class and prepared(given, deadline)
            solved = ready or given
            if model_class and not (is_convex := model_class.has_arrays):
                check_nonconvex(job.oracle, model_class)
            if model_class and ready:
                log.info("%s model, oracle %r, as one program", model_class.kind, job.oracle)
                found = self._solve(solved, solved.model_class, deadline, stats, line)
        except KeyboardInterrupt:
            deadline.interrupted, found = True, (Answer("interrupted"), None, None)
        finally:
            line.close()
        result = result_of(solved, job, self._max_time, stats, found, deadline, is_convex)
        return verified(given, result)

    def _solve(
        self,
        problem: CompiledProblem,
        model_class: ModelClass,
        deadline: Deadline,
        stats: Stats,
        line: _Line,
    ) -> Found:
        job = self._job
        if not model_class.has_arrays:
            from rph._solvers.extensive.nonconvex import solve_nonconvex

            with stats.phase("solve"):
                return solve_nonconvex(problem, job.options, deadline)
        warn_of_mistakes(as_written(problem), deadline.remaining)
        if model_class.kind == "integer" and job.oracle == "auto" and not job.options:
            return solve_with_reserve(problem, job, deadline, stats)
        if job.oracle == "interior":
            return self._solve_inside(problem, deadline, stats, line)
        if job.oracle != "auto" or job.options or (size := Size.of(problem)).is_small:
            return solve_form(problem, job, deadline, stats)
        contestants = form_contestants(problem, size, job, deadline, lambda found, _: found)
        if answers := self._race(contestants, deadline, stats, line):
            return best_of(answers)
        # None had the memory, or a process. One now gets this process, and all there is.
        return solve_form(problem, job, deadline, stats)

    def _solve_inside(
        self, problem: CompiledProblem, deadline: Deadline, stats: Stats, line: _Line
    ) -> Found:
        """By the interior-point method, which hands over what it cannot settle."""
        size = Size.of(problem)
        try:
            if (least := size.bytes("extensive")) >= spare_memory():
                raise MemoryError(f"it needs about {least / 1e9:.3f} GB of memory")
            found = solve_form(problem, self._job, deadline, stats, size.stages)
        except MemoryError as error:
            raise SolveError(
                f"the interior-point method does not fit ({str(error) or 'out of memory'}); use "
                "rph.solve, which then decomposes the problem"
            ) from error
        if is_decisive(found) or deadline.stopped:
            return found
        log.info("the interior-point method hands over (%s)", found[0].message)
        contestants = form_contestants(problem, size, self._job, deadline, lambda f, _: f)
        others = [each for each in contestants if each.control.name != "interior"]
        stats.fallbacks += 1
        return best_of([found, *self._race(others, deadline, stats, line)])

    def _race(
        self, contestants: list[Contestant[Found]], deadline: Deadline, stats: Stats, line: _Line
    ) -> list[Found]:
        race, answers = Race(contestants, is_decisive, deadline.remaining), []
        with stats.phase("solve"), suppress(MemoryError, SolveError):
            answers = race.run(lambda: line.name(race.running))
        deadline.interrupted, stats.contestants = race.was_interrupted, race.seconds
        return answers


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
    stats.fallbacks += answer.retries
    if answer.retries:
        log.info("the first solve failed rph's checks, and %d more were made", answer.retries)
    describe = _describe if is_convex else _describe_nonconvex
    is_unsolvable = answer.status in ("infeasible", "unbounded")
    with stats.phase("diagnosis") if is_unsolvable else nullcontext():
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
        state=_state_of(problem, found, job.tol) if is_convex else {},
        fingerprint=problem.fingerprint if problem.has_families or x is not None else "",
        duals=answer.scenario_duals,
    )
    result = make_result(problem, solution, stats, deadline.remaining, stop=deadline.stop)
    return replace(result, _points=answer.points)


def rounded_result(
    problem: CompiledProblem, job: Job, max_time: float, deadline: Deadline
) -> Result:
    """The reserve of a coupled problem with integers, for another method to fall back on."""
    found = by_rounding(problem, job, deadline)
    return result_of(problem, job, max_time, None, found, deadline)


def _state_of(problem: CompiledProblem, found: Found, tol: float) -> dict[str, Floats]:
    """So that a run that goes on from the result does not lose its policy and its bound."""
    answer, x, costs = found
    if x is None or costs is None:
        return {}
    policy = _core.Policy(x.ravel(), costs, answer.objective, answer.size, answer.error)
    return certificate_state(problem, policy, answer.bound, tol)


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
            raise failure(answer)
