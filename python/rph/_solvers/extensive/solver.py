"""`ExtensiveSolver`."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any

from rph import _options as options
from rph._backends.deadline import Deadline
from rph._backends.direct import Answer, solve_program
from rph._backends.installed import check_nonconvex, check_oracle, check_oracle_options
from rph._errors import SolveError
from rph._problem import Problem, check_problem
from rph._program.extensive_form import assemble
from rph._results.data import Status
from rph._results.result import Result
from rph._solvers.diagnosis import explain_infeasible, explain_unbounded
from rph._solvers.messages import LOCAL, local_failure
from rph._solvers.recourse import solve_unlikely
from rph._solvers.report import Solution, make_result
from rph._solvers.verify import verified
from rph._stats import Stats, log
from rph._types import Floats
from rph._warnings import warn_of_mistakes

_Message = str | Callable[[float], str]
_Found = tuple[Answer, Floats | None, Floats | None]
"""The answer, with the policy and the scenarios' costs if there is one."""


class ExtensiveSolver:
    """Solves the extensive form, which has one variable for each node of the tree.

    `oracle="auto"` gives linear and mixed-integer programs to HiGHS and the rest to Clarabel;
    nonconvex models go to IPOPT. Any other name forces that solver, with `oracle_options`.
    `progress` shows the time on standard error, by default only on a terminal.
    """

    @options.known_keywords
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
        self._threads = options.check_threads(threads)
        self._tol = options.check_tol(tol)
        self._oracle = check_oracle(oracle)
        self._options = check_oracle_options(oracle_options, self._oracle)
        self._max_time = options.check_max_time(max_time)
        self._progress = options.check_progress(progress)

    def run(self, problem: Problem) -> Result:
        check_problem(problem)
        terminal = sys.stderr is not None and sys.stderr.isatty()
        shown = terminal if self._progress is None else self._progress
        deadline = Deadline(self._max_time, "solving the extensive form" if shown else None)
        stats, is_convex, answer, x, costs = Stats(), True, Answer("time_limit"), None, None
        try:
            with stats.phase("compile"):
                model_class = problem._classify(deadline.has_passed)
            if model_class and not (is_convex := model_class.has_arrays):
                check_nonconvex(self._oracle, model_class)
            if model_class:
                log.info("%s model, oracle %r, as one program", model_class.kind, self._oracle)
                solve = self._solve if is_convex else self._solve_nonconvex
                answer, x, costs = solve(problem, deadline, stats)
        except KeyboardInterrupt:
            deadline.interrupted, answer = True, Answer("interrupted")
        finally:
            deadline.close()
        stats.fallbacks = answer.retries
        if answer.retries:
            log.info("the first solve failed rph's checks, and %d more were made", answer.retries)
        describe = self._describe if is_convex else self._describe_nonconvex
        is_unsolvable = answer.status in ("infeasible", "unbounded")
        with closing(deadline), stats.phase("diagnosis") if is_unsolvable else nullcontext():
            status, message = describe(problem, answer, deadline)
        objective = -math.inf if status == "unbounded" else answer.objective
        solution = Solution(
            *("extensive", status, message, x, costs),
            objective=objective,
            bound=min(answer.bound, answer.objective),
            gap=answer.gap,
            fingerprint=problem._fingerprint if problem._is_compiled or x is not None else "",
        )
        polish_for = deadline.remaining if is_convex else None
        return verified(problem, make_result(problem, solution, stats, polish_for))

    def _solve(self, problem: Problem, deadline: Deadline, stats: Stats) -> _Found:
        tree, answer, x, costs = problem.tree, Answer("time_limit"), None, None
        try:
            warn_of_mistakes(problem, deadline.remaining)
            families, widths = problem._families, problem._source.layout.widths
            form = deadline.run(lambda: assemble(families, widths, tree.probabilities, tree._nodes))
            if form is None:
                return Answer(deadline.stopped or "failed"), x, costs
            with stats.phase("solve"):
                answer = solve_program(
                    form.program,
                    oracle=self._oracle,
                    options=self._options,
                    tol=self._tol,
                    threads=self._threads,
                    deadline=deadline,
                )
            if answer.x is None:
                return answer, x, costs
            x, costs = answer.x[form.listed], form.costs(answer.x)
            new_x, new_costs = x.copy(), costs.copy()
            with stats.phase("solve"):
                if not solve_unlikely(problem, new_x, new_costs, deadline, self._oracle):
                    return Answer("unbounded"), None, None
            settled = replace(answer, objective=float(tree.probabilities @ new_costs))
            if settled.gap <= max(self._tol, answer.gap):
                return settled, new_x, new_costs
            if settled.objective < answer.objective:
                # The cost that the solver overlooked was large enough to disprove its bound.
                return replace(settled, status="feasible", bound=-math.inf), new_x, new_costs
        except KeyboardInterrupt:
            deadline.interrupted = True
            answer = Answer("interrupted") if x is None else replace(answer, status="interrupted")
        return answer, x, costs

    def _solve_nonconvex(self, problem: Problem, deadline: Deadline, stats: Stats) -> _Found:
        from rph._solvers.extensive.nonconvex import solve_nonconvex

        with stats.phase("solve"):
            return solve_nonconvex(problem, self._options, deadline)

    def _describe_nonconvex(
        self, problem: Problem, answer: Answer, deadline: Deadline
    ) -> tuple[Status, _Message]:
        match answer.status:
            case "optimal":
                return "converged", f"IPOPT converged and the policy is feasible; {LOCAL}"
            case "feasible":
                return "stalled", f"the policy is feasible ({answer.message}); {LOCAL}"
            case "infeasible" | "unbounded":
                return answer.status, local_failure(answer.status, answer.message)
        return self._describe(problem, answer, deadline)

    def _describe(
        self, problem: Problem, answer: Answer, deadline: Deadline
    ) -> tuple[Status, _Message]:
        def found(gap: float) -> str:
            return "no feasible policy was found" if answer.x is None else f"gap {gap:.2g}"

        match answer.status:
            case "optimal":
                return "optimal", lambda gap: f"the extensive form is solved, with {found(gap)}"
            case "feasible":
                reason = "the policy is feasible, but no bound within tol could be had"
                return "stalled", lambda gap: f"{reason} ({found(gap)}; {answer.message})"
            case "infeasible":
                return "infeasible", explain_infeasible(problem, deadline, self._oracle)
            case "unbounded":
                return "unbounded", explain_unbounded(problem, deadline, self._oracle)
            case "time_limit":
                limit = f"stopped at max_time = {self._max_time:g} s"
                return "time_limit", lambda gap: f"{limit}; {found(gap)}"
            case "interrupted":
                return "interrupted", lambda gap: f"interrupted; {found(gap)}"
            case "failed":
                raise SolveError(
                    f"no answer to the extensive form passed the feasibility check "
                    f"({answer.message}); try another oracle, or narrow the range of the model's "
                    "coefficients"
                )
