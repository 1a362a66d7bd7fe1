"""The best decisions for scenarios that the objective barely sees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rph._arrays import Bools, Floats, Ints
from rph._direct import Watch, solve_program
from rph._model.extensive_form import assemble, select
from rph._model.problem import Problem

_LIGHT = 1e-6
"""Next to the likeliest scenario, a share below which solvers' tolerances hide a cost."""


def reoptimise(
    problem: Problem,
    x: Floats,
    costs: Floats,
    scenarios: Ints,
    weights: Floats,
    fixed: Bools,
    watch: Watch,
) -> str:
    """Solve for `scenarios` with the `fixed` nodes held, and return the status.

    On success their rows of `x` and `costs` are overwritten.
    """
    nodes, widths = problem.tree._nodes, problem._source.layout.widths
    form = assemble(select(problem._families, scenarios), widths, weights, nodes)
    held = np.repeat(fixed[nodes[scenarios]], widths, axis=1)
    program = form.program
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[form.listed[held]] = upper[form.listed[held]] = x[scenarios][held]
    # Rows of held variables alone were met to a tolerance, and could now only be refused.
    live = abs(program.matrix) @ (lower != upper).astype(float) > 0
    live[program.linear_rows :] = True
    program = replace(program, lower=lower, upper=upper).with_rows(live)
    answer = solve_program(program, watch=watch)
    if answer.x is not None and answer.status in ("optimal", "feasible"):
        x[scenarios], costs[scenarios] = answer.x[form.listed], form.costs(answer.x)
    return answer.status


def nodes_of(problem: Problem, scenarios: Bools) -> Bools:
    """For each node, whether one of these scenarios passes through it."""
    nodes = problem.tree._nodes
    return np.bincount(nodes[scenarios].ravel(), minlength=nodes.max() + 1) > 0


def settle_unlikely(problem: Problem, x: Floats, costs: Floats, watch: Watch) -> bool:
    """Give scenarios of tiny or zero probability their best decisions, in place.

    Returns False if one that counts turns out to be unbounded.
    """
    weights = problem.tree.probabilities
    light = weights < _LIGHT * weights.max()
    while light.any() and not watch.stopped:
        counts = bool(weights[light].any())
        weights = weights * light / weights[light].max() if counts else light.astype(float)
        fixed = nodes_of(problem, ~light)
        status = reoptimise(problem, x, costs, np.flatnonzero(light), weights, fixed, watch)
        if status == "unbounded" and counts:
            return False
        light &= weights < _LIGHT
    return True
