"""Which scenario makes a problem infeasible or unbounded."""

from dataclasses import replace

import numpy as np

from rph._backends.deadline import Deadline
from rph._backends.direct import solve_auxiliary
from rph._compiled import CompiledProblem
from rph._oracles.convex import fits_native
from rph._program.extensive_form import assemble
from rph._program.family import Family, renumbered, select
from rph._program.flat import symmetric
from rph._solvers.finish.messages import WHY
from rph._solvers.forms.derived import as_written
from rph._solvers.forms.fixed import native_costs
from rph._types import Ints
from rph._warnings import conflict_message


def explain_infeasible(problem: CompiledProblem, deadline: Deadline, oracle: str) -> str:
    # A scenario that is too likely to be given up is not at fault for that.
    own = as_written(problem) if as_written(problem).layout.across else problem
    scenario = culprit(own, own.scenarios, "infeasible", deadline, oracle)
    if scenario is not None:
        return f"{own.title(scenario)} is infeasible on its own; {WHY}"
    if deadline.stopped:
        return f"the problem is infeasible; the run stopped before it found a scenario, but {WHY}"
    return f"{conflict_message(as_written(problem))}; {WHY}"


def explain_unbounded(problem: CompiledProblem, deadline: Deadline, oracle: str) -> str:
    counted = np.flatnonzero(problem.tree.probabilities)
    scenario = culprit(problem, counted, "unbounded", deadline, oracle)
    where = "" if scenario is None else f", as {problem.title(scenario)} is on its own"
    return f"the problem is unbounded{where}; look for a missing bound or a cost of the wrong sign"


def culprit(
    problem: CompiledProblem,
    scenarios: Ints,
    status: str,
    deadline: Deadline,
    oracle: str,
    anchored: bool = False,
) -> int | None:
    """The first scenario that has this status alone, by bisection over unlinked programs. If
    `anchored`, a proximal term holds the variables that it shares."""
    # The threshold of a risk measure is unbounded in any scenario alone, so leave it out.
    plain = problem.risk_neutral
    weights, nodes = np.ones(len(problem.tree)), problem.tree._nodes
    widths, is_shared = plain.layout.widths, np.bincount(nodes.ravel()) > 1

    def found(among: Ints) -> bool:
        if deadline.stopped:
            return False
        try:
            form = assemble(select(plain.families, among), widths, weights, None)
            program = form.program
            if status == "infeasible":
                program = program.without_objective()
            elif anchored:
                held = form.listed[np.repeat(is_shared[nodes[among]], widths, axis=1)]
                proximal = symmetric(np.ones(len(held)), held, held, len(program.cost))
                program = replace(program, hessian=program.hessian + proximal)
            return solve_auxiliary(program, deadline, oracle, tol=0.5).status == status
        except KeyboardInterrupt:
            deadline.interrupted = True
            return False

    # Growing batches find an early culprit at once and keep each program modest.
    start, size = 0, 8
    while start < len(scenarios):
        batch = scenarios[start : start + size]
        if status == "infeasible" and start:
            batch = _suspects(plain.families, batch, deadline)
        if len(batch) and found(batch):
            while len(batch) > 1:
                head, tail = np.array_split(batch, 2)
                batch = head if found(head) else tail
            if found(batch):
                return int(batch[0])
        start, size = start + size, min(2 * size, 2048)
    return None


def _suspects(families: list[Family], scenarios: Ints, deadline: Deadline) -> Ints:
    """Those that the native oracle cannot solve. It is much quicker than one program of all."""
    ordered = np.sort(scenarios)
    own = renumbered(families, ordered)
    if not fits_native(own) or any(family.structure.integer.any() for family in own):
        return scenarios
    costs = native_costs(own, np.zeros((len(ordered), 0)), deadline)
    return scenarios if costs is None else ordered[np.isnan(costs)]
