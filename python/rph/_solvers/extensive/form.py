"""Assembling and solving the extensive form of a problem that has arrays."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from rph._backends.answer import Answer
from rph._backends.deadline import Deadline
from rph._backends.direct import solve_program
from rph._compiled import CompiledProblem
from rph._program.extensive_form import assemble
from rph._solvers.forms.recourse import solve_unlikely
from rph._stats import Stats
from rph._types import Floats

Found = tuple[Answer, Floats | None, Floats | None]
"""The answer, with the policy and the scenarios' costs if there is one."""


class Job(NamedTuple):
    oracle: str
    options: Mapping[str, Any]
    tol: float
    threads: int


def solve_form(problem: CompiledProblem, job: Job, deadline: Deadline, stats: Stats) -> Found:
    tree, answer, x, costs = problem.tree, Answer("time_limit"), None, None
    try:
        families, widths = problem.families, problem.layout.widths
        form = deadline.run(lambda: assemble(families, widths, tree.probabilities, tree._nodes))
        if form is None:
            return Answer(deadline.stopped or "failed"), x, costs
        with stats.phase("solve"):
            answer = solve_program(
                form.program,
                oracle=job.oracle,
                options=job.options,
                tol=job.tol,
                threads=job.threads,
                deadline=deadline,
            )
        if answer.x is None:
            return answer, x, costs
        x, costs = answer.x[form.listed], form.costs(answer.x)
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
