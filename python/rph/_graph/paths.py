"""Paths through a policy graph: all of them, a tree of draws, or independent draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._graph.program import GraphProgram
from rph._tree.inputs import MAX_SCENARIOS, as_branching, as_generator, check_count, is_whole
from rph._types import Floats, Ints

MAX_NUMBERS = 200_000_000
"""The most that the paths of a tree or of a simulation may hold."""

ROOT, ENDED = -1, -2


class Paths(NamedTuple):
    """Tables of paths by stages."""

    nodes: Ints
    """Each one's place in the graph, or `ENDED`."""
    outcomes: Ints
    labels: Ints
    """Equal for the paths that have not yet parted."""
    probabilities: Floats


class _Branches(NamedTuple):
    parents: Ints
    nodes: Ints
    outcomes: Ints
    chances: Floats


def all_paths(program: GraphProgram) -> Paths:
    if program.graph._is_cyclic:
        raise _endless()
    _check_size(program, _counts(program))
    return _grown(lambda stage, nodes: _branch(program, nodes, None, None), math.inf)


def drawn_tree(program: GraphProgram, branching: Any, seed: Any) -> Paths:
    """The first stage has all its outcomes. Each node of the tree has draws of its own."""
    rng, graph = as_generator(seed), program.graph
    if graph._is_cyclic and is_whole(branching):
        raise _endless()
    depth = math.inf if graph._is_cyclic else len(horizon(program))
    is_list = np.iterable(branching)
    counts = (
        as_branching(branching)
        if is_list
        else [check_count("branching", branching)] * int(depth - 1)
    )
    if depth not in (math.inf, len(counts) + 1):
        raise ModelError(
            f"branching has {len(counts)} numbers; give one for each of the {depth - 1} stages "
            "after the first"
        )
    first = len(_choices(program, ROOT)[0])
    _check_size(program, np.cumprod([first, *counts], dtype=float).tolist())

    def branch(stage: int, nodes: Ints) -> _Branches:
        return _branch(program, nodes, counts[stage - 1] if stage else None, rng)

    return _grown(branch, len(counts) + 1)


def drawn_paths(program: GraphProgram, count: int, stages: int, seed: Any) -> tuple[Ints, Ints]:
    """The nodes and the outcomes of independent paths."""
    rng, nodes = as_generator(seed), np.full(count, ROOT)
    steps = [own := _branch(program, nodes, 1, rng)]
    steps += [own := _branch(program, own.nodes, 1, rng) for _ in range(stages - 1)]
    return np.stack([own.nodes for own in steps], 1), np.stack([own.outcomes for own in steps], 1)


def horizon(program: GraphProgram) -> list[dict[int, float]]:
    """Of a graph without cycles: at each step, the number of ways to reach each node's outcomes."""
    steps, ways = list[dict[int, float]](), {ROOT: 1.0}
    while True:
        ways, before = {}, ways
        for place, count in before.items():
            for child, _ in program.graph._after(place):
                outcomes = len(program.stages[child].probabilities)
                ways[child] = min(ways.get(child, 0.0) + count * outcomes, 1e300)
        if not ways:
            return steps
        steps.append(ways)


def factors(program: GraphProgram, nodes: Ints) -> Floats:
    """The discount of each step of each path."""
    before = np.c_[np.full(len(nodes), ROOT), nodes[:, :-1]]
    discounts = np.array(program.graph._discounts)[np.maximum(before, ROOT)]
    return np.where(nodes >= 0, np.cumprod(discounts, axis=1), 0.0)


def by_value(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct value, with its places."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def _counts(program: GraphProgram) -> list[float]:
    """The tree's width at each step."""
    ended, widths = 0.0, []
    for ways in horizon(program):
        widths.append(ended + sum(ways.values()))
        ended += sum(count for place, count in ways.items() if not program.graph._after(place))
    return widths


def _check_size(program: GraphProgram, widths: list[float]) -> None:
    each = 3 + max(len(stage.family.positions) for stage in program.stages)
    if widths[-1] > (limit := min(MAX_SCENARIOS, MAX_NUMBERS // (each * len(widths)))):
        raise ModelError(
            f"this tree would have more than {limit:,} scenarios, the limit at this size; give the "
            "stage-wise problem itself to rph.solve, or draw fewer branches, as with "
            "to_tree([5, 3, 1, ...])"
        )


def _endless() -> ModelError:
    return ModelError(
        "a cyclic graph's tree has no end; give the draws at each stage of a horizon, such as "
        "to_tree([3, 3, 2])"
    )


def _choices(program: GraphProgram, place: int) -> tuple[Ints, Ints, Floats]:
    """The children, outcomes and chances after a node."""
    if place == ENDED or not (edges := program.graph._after(place)):
        return np.array([ENDED]), np.array([0]), np.ones(1)
    chances = [p * program.stages[child].probabilities for child, p in edges]
    nodes = np.repeat([child for child, _ in edges], [len(own) for own in chances])
    outcomes = np.concatenate([np.arange(len(own)) for own in chances])
    return nodes, outcomes, np.concatenate(chances) / program.graph._discounts[place]


def _branch(
    program: GraphProgram, nodes: Ints, draws: int | None, rng: np.random.Generator | None
) -> _Branches:
    """So many draws after each of these nodes, or else every branch."""
    parts = []
    for place, parents in by_value(nodes):
        children, outcomes, chances = _choices(program, place)
        if draws and rng:
            count = draws if children[0] != ENDED else 1
            picks = rng.choice(len(chances), len(parents) * count, p=chances)
            weights = np.full(len(picks), 1 / count)
        else:
            count, picks = len(chances), np.tile(np.arange(len(chances)), len(parents))
            weights = chances[picks]
        parts.append((np.repeat(parents, count), children[picks], outcomes[picks], weights))
    columns = [np.concatenate(own) for own in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return _Branches(*(column[order] for column in columns))


def _grown(branch: Callable[[int, Ints], _Branches], depth: float) -> Paths:
    steps = [branch(0, np.array([ROOT]))]
    while len(steps) < depth and ((own := branch(len(steps), steps[-1].nodes)).nodes >= 0).any():
        steps.append(own)
    labels = [np.arange(len(steps[-1].nodes))]
    for own in steps[:0:-1]:
        labels.append(own.parents[labels[-1]])
    pairs = list(zip(steps, labels[::-1], strict=True))
    nodes = np.stack([own.nodes[at] for own, at in pairs], 1)
    outcomes = np.stack([own.outcomes[at] for own, at in pairs], 1)
    chances = np.stack([own.chances[at] for own, at in pairs], 1)
    return Paths(nodes, outcomes, np.stack(labels[::-1], 1), chances.prod(axis=1))
