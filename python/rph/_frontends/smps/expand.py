"""From independent factors to scenarios: all of them, or a sample."""

import math
from typing import NamedTuple

import numpy as np

from rph._frontends.smps.factors import LAWS, Continuous, Discrete, Factor
from rph._frontends.smps.text import INFINITY
from rph._types import Floats, Ints


class Expansion(NamedTuple):
    labels: Ints
    """Scenarios by stages; equal labels share a node."""
    probabilities: Floats
    values: Floats
    """Scenarios by entries, factor after factor."""
    draws: Ints | None = None
    """In a sample, each scenario's draw in the first random stage."""


def revealing(factors: list[Factor], stages: int) -> list[list[int]]:
    """For each stage, the factors of which it reveals something."""
    found: list[list[int]] = [[] for _ in range(stages)]
    for index, factor in enumerate(factors):
        for stage in factor.labels if isinstance(factor, Discrete) else [factor.stage]:
            found[stage].append(index)
    return found


def list_all(factors: list[Discrete], stages: int) -> Expansion:
    """Every combination of outcomes; those revealed last vary fastest."""
    count = below = math.prod(len(factor.probabilities) for factor in factors)
    labels = np.zeros((count, stages), dtype=np.int64)
    probabilities = np.ones(count)
    values, spans = _empty_table(list(factors), count)
    scenario = np.arange(count)
    for index in sorted(range(len(factors)), key=lambda i: min(factors[i].labels, default=0)):
        factor = factors[index]
        outcomes = len(factor.probabilities)
        below //= outcomes
        chosen = scenario // below % outcomes
        probabilities *= factor.probabilities[chosen]
        values[:, spans[index]] = factor.values[chosen]
        # A node's label has one digit for each factor, in the same mixed base as `scenario`.
        digit = np.zeros(outcomes, dtype=np.int64)
        for stage, label in factor.labels.items():
            labels[:, stage:] += ((label - digit)[chosen] * below)[:, None]
            digit = label
    return Expansion(labels, probabilities, values)


def draw(factors: list[Factor], stages: int, count: int, rng: np.random.Generator) -> Expansion:
    """A tree of `count` scenarios, each node's children drawn given the node's history.

    Independent paths would not do: after its first draw each would know its whole future.
    """
    by_stage = revealing(factors, stages)
    random_stages = [stage for stage in range(stages) if by_stage[stage]]
    labels = np.zeros((count, stages), dtype=np.int64)
    values, spans = _empty_table(factors, count)
    chosen = {i: np.zeros(count, np.int64) for i, f in enumerate(factors) if type(f) is Discrete}
    nodes, probabilities = _skeleton(count, len(random_stages))
    for stage, node in zip(random_stages, nodes, strict=True):
        first = np.unique(node, return_index=True)[1]
        # Siblings that drew the same outcomes cannot be told apart, so they become one node.
        history = labels[first, stage - 1]
        for index in by_stage[stage]:
            factor = factors[index]
            if isinstance(factor, Discrete):
                outcome = _draw_given(factor, stage, chosen[index][first], rng)
                chosen[index], seen = outcome[node], factor.labels[stage][outcome]
            else:
                sample = _draw_continuous(factor, len(first), rng)
                values[:, spans[index]] = sample[node, None]
                seen = np.unique(sample, return_inverse=True)[1]
            if stage < stages - 1:
                history = np.unique(history * (seen.max() + 1) + seen, return_inverse=True)[1]
        labels[:, stage:] = history[node, None]
    for index, factor in enumerate(factors):
        if isinstance(factor, Discrete):
            values[:, spans[index]] = factor.values[chosen[index]]
    if stages > 1:
        # Equal scenarios gain nothing from sharing a leaf, and the solvers would pay for it.
        labels[:, -1] = np.arange(count)
    return Expansion(labels, probabilities, values, nodes[0] if nodes else None)


def _empty_table(factors: list[Factor], count: int) -> tuple[Floats, list[slice]]:
    ends = np.cumsum([len(factor.entries) for factor in factors]).tolist()
    spans = [slice(end - len(f.entries), end) for f, end in zip(factors, ends, strict=True)]
    return np.empty((count, ends[-1] if ends else 0)), spans


def _skeleton(count: int, levels: int) -> tuple[list[Ints], Floats]:
    """Each scenario's node at each level of an evenly branching tree, and its probability."""
    if levels == 0:
        return [], np.full(count, 1 / count)
    sizes = [1] + [round(count ** (level / levels)) for level in range(1, levels)] + [count]
    nodes = [np.arange(count)]
    probabilities = np.ones(count)
    for level in range(levels, 0, -1):
        parents = np.arange(sizes[level]) * sizes[level - 1] // sizes[level]
        nodes.insert(0, parents[nodes[0]])
        probabilities /= np.bincount(parents)[nodes[0]]
    return nodes[1:], probabilities


def _draw_given(factor: Discrete, stage: int, before: Ints, rng: np.random.Generator) -> Ints:
    """Draw outcomes that earlier stages cannot tell from those drawn `before`."""
    earlier = [label for when, label in factor.labels.items() if when < stage]
    parent = earlier[-1] if earlier else np.zeros(len(factor.probabilities), dtype=np.int64)
    possible = np.flatnonzero(factor.probabilities)
    order = possible[np.argsort(parent[possible], kind="stable")]
    start = np.searchsorted(parent[order], parent[before], side="left")
    stop = np.searchsorted(parent[order], parent[before], side="right")
    edges = np.concatenate([[0.0], np.cumsum(factor.probabilities[order])])
    point = edges[start] + rng.random(len(before)) * (edges[stop] - edges[start])
    place: Ints = np.clip(np.searchsorted(edges, point, side="right") - 1, start, stop - 1)
    return order[place]


def _draw_continuous(factor: Continuous, count: int, rng: np.random.Generator) -> Floats:
    sample = LAWS[factor.law].draw(rng, *factor.parameters, count)
    if not (abs(sample) < INFINITY).all():
        raise factor.line.error(f"a draw is {INFINITY:g} or more in size; check the parameters")
    return factor.offset + factor.factor * sample
