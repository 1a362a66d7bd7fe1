"""Pure CVaR is indifferent to costs below the threshold: lower them, at no more risk."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from rph._arrays import Bools, Floats, Ints
from rph._direct import Watch
from rph._model.problem import Problem
from rph._model.program import Family, count_entries, select
from rph._model.risk import CVaR
from rph._oracles.base import Errand, Visit
from rph._solvers.recourse import Recourse, Settled, nodes_of

T = TypeVar("T")

_BATCH = 1000
"""About as many scenarios are solved as one program."""
_MOST_FETCHED = 20_000_000
"""The matrix entries that a cluster's driver holds at once."""


def tidied(
    plain: Problem, measure: CVaR, x: Floats, costs: Floats, watch: Watch, visit: Visit | None
) -> tuple[Floats, Floats]:
    """`visit` reaches the scenarios if they are on a cluster."""

    def run(scenarios: Ints, errand_for: Callable[[Ints], Errand[T]]) -> list[T]:
        def halt() -> bool:
            return bool(watch.stopped)

        def go() -> list[T]:
            if visit:
                return visit(scenarios, errand_for, halt)
            return [errand_for(scenarios)(select(plain._families, scenarios), halt)]

        return watch.run(go) or []

    def alone(scenarios: Ints) -> Errand[list[Settled]]:
        return partial(_settle_each, Recourse.of(plain, x, scenarios, ones, shared))

    weights, nodes = plain.tree.probabilities, plain.tree._nodes
    shared, ones = np.bincount(nodes.ravel()) > 1, np.ones(len(nodes))
    x, costs = x.copy(), costs.copy()
    # What a scenario decides alone harms no other, and solving for it reveals its true cost.
    batches = len(nodes) // _BATCH + 1
    for first in range(batches):
        for answers in run(np.arange(first, len(nodes), batches), alone):
            for settled in answers:
                settled.write(x, costs)

    fixed = nodes_of(plain, costs >= measure._threshold(costs, weights))
    floored = np.maximum(weights / weights.max(), 1e-4)
    new_x, new_costs = x.copy(), costs.copy()
    for batch in _subtrees(nodes, shared & ~fixed):
        if visit and sum(run(batch, lambda _: _count)) > _MOST_FETCHED:
            continue
        families = [family for some in run(batch, lambda _: _fetch) for family in some]
        if not watch.stopped:
            _, together = Recourse.of(plain, x, batch, floored, fixed).solve(families, watch)
            if together:
                together.write(new_x, new_costs)
    before = measure._value(costs, weights)
    if measure._value(new_costs, weights) <= before + 1e-12 * abs(before):
        return new_x, new_costs
    return x, costs


def _subtrees(nodes: Ints, free: Bools) -> list[Ints]:
    """The scenarios through free nodes, in batches that share none of those nodes."""
    scenarios = np.flatnonzero(free[nodes].any(axis=1))
    roots = nodes[scenarios, free[nodes[scenarios]].argmax(axis=1)]
    _, subtree, sizes = np.unique(roots, return_inverse=True, return_counts=True)
    batch = ((np.cumsum(sizes) - sizes) // _BATCH)[subtree]
    return [scenarios[batch == number] for number in np.unique(batch)]


def _settle_each(
    recourse: Recourse, families: list[Family], halt: Callable[[], bool]
) -> list[Settled]:
    """A scenario without an answer, such as an unbounded one, does not spoil the others'."""
    if settled := recourse.solve(families, Watch(halt=halt))[1]:
        return [settled]
    half = len(recourse.scenarios) // 2
    if not half or halt():
        return []
    parts = recourse.part(slice(half)), recourse.part(slice(half, None))
    return [settled for part in parts for settled in _settle_each(part, families, halt)]


def _count(families: list[Family], halt: Callable[[], bool]) -> int:
    return count_entries(families)


def _fetch(families: list[Family], halt: Callable[[], bool]) -> list[Family]:
    return families
