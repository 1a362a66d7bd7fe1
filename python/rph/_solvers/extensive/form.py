"""Assembling and solving the extensive form of a problem that has arrays."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from rph._backends.answer import Answer
from rph._backends.deadline import Deadline
from rph._backends.direct import solve_program
from rph._compiled import CompiledProblem
from rph._errors import SolveError
from rph._program.extensive_form import ExtensiveForm
from rph._program.node_form import assemble_by_nodes, stages_of
from rph._program.scaling import Scaling
from rph._program.stages import Stages
from rph._solvers.forms.recourse import solve_unlikely
from rph._solvers.parameters import FORM_DUALS_TOL
from rph._stats import Stats
from rph._types import Floats

Found = tuple[Answer, Floats | None, Floats | None]
"""The answer, with the policy and the scenarios' costs if there is one."""


class Job(NamedTuple):
    oracle: str
    options: Mapping[str, Any]
    tol: float
    threads: int


def is_decisive(found: Found) -> bool:
    return found[0].status in ("optimal", "infeasible", "unbounded")


def best_of(answers: list[Found]) -> Found:
    return min(answers, key=lambda f: (not is_decisive(f), f[0].gap, f[0].objective, -f[0].bound))


def failure(answer: Answer) -> SolveError:
    return SolveError(
        f"no answer to the extensive form passed the feasibility check ({answer.message}); try "
        "another oracle, or narrow the range of the model's coefficients"
    )


def solve_form(
    problem: CompiledProblem,
    job: Job,
    deadline: Deadline,
    stats: Stats,
    stages: list[Stages] | None = None,
) -> Found:
    """`stages` are the families', if they are known.

    The answer to a linopy model is written back with its prices. Going on to their accuracy costs
    less than a solve of their own, and gives values that agree with them.
    """
    aim = min(job.tol, FORM_DUALS_TOL) if problem.layout.origin else math.inf
    tree, answer, x, costs = problem.tree, Answer("time_limit"), None, None

    def lay_out() -> tuple[ExtensiveForm, Scaling | None]:
        families, layout, nodes = problem.families, problem.layout, tree._nodes
        if job.oracle != "interior":
            return problem.extensive_form().with_cuts(layout), None
        own = stages or stages_of(families, layout.widths, nodes)
        return assemble_by_nodes(families, own, layout, tree.probabilities, nodes, aim < math.inf)

    try:
        if (laid_out := deadline.run(lay_out)) is None:
            return Answer(deadline.stopped or "failed"), x, costs
        form, scaling = laid_out
        with stats.phase("solve"):
            answer = solve_program(
                form.program,
                oracle=job.oracle,
                options=job.options,
                tol=job.tol,
                threads=job.threads,
                deadline=deadline,
                scaling=scaling,
                aim=aim,
            )
        if answer.x is None:
            return answer, x, costs
        x, costs = answer.x[form.listed], form.costs(answer.x)
        answer = replace(answer, points=form.points(answer.x, list(problem.front_end.references)))
        if answer.duals is not None and answer.gap <= aim < math.inf:
            duals = form.scenario_duals(answer.duals, tree.probabilities)
            answer = replace(answer, scenario_duals=duals)
        new_x, new_costs = x.copy(), costs.copy()
        with stats.phase("solve"):
            if not solve_unlikely(problem, new_x, new_costs, deadline, job.oracle):
                return Answer("unbounded"), None, None
        settled = replace(answer, objective=float(tree.probabilities @ new_costs))
        if settled.gap <= max(job.tol, answer.gap):
            return settled, new_x, new_costs
        if settled.objective < answer.objective:
            # The cost that the solver overlooked was large enough to disprove its bound.
            return replace(settled, status="feasible", bound=-math.inf), new_x, new_costs
    except KeyboardInterrupt:
        deadline.interrupted = True
        answer = Answer("interrupted") if x is None else replace(answer, status="interrupted")
    return answer, x, costs
