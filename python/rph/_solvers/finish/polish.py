"""Pure CVaR is indifferent to costs below its threshold. This lowers them, at no more risk."""

from functools import partial

import numpy as np

from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._execution.shard import Shard, Task, Visit, families_of, fetch
from rph._frontends.risk import RiskSource
from rph._program.family import Family
from rph._solvers.finish.valuation import least_costs
from rph._solvers.forms.recourse import Completion, Recourse, nodes_of
from rph._solvers.parameters import POLISH_BATCH, POLISH_ENTRIES
from rph._types import Bools, Floats, Ints, StopCheck


def polish(
    problem: CompiledProblem,
    risk: RiskSource,
    x: Floats,
    costs: Floats,
    deadline: Deadline,
    visit: Visit,
) -> tuple[Floats, Floats]:
    """`x` and `costs` are without the measure's variables, and so are the new ones returned. A cost
    that is given may be too high, and one that is returned is the policy's own."""
    plain, most_entries = problem.risk_neutral, np.inf if problem.has_families else POLISH_ENTRIES

    def alone(scenarios: Ints) -> Task[list[Completion]]:
        return partial(_solve_alone, Recourse.of(plain, x, scenarios, ones, shared))

    weights, nodes, stop = plain.tree.probabilities, plain.tree._nodes, deadline.has_passed
    shared, ones = np.bincount(nodes.ravel()) > 1, np.ones(len(nodes))
    x, costs, is_known = x.copy(), costs.copy(), np.zeros(len(nodes), dtype=bool)
    # First each scenario's own variables, which affect no other. That also gives its true cost.
    batches = len(nodes) // POLISH_BATCH + 1
    for first in range(batches):
        batch = np.arange(first, len(nodes), batches)
        for completions in deadline.run(partial(visit, batch, alone, stop)) or []:
            for own, new_x, new_costs in completions:
                is_better = new_costs < costs[own]
                is_known[own] = new_costs <= costs[own] + 1e-6 * abs(costs[own])
                Completion(own[is_better], new_x[is_better], new_costs[is_better]).write(x, costs)
    # The others are unbounded, or the time has run out. Their costs are owed all the same.
    if len(unknown := np.flatnonzero(~is_known)):
        costs[unknown] = np.fmin(costs[unknown], least_costs(x, unknown, visit, deadline.stop))

    # Then the shared nodes through which no scenario of the tail passes.
    fixed = nodes_of(plain, risk.tail(costs, weights))
    floored = np.maximum(weights / weights.max(), 1e-4)
    new_x, new_costs = x.copy(), costs.copy()
    for batch in _subtrees(nodes, shared & ~fixed):
        families = deadline.run(partial(fetch, visit, batch, most_entries, stop, with_risk=False))
        if families and not stop():
            _, together = Recourse.of(plain, x, batch, floored, fixed).solve(families, deadline)
            if together:
                together.write(new_x, new_costs)
    before = risk.value(costs, weights)
    if risk.value(new_costs, weights) <= before + 1e-12 * abs(before):
        return new_x, new_costs
    return x, costs


def _subtrees(nodes: Ints, free: Bools) -> list[Ints]:
    """The scenarios through free nodes, in batches that share none of those nodes."""
    scenarios = np.flatnonzero(free[nodes].any(axis=1))
    roots = nodes[scenarios, free[nodes[scenarios]].argmax(axis=1)]
    _, subtree, sizes = np.unique(roots, return_inverse=True, return_counts=True)
    batch = ((np.cumsum(sizes) - sizes) // POLISH_BATCH)[subtree]
    return [scenarios[batch == number] for number in np.unique(batch)]


def _solve_alone(recourse: Recourse, shards: dict[int, Shard], stop: StopCheck) -> list[Completion]:
    return _bisect(recourse, families_of(shards, stop, with_risk=False), stop)


def _bisect(recourse: Recourse, families: list[Family], stop: StopCheck) -> list[Completion]:
    """Solves the batch or else its halves, so that one unbounded scenario spoils no other."""
    if completion := recourse.solve(families, Deadline(stop=stop))[1]:
        return [completion]
    half = len(recourse.scenarios) // 2
    if not half or stop():
        return []
    parts = recourse.part(slice(half)), recourse.part(slice(half, None))
    return [completion for part in parts for completion in _bisect(part, families, stop)]
