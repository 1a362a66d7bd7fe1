"""What the cases share: numbered tree nodes, networks, and a model built for each scenario."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from planning_cases import Model, Tree
from scipy import sparse

import rph


class Nodes:
    """A tree's nodes, numbered stage after stage. `path[scenario, stage]` is a node."""

    def __init__(self, branching: Sequence[int]) -> None:
        counts = np.cumprod([1, *branching])
        self.count, self.stages = counts.sum(), len(counts)
        self.stage = np.repeat(np.arange(self.stages), counts)
        self.path = counts.cumsum() - counts + np.arange(counts[-1])[:, None] * counts // counts[-1]
        self.parent = np.full(self.count, -1)
        self.parent[self.path[:, 1:]] = self.path[:, :-1]


def nonneg(*shape: int) -> cp.Variable:
    return cp.Variable(shape, nonneg=True)


def by_stage(**variables: cp.Variable) -> list[dict[str, Any]]:
    """The stages of variables that have a row for each stage."""
    stages = next(iter(variables.values())).shape[0]
    return [{name: v[t] for name, v in variables.items()} for t in range(stages)]


def each_scenario(branching: Sequence[int], model: Callable[[int], Model]) -> rph.Problem:
    """`model` takes a scenario's index."""

    def build(scenario: rph.Scenario) -> rph.Subproblem:
        objective, constraints, stages = model(scenario.index)
        return rph.Subproblem(cp.Problem(objective, constraints), stages)

    return rph.Problem(Tree.from_branching(list(branching)), build)


def one_hot(columns: Any, width: int) -> Any:
    """A sparse matrix whose row i has a 1 at `columns[i]`."""
    return sparse.eye_array(width, format="csr")[np.asarray(columns)]


def incidence(arcs: Any, vertices: int) -> Any:
    """A sparse row for each arc, with -1 at its tail and 1 at its head."""
    tails, heads = np.transpose(arcs)
    return one_hot(heads, vertices) - one_hot(tails, vertices)
