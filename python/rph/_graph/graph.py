"""Policy graphs (Dowson, 2020): which node may follow which."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rph._errors import ModelError
from rph._graph.fitting import Fit, fit_chain
from rph._options import check_whole
from rph._tree.inputs import as_list, as_numbers, is_whole
from rph._tree.labels import Axis, unlabelled

MAX_NODES = 1_000_000
_ROUNDING = 1e-6
"""Probabilities whose sum is this near 1 are meant to sum to 1."""

Edges = tuple[tuple[int, float], ...]
"""Each child's place among the nodes, in order, with its probability times the discount."""


@dataclass(frozen=True)
class Node:
    """What `build` is given.

    Attributes:
        name (Hashable): The stage; in a Markov graph `(stage, markov_state)`; or your own name.
        stage (int): The fewest steps from a first node, whose stage is 0.
        markov_state (int): Its column in the stage's transition matrix; 0 without a chain.
        data (Any): In a chain from `PolicyGraph.from_samples`, the state's value: a float, or a
            read-only array in the shape of one entry of the paths. Otherwise None.
    """

    name: Hashable
    stage: int
    markov_state: int = 0
    data: Any = field(default=None, hash=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Node):
            return NotImplemented
        own, theirs = ((node.name, node.stage, node.markov_state) for node in (self, other))
        return own == theirs and np.array_equal(self.data, other.data)


