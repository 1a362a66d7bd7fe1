"""The scenarios' own costs under a policy, where a risk measure has hidden them."""

from functools import partial

import numpy as np

from rph._backends import base
from rph._backends.deadline import Deadline
from rph._execution.shard import Shard, Task, Visit, families_of
from rph._oracles.convex import fits_native
from rph._program.extensive_form import scenario_costs
from rph._program.family import Family, renumbered
from rph._solvers.forms.fixed import native_costs, solve_fixed
from rph._types import Floats, Ints, StopCheck


def listed_costs(families: list[Family], x: Floats) -> Floats:
    """By scenario. They are NaN where a variable that has a cost is not listed."""
    costs = np.full(len(x), np.nan)
    for family in families:
        structure = family.structure
        is_used = np.isin(np.arange(len(family.base)), family.positions) | (family.base != 0)
        priced = np.flatnonzero(is_used[structure.spans["cost"]])
        if np.isin(
            np.concatenate([priced, *structure.hessian.coordinates()]), structure.listed
        ).all():
            points = np.zeros((len(family.scenarios), structure.columns))
            points[:, structure.listed] = x[family.scenarios]
            costs[family.scenarios] = scenario_costs(family, points, slice(None))
    return costs


def least_costs(
    x: Floats, scenarios: Ints, visit: Visit, stop: StopCheck, is_convex: bool = True
) -> Floats:
    """Of these scenarios, with the unlisted variables at their best. NaN where there is no best."""

    def task(own: Ints) -> Task[tuple[Ints, Floats]]:
        return partial(_solve if is_convex else _solve_locally, own, x[own])

    costs = np.full(len(x), np.nan)
    for own, found in Deadline(stop=stop).run(partial(visit, scenarios, task, stop)) or []:
        costs[own] = found
    return costs[scenarios]


def _solve_locally(
    scenarios: Ints, x: Floats, shards: dict[int, Shard], stop: StopCheck
) -> tuple[Ints, Floats]:
    from rph._oracles.nonconvex import smooth_program, with_fixed

    costs = np.full(len(x), np.nan)
    for k, scenario in enumerate(scenarios.tolist()):
        source = shards[scenario].source
        assert source is not None
        if stop() or not (models := source.front_end.as_models(scenarios[k : k + 1], stop)):
            break
        program, listed = smooth_program(models, scenario)
        zeros = np.zeros(len(program.guess))
        attempt = with_fixed(program, listed, x[k], base.Task(1.0, zeros, zeros, 1e-9, stop), {})
        if attempt.outcome == "solved" and attempt.x is not None:
            costs[k] = program.cost(attempt.x)[0]
    return scenarios, costs


def _solve(
    scenarios: Ints, x: Floats, shards: dict[int, Shard], stop: StopCheck
) -> tuple[Ints, Floats]:
    families = renumbered(families_of(shards, stop, with_risk=False), scenarios)
    costs, deadline = listed_costs(families, x), Deadline(stop=stop)
    is_continuous = not any(family.structure.integer.any() for family in families)
    if np.isnan(costs).any() and is_continuous and fits_native(families):
        found = native_costs(families, x, deadline)
        costs = costs if found is None else np.where(np.isnan(costs), found, costs)
    for family in families:
        for member in np.flatnonzero(np.isnan(costs[family.scenarios])).tolist():
            answer = solve_fixed(family, member, x[s := family.scenarios[member]], deadline)
            costs[s] = np.nan if answer.x is None else answer.objective
    return scenarios, costs
