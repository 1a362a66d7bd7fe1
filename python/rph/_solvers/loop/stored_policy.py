"""Proving a policy again that an earlier revision stored."""

import numpy as np

from rph import _core
from rph._backends.deadline import Deadline
from rph._backends.direct import solve_auxiliary
from rph._compiled import CompiledProblem
from rph._program.extensive_form import assemble
from rph._program.family import renumbered
from rph._types import Floats

_BATCH = 200
"""Continuous scenarios that are solved as one program."""


def proved_policy(problem: CompiledProblem, x: Floats, deadline: Deadline) -> _core.Policy | None:
    """The policy with its costs under today's compilation, or None unless it is feasible."""
    tree, widths = problem.tree, problem.layout.widths
    step = 1 if problem.model_class.kind == "integer" else _BATCH
    costs = np.empty(len(tree))
    for first in range(0, len(tree), step):
        batch = np.arange(first, min(first + step, len(tree)))
        families = renumbered(problem.families, batch)
        form = assemble(families, widths, np.ones(len(batch)), tree._nodes[batch])
        answer = solve_auxiliary(form.program.with_columns_near(form.listed, x[batch], 0), deadline)
        if deadline.interrupted:
            raise KeyboardInterrupt
        if answer.x is None:
            return None
        costs[batch] = form.costs(answer.x)
    weights = tree.probabilities
    return _core.Policy(x.ravel(), costs, float(weights @ costs), float(weights @ abs(costs)))