class PolicyGraph:
    """The stages of a stage-wise problem, and how they follow each other. Make one with a class
    method. Iterating gives each `Node`."""

    def __init__(
        self, _nodes: Sequence[Node], _edges: Sequence[Edges], _fit: Fit | None = None
    ) -> None:
        """The root's edges come before each node's."""
        self._nodes, self._fit = tuple(_nodes), _fit
        places: dict[Edges, int] = {}
        self._future_of = [1 + places.setdefault(own, len(places)) for own in _edges[1:]]
        self._futures: list[Edges] = [_edges[0], *places]
        """The distinct lists of edges, after the root's. Nodes with the same share their cuts."""

    @classmethod
    def linear(cls, stages: int, *, discount: float = 1.0) -> PolicyGraph:
        """One node a stage. Each stage's cost counts `discount` times as much as the one before."""
        count, factor = check_whole("stages", stages, 1, MAX_NODES), _discount(discount)
        edges = [((stage, factor if stage else 1.0),) for stage in range(count)]
        return cls([Node(stage, stage) for stage in range(count)], [*edges, ()])

    @classmethod
    def cyclic(cls, stages: int, *, discount: float) -> PolicyGraph:
        """As `linear`, but the last stage leads back to the first, for ever."""
        line = cls.linear(stages, discount=discount)
        edges = [line._futures[future] for future in (0, *line._future_of[:-1])]
        return cls(line._nodes, [*edges, ((0, float(discount)),)])._discounted()

    @classmethod
    def markov(cls, transitions: Sequence[ArrayLike], *, discount: float = 1.0) -> PolicyGraph:
        """State i leads to state j of stage t with chance `transitions[t][i, j]`.

        The first matrix has one row. States that cannot be reached are left out.
        """
        factor, nodes, edges = _discount(discount), list[Node](), list[Edges]()
        reached, width, axis = np.zeros(1, dtype=int), 1, Axis()
        for stage, given in enumerate(as_list(transitions, "transitions", "a list of matrices")):
            matrix = _transition(unlabelled(given, "transitions", axis, axis), stage, width)
            rows, width = matrix[reached] * (factor if stage else 1.0), matrix.shape[1]
            reached = np.flatnonzero(rows.any(axis=0))
            for row in rows[:, reached].tolist():
                edges.append(tuple((k, p) for k, p in enumerate(row, len(nodes)) if p))
            nodes += [Node((stage, state), stage, state) for state in reached.tolist()]
            check_whole("the number of nodes", len(nodes), 1, MAX_NODES)
        if not nodes:
            raise ModelError("transitions is empty; give a matrix for each stage")
        return cls(nodes, edges + [()] * len(reached))

    @classmethod
    def from_samples(
        cls,
        paths: ArrayLike,
        states: int | Sequence[int],
        *,
        discount: float = 1.0,
        seed: int | None = 0,
    ) -> PolicyGraph:
        """A Markov chain fitted to `paths[path, stage, ...]`, or to a frame's rows.

        Each stage's values are clustered into at most `states`, which is one number or one for
        each stage. A node's `data` is the mean of its cluster.
        """
        factor, nodes, edges = _discount(discount), list[Node](), list[Edges]()
        fit, matrices = fit_chain(paths, states, seed, MAX_NODES)
        for stage, (count, rows) in enumerate(zip(fit.counts.tolist(), matrices, strict=True)):
            first, weight = len(nodes), factor if stage else 1.0
            edges += [tuple((first + k, weight * p) for k, p in row) for row in rows]
            nodes += [Node((stage, k), stage, k, fit.data(stage, k)) for k in range(count)]
        return cls(nodes, edges + [()] * count, fit)

    @classmethod
    def from_edges(cls, edges: Mapping[tuple[Any, Any], float]) -> PolicyGraph:
        """From `{(a, b): probability}`, in which `None` is the root.

        What the edges from a node lack of 1 is the discount of all that follows it.
        """
        children = _children(edges)
        order, stages = [None], {None: -1}
        for name in order:
            for child in children.get(name, ()):
                if child not in stages:
                    order.append(child)
                    stages[child] = stages[name] + 1
        if len(order) == 1:
            raise ModelError("no edge leaves the root; add one such as {(None, 'first'): 1}")
        if lost := [name for name in children if name not in stages]:
            raise ModelError(f"node {lost[0]!r} cannot be reached; add an edge to it, or drop it")
        places = {name: place for place, name in enumerate(order[1:])}
        lists = [sorted((places[b], p) for b, p in children.get(a, {}).items()) for a in order]
        return cls(
            [Node(name, stages[name]) for name in places], [*map(tuple, lists)]
        )._discounted()

    def __iter__(self) -> Iterator[Node]:
        return iter(self._nodes)

    def __len__(self) -> int:
        return len(self._nodes)

    def __repr__(self) -> str:
        return f"<PolicyGraph: {self._size}>"

    @property
    def _size(self) -> str:
        stages = 1 + max(node.stage for node in self)
        nodes = f", {len(self):,} nodes" if len(self) > stages else ""
        return f"{stages:,} stage{'s' * (stages != 1)}{nodes}{', cyclic' * self._is_cyclic}"

    def _after(self, place: int) -> Edges:
        """The root's place is -1."""
        return self._futures[self._future_of[place] if place >= 0 else 0]

    @cached_property
    def _discounts(self) -> list[float]:
        """Of what follows each node, and last of what follows the root."""
        sums = [math.fsum(p for _, p in edges) for edges in self._futures]
        return [sums[future] for future in (*self._future_of, 0)]

    @cached_property
    def _parents(self) -> list[list[int]]:
        parents: list[list[int]] = [[] for _ in self._nodes]
        for place in range(len(self)):
            for child, _ in self._after(place):
                parents[child].append(place)
        return parents

    @cached_property
    def _is_cyclic(self) -> bool:
        waiting = [len(self._after(place)) for place in range(len(self))]
        ended = [place for place, count in enumerate(waiting) if not count]
        for place in ended:
            for parent in self._parents[place]:
                waiting[parent] -= 1
                ended += [parent] * (not waiting[parent])
        return len(ended) < len(self)

    @cached_property
    def _is_unnamed(self) -> bool:
        """Whether it is a line or one cycle, whose nodes go by their stages."""
        is_line = all(len(edges) <= 1 for edges in self._futures)
        return is_line and all(node.name == node.stage for node in self)

    def _discounted(self) -> PolicyGraph:
        """Refuses a graph with a node from which no path ever ends or is discounted."""
        leaking = [place for place in range(len(self)) if self._discounts[place] < 1 - 1e-12]
        known = set(leaking)
        for place in leaking:
            leaking += (fresh := [own for own in self._parents[place] if own not in known])
            known.update(fresh)
        if trapped := [node for place, node in enumerate(self) if place not in known]:
            raise ModelError(
                f"node {trapped[-1].name!r} is on a cycle without discount, so its cost has no "
                "end; give a discount below 1, or let some node's edges sum to less than 1"
            )
        return self

    @cached_property
    def _places(self) -> dict[Hashable, list[int]]:
        """By all that may stand for a node. A name comes before any other reading."""
        places: dict[Hashable, list[int]] = {}
        for place, node in enumerate(self):
            for key in node.stage, (node.stage, node.markov_state):
                places.setdefault(key, []).append(place)
        return places | {node.name: [place] for place, node in enumerate(self)}

    def _place(self, node: object) -> int:
        key = node.name if isinstance(node, Node) else tuple(node) if type(node) is list else node
        is_key = isinstance(key, Hashable) and not isinstance(key, bool)
        if len(found := self._places.get(key, []) if is_key else []) == 1:
            return found[0]
        fault = f"{node!r} stands for {len(found)} nodes" if found else f"there is no node {node!r}"
        first, last = (
            self._nodes[place].name for place in (found or [0, -1])[:: max(len(found) - 1, 1)]
        )
        raise ModelError(f"{fault}; give a name from {first!r} to {last!r}")


