"""The whole problem as one program."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from rph import _options as options
from rph._arrays import Floats
from rph._compile.errors import NotConic
from rph._direct import Answer, Watch, solve_program
from rph._errors import SolveError
from rph._model.extensive_form import assemble
from rph._model.problem import Problem
from rph._oracles.local import check_nonconvex
from rph._oracles.names import check_oracle, check_oracle_options
from rph._results.result import Result, Status
from rph._slips import warn_of_slips
from rph._solvers import messages
from rph._solvers.diagnosis import explain_infeasible, explain_unbounded
from rph._solvers.recourse import settle_unlikely
from rph._solvers.report import make_result
from rph._solvers.verify import verified

_Message = str | Callable[[float], str]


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
        options.check_problem(problem)
        terminal = sys.stderr is not None and sys.stderr.isatty()
        shown = terminal if self._progress is None else self._progress
        watch = Watch(self._max_time, "solving the extensive form" if shown else None)
        convex = True
        message: _Message
        try:
            answer, x, costs = self._solve(problem, watch)
            status, message = self._describe(problem, answer, watch)
        except NotConic as refusal:
            if problem._has_own_oracle:
                raise
            check_nonconvex(self._oracle, refusal)
            convex = False
            answer, x, costs = self._solve_nonconvex(problem, watch)
            status, message = self._describe_nonconvex(problem, answer, watch)
        finally:
            watch.close()
        result = make_result(
            problem,
            status=status,
            message=message,
            x=x,
            costs=costs,
            objective=-math.inf if status == "unbounded" else answer.objective,
            bound=min(answer.bound, answer.objective),
            gap=answer.gap,
            passes=0,
            solves=0,
            seconds=watch.seconds,
            max_time=self._max_time,
            fingerprint=None if convex or x is None else problem._fingerprint,
            tidy=convex,
        )
        return verified(problem, result)

    def _solve(self, problem: Problem, watch: Watch) -> tuple[Answer, Floats | None, Floats | None]:
        """The answer, with the policy and the scenarios' costs if there is one."""
        tree = problem.tree
        answer, x, costs = Answer("time_limit"), None, None
        try:
            if not problem._compile(lambda: watch.stopped is not None):
                return answer, x, costs
            warn_of_slips(problem, watch.remaining)
            families, widths = problem._families, problem._source.layout.widths
            form = watch.run(lambda: assemble(families, widths, tree.probabilities, tree._nodes))
            if form is None:
                return Answer(watch.stopped or "failed"), x, costs
            answer = solve_program(
                form.program,
                oracle=self._oracle,
                options=self._options,
                tol=self._tol,
                threads=self._threads,
                watch=watch,
            )
            if answer.x is None:
                return answer, x, costs
            x, costs = answer.x[form.listed], form.costs(answer.x)
            new_x, new_costs = x.copy(), costs.copy()
            if not settle_unlikely(problem, new_x, new_costs, watch):
                return Answer("unbounded"), None, None
            settled = replace(answer, objective=float(tree.probabilities @ new_costs))
            if settled.gap <= max(self._tol, answer.gap):
                return settled, new_x, new_costs
            if settled.objective < answer.objective:
                # The cost that the solver overlooked was large enough to disprove its bound.
                return replace(settled, status="feasible", bound=-math.inf), new_x, new_costs
        except KeyboardInterrupt:
            watch.interrupted = True
            answer = Answer("interrupted") if x is None else replace(answer, status="interrupted")
        return answer, x, costs

    def _solve_nonconvex(
        self, problem: Problem, watch: Watch
    ) -> tuple[Answer, Floats | None, Floats | None]:
        try:
            from rph._solvers.extensive_nonconvex import solve_nonconvex

            return solve_nonconvex(problem, self._options, watch)
        except KeyboardInterrupt:
            return Answer("interrupted"), None, None

    def _describe_nonconvex(
        self, problem: Problem, answer: Answer, watch: Watch
    ) -> tuple[Status, _Message]:
        match answer.status:
            case "optimal":
                return "converged", f"IPOPT converged and the policy is feasible; {messages.LOCAL}"
            case "feasible":
                return "stalled", f"the policy is feasible ({answer.words}); {messages.LOCAL}"
            case "infeasible" | "unbounded":
                return answer.status, messages.local_failure(answer.status, answer.words)
        return self._describe(problem, answer, watch)

    def _describe(self, problem: Problem, answer: Answer, watch: Watch) -> tuple[Status, _Message]:
        def found(gap: float) -> str:
            return "no feasible policy was found" if answer.x is None else f"gap {gap:.2g}"

        match answer.status:
            case "optimal":
                return "optimal", lambda gap: f"the extensive form is solved, with {found(gap)}"
            case "feasible":
                reason = "the policy is feasible, but no bound within tol could be had"
                return "stalled", lambda gap: f"{reason} ({found(gap)}; {answer.words})"
            case "infeasible":
                return "infeasible", explain_infeasible(problem, watch)
            case "unbounded":
                return "unbounded", explain_unbounded(problem, watch)
            case "time_limit":
                limit = f"stopped at max_time = {self._max_time:g} s"
                return "time_limit", lambda gap: f"{limit}; {found(gap)}"
            case "interrupted":
                return "interrupted", lambda gap: f"interrupted; {found(gap)}"
            case "failed":
                raise SolveError(
                    f"no answer to the extensive form passed the feasibility check "
                    f"({answer.words}); try another oracle, or narrow the range of the model's "
                    "coefficients"
                )
