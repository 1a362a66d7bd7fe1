"""From a lattice to a policy graph with as few nodes as it allows.

Lattice nodes become the outcomes of one node if they have the same successors, and the chances of
reaching them are in the same proportion from every parent. So independent stages give a line.
"""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from rph._formats.model import StageModel
from rph._formats.mspformat.lattice import Lattice, Successors
from rph._formats.template import NodeData
from rph._graph.graph import Edges, Node, PolicyGraph
from rph._graph.paths import by_value

_DIGITS = 13
"""To which proportions must agree."""


def merged(lattice: Lattice, models: list[StageModel]) -> tuple[PolicyGraph, list[NodeData]]:
    """Nodes that cannot be reached, or that come after the last model's stage, are left out."""
    first = np.flatnonzero(lattice.stages == 0)
    futures = {-1: Successors(first, np.full(len(first), 1 / len(first)))}
    nodes, data, future_of = list[Node](), list[NodeData](), [-1]
    edges: dict[int, Edges] = {}
    group_of = np.zeros(len(lattice.stages), dtype=np.int64)
    for stage, model in enumerate(models):
        following, is_last = {}, stage == len(models) - 1
        for state, members in enumerate(_groups(lattice, list(futures.values()), is_last)):
            group_of[list(members)] = len(nodes)
            nodes.append(Node((stage, state), stage, state))
            data.append(_outcomes(lattice, members, model))
            future_of.append(future := lattice.future_of[next(iter(members))])
            following[future] = lattice.futures[future]
        for future, (children, chances) in futures.items():
            groups, places = np.unique(group_of[children], return_inverse=True)
            sums = np.bincount(places, chances)
            edges[future] = tuple(zip(groups.tolist(), (sums / sums.sum()).tolist(), strict=True))
        futures = following
    if len(nodes) == len(models):
        return PolicyGraph.linear(len(models)), data
    return PolicyGraph(nodes, [edges.get(future, ()) for future in future_of]), data


def _groups(lattice: Lattice, futures: list[Successors], is_last: bool) -> list[dict[int, float]]:
    """Of the nodes that these futures lead to, each with a weight within its group."""
    parents = np.repeat(np.arange(len(futures)), [len(own.nodes) for own in futures])
    children, chances = map(np.concatenate, zip(*futures, strict=True))
    groups: dict[Hashable, dict[int, float]] = defaultdict(dict)
    for child, own in by_value(children):
        shares = np.round(chances[own] / (weight := float(chances[own].sum())), _DIGITS)
        future = None if is_last else lattice.future_of[child]
        groups[future, parents[own].tobytes(), shares.tobytes()][child] = weight
    return list(groups.values())


def _outcomes(lattice: Lattice, members: dict[int, float], model: StageModel) -> NodeData:
    """Members that agree in all the values that the stage uses are one outcome."""
    weights: dict[tuple[float, ...], float] = defaultdict(float)
    for member, weight in members.items():
        weights[lattice.values[member]] += weight
    chances = np.array(list(weights.values()))
    return NodeData(model, np.array(list(weights), dtype=float), chances / chances.sum())