def _discount(discount: Any) -> float:
    if not _is_probability(discount) or not discount:
        raise ModelError(f"discount is {discount!r}; it is a factor above 0 and at most 1")
    return float(discount)


def _is_probability(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1


def _transition(given: Any, stage: int, height: int) -> Any:
    name = f"transitions[{stage}]"
    matrix = np.atleast_2d(as_numbers(given, name, least=1)).astype(float)
    if matrix.ndim != 2 or len(matrix) != height:
        rows = f"each of the {height} states of stage {stage - 1}" if stage else "the root alone"
        raise ModelError(f"{name} has shape {matrix.shape}; give a matrix with a row for {rows}")
    sums = matrix.sum(axis=1, keepdims=True)
    if (wrong := (abs(sums[:, 0] - 1) > _ROUNDING) | (matrix < 0).any(axis=1)).any():
        raise ModelError(
            f"row {wrong.argmax()} of {name} is {matrix[wrong.argmax()]}; probabilities are at "
            "least 0 and sum to 1, and a discount is given as discount="
        )
    return matrix / sums


def _children(edges: object) -> dict[Any, dict[Any, float]]:
    if not isinstance(edges, Mapping):
        raise ModelError("edges must be a dict such as {(None, 'wet'): 1, ('wet', 'dry'): 0.9}")
    children: dict[Any, dict[Any, float]] = {}
    for pair, chance in edges.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[1] is None:
            raise ModelError(
                f"the edge {pair!r} must be a pair of names; only the first may be None"
            )
        if not _is_probability(chance):
            raise ModelError(f"the edge {pair!r} has {chance!r}; give a probability from 0 to 1")
        if chance:
            children.setdefault(_plain(pair[0]), {})[_plain(pair[1])] = float(chance)
    for name, own in children.items():
        if (total := math.fsum(own.values())) > 1 + _ROUNDING:
            raise ModelError(f"the edges from node {name!r} sum to {total:.9g}; the most is 1")
        if total > 1 - 1e-12:
            children[name] = {child: chance / total for child, chance in own.items()}
    return children


def _plain(name: Any) -> Any:
    """As a file can hold it."""
    if isinstance(name, tuple):
        return tuple(map(_plain, name))
    name = name.item() if isinstance(name, np.generic) else name
    if not (name is None or isinstance(name, str) or is_whole(name) or _is_finite(name)):
        raise ModelError(
            f"a node has the name {name!r}; give a string, a number or a tuple of those"
        )
    return name


def _is_finite(name: object) -> bool:
    return isinstance(name, float | bool) and math.isfinite(name)


def stored_graph(nodes: Iterable[Any], edges: Iterable[Any]) -> PolicyGraph:
    """From JSON, which has lists for tuples."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    def node(name: Any, stage: int, state: int, data: Any = None) -> Node:
        return Node(frozen(name), stage, state, np.array(data) if type(data) is list else data)

    return PolicyGraph([node(*own) for own in nodes], [*map(frozen, edges)])
