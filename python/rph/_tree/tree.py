"""Scenario trees and their scenarios."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rph import _core
from rph._errors import ModelError
from rph._tree import clustering, generation, inputs
from rph._tree.inputs import MAX_SCENARIOS, as_list, is_whole
from rph._tree.labels import Axis, Order, WrittenAxis, text_of, unlabelled
from rph._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Scenario:
    """One path from a tree's root to a leaf, with its `index` and `probability`.

    `path` has the branch taken into each later stage, and `data` its row of `tree.values`.
    """

    index: int
    probability: float
    path: tuple[int, ...]
    data: Any


class ScenarioTree:
    """Which scenarios can be told apart at each stage. Make one with a `from_` method.

    It has `num_stages` and `num_scenarios`; indexing or iterating gives each `Scenario`.
    """

    _draws: Ints | None = None
    """In a sample, equal labels for the scenarios that follow from one independent draw."""
    _orders: tuple[tuple[Order, ...], ...] = ((), ())
    """The labels that the tree's data had: those of the scenarios, and those of other axes."""

    def __init__(
        self,
        _labels: Ints,
        _probabilities: ArrayLike | None,
        _values: NDArray[Any] | None = None,
        _error: float | None = None,
    ) -> None:
        self._native = _core.Tree(_labels, _as_probabilities(_probabilities, len(_labels)))
        # Scenarios by stages. Nodes count stage after stage, in the order of their first scenario.
        self._nodes: Ints = self._native.nodes()
        self._probabilities: Floats = self._native.probabilities()
        self._values, self._error = _values, _error
        for array in (self._nodes, self._probabilities, self._values):
            if array is not None:
                array.flags.writeable = False

    @classmethod
    def from_branching(
        cls,
        branching: Sequence[int],
        probabilities: ArrayLike | Sequence[ArrayLike | None] | None = None,
    ) -> ScenarioTree:
        """Each node of stage t has `branching[t]` children; the last branch varies fastest.

        `probabilities` has one number a scenario, or else an entry for each branching: a list for
        every node's children, a table with a row for each node, or None for equal ones.
        """
        counts = inputs.as_branching(branching)
        scenarios = math.prod(counts)
        if scenarios > MAX_SCENARIOS:
            raise ModelError(
                f"this branching gives {scenarios:,} scenarios; the limit is {MAX_SCENARIOS:,}; "
                f"{inputs.TOO_LONG}"
            )
        below = [math.prod(counts[stage:]) for stage in range(len(counts) + 1)]
        first = Axis()
        weights = generation.of_branches(counts, unlabelled(probabilities, "probabilities", first))
        return cls(np.arange(scenarios)[:, None] // np.array(below), weights)._knowing(first)

    @classmethod
    def from_partitions(
        cls, partitions: Sequence[Iterable[Iterable[int]]], probabilities: ArrayLike | None = None
    ) -> ScenarioTree:
        """For each stage, the bundles of scenarios that cannot yet be told apart."""
        example = "nested lists such as [[[0, 1]], [[0], [1]]]"
        stages = [
            [as_list(bundle, "a bundle", example) for bundle in as_list(stage, "a stage", example)]
            for stage in as_list(partitions, "partitions", example)
        ]
        if not stages:
            raise ModelError("a tree needs at least one stage")
        scenarios = sum(len(bundle) for bundle in stages[0])
        labels = [_labels_of(bundles, stage, scenarios) for stage, bundles in enumerate(stages)]
        weights = unlabelled(probabilities, "probabilities", first := Axis())
        return cls(np.stack(labels, axis=1), weights)._knowing(first)

    @classmethod
    def from_paths(cls, values: ArrayLike, probabilities: ArrayLike | None = None) -> ScenarioTree:
        """From `values[scenario, stage, ...]`; scenarios with equal histories share nodes."""
        first, others = inputs.axis_of(values), WrittenAxis()
        values = inputs.as_defined(values, "values", others)
        try:
            paths = inputs.as_array(values)
        except (TypeError, ValueError):
            where = inputs.uneven_entry(values)
            raise ModelError(f"every path must have the same shape{where}") from None
        if paths.ndim < 2 or paths.size == 0 or paths.dtype.kind not in "biufUS":
            raise ModelError(
                "values must be a non-empty array of numbers, scenarios by stages; "
                f"got shape {paths.shape} and type {paths.dtype}"
            )
        if paths.dtype.kind == "f" and not np.isfinite(paths).all():
            scenario, stage = np.argwhere(~np.isfinite(paths))[0][:2]
            raise ModelError(
                f"the value of scenario {scenario} at stage {stage} is NaN or infinite"
            )
        labels = np.zeros(paths.shape[:2], dtype=np.int64)
        history = labels[:, 0]
        for stage in range(paths.shape[1]):
            seen = paths[:, stage].reshape(len(paths), -1)
            outcome = np.unique(seen, axis=0, return_inverse=True)[1].ravel()
            history = np.unique(history * len(paths) + outcome, return_inverse=True)[1]
            labels[:, stage] = history
        weights = unlabelled(probabilities, "probabilities", first)
        return cls(labels, weights, paths)._knowing(first, others)

    @classmethod
    def from_outcomes(
        cls,
        outcomes: Sequence[ArrayLike],
        probabilities: Sequence[ArrayLike | None] | None = None,
    ) -> ScenarioTree:
        """Every combination of independent `outcomes[stage]`. Stage 0 has one outcome."""
        others = WrittenAxis()
        return cls(*generation.from_outcomes(outcomes, probabilities, others))._knowing(
            Axis(), others
        )

    @classmethod
    def from_markov(
        cls,
        states: ArrayLike | Sequence[ArrayLike],
        transition: ArrayLike | Sequence[ArrayLike],
        *,
        stages: int | None = None,
        start: int = 0,
    ) -> ScenarioTree:
        """Every possible path from `states[start]`; i leads to j with chance `transition[i, j]`.

        For states that differ by stage, give a list of states for each stage, and a matrix for each
        stage after the first. `stages` is then not needed.
        """
        arrays = generation.from_markov(states, transition, stages, start, others := WrittenAxis())
        return cls(*arrays)._knowing(Axis(), others)

    @classmethod
    def from_samples(
        cls,
        paths: ArrayLike,
        branching: Sequence[int],
        probabilities: ArrayLike | None = None,
        *,
        scale: ArrayLike = 1.0,
        seed: int | None = 0,
    ) -> ScenarioTree:
        """Cluster `paths[path, stage, ...]`, or a frame's rows, into a tree of this branching.

        A node's value is the mean of its paths. Distances are between values divided by `scale`.
        """
        table = inputs.as_paths(paths, others := WrittenAxis())
        counts = inputs.as_branching(branching)
        probabilities = unlabelled(probabilities, "probabilities", inputs.axis_of(paths))
        scale = unlabelled(scale, "scale", known := WrittenAxis(others.orders), known)
        weights = inputs.as_weights(probabilities, len(table), "probabilities")
        rng = inputs.as_generator(seed)
        grown, error = clustering.cluster_paths(table, weights, counts, scale, rng)
        return cls(*grown, error)._knowing(Axis(), others)

    def reduced(
        self, scenarios: int, *, scale: ArrayLike = 1.0, seed: int | None = 0
    ) -> ScenarioTree:
        """Keep at most this many scenarios; each other gives its probability to the nearest."""
        count, rng = inputs.check_count("scenarios", scenarios), inputs.as_generator(seed)
        if self._values is None or self._values.dtype.kind not in "biuf":
            raise ModelError(
                "this tree has no numbers by which to compare its scenarios; make it with "
                "ScenarioTree.from_paths(values)"
            )
        paths, others = self._values.astype(float), WrittenAxis(self._orders[1])
        scale = unlabelled(scale, "scale", others, others)
        kept, chances, error = clustering.reduce_paths(paths, self.probabilities, count, scale, rng)
        first = Axis(tuple(order[k] for k in kept) for order in self._orders[0])
        tree = type(self)(self._nodes[kept], chances, self._values[kept], error)
        return tree._knowing(first, Axis(self._orders[1]))

    @property
    def num_scenarios(self) -> int:
        return int(self._nodes.shape[0])

    @property
    def num_stages(self) -> int:
        return int(self._nodes.shape[1])

    @property
    def probabilities(self) -> Floats:
        """One a scenario, summing to 1."""
        return self._probabilities

    @property
    def values(self) -> NDArray[Any] | None:
        """Every scenario's `data`, as `values[scenario, stage, ...]`; None if there is none."""
        return self._values

    @property
    def approximation_error(self) -> float | None:
        """After `from_samples` or `reduced`, the root mean square distance that a path moved."""
        return self._error

    def _splits(self, stage: int) -> Bools:
        """For each node of the stage, whether it has several children. A leaf's are scenarios."""
        nodes = self._nodes[:, stage]
        if stage + 1 < self.num_stages:
            nodes = nodes[np.unique(self._nodes[:, stage + 1], return_index=True)[1]]
        return np.unique(nodes, return_counts=True)[1] > 1

    def _values_at(self, stage: int) -> NDArray[Any]:
        """Scenarios by the entries of that stage's value. A tree without values has none."""
        if self._values is None:
            return np.empty((len(self), 0))
        return self._values[:, stage].reshape(len(self), -1)

    def _has_values_like(self, other: ScenarioTree) -> bool:
        """Whether both have values of one shape a scenario, and both numbers or both text."""
        if (own := self._values) is None or (theirs := other._values) is None:
            return False
        is_one_kind = (own.dtype.kind in "biuf") == (theirs.dtype.kind in "biuf")
        return is_one_kind and own.shape[1:] == theirs.shape[1:]

    def __len__(self) -> int:
        return self.num_scenarios

    def __getitem__(self, index: int) -> Scenario:
        index = range(len(self))[index]
        return Scenario(
            index=index,
            probability=float(self._probabilities[index]),
            path=tuple(self._branches[self._nodes[index, 1:]].tolist()),
            data=None if self._values is None else self._values[index],
        )

    def __iter__(self) -> Iterator[Scenario]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        error = "" if self._error is None else f", approximation error {self._error:.3g}"
        return f"<ScenarioTree: {self.num_stages} stages, {len(self)} scenarios{error}>"

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._nodes, self._probabilities, self._values, self._error
        return type(self), arguments, {"_orders": self._orders}

    def _knowing(self, first: Axis, others: Axis | None = None) -> ScenarioTree:
        """Later data are matched with the labels that these axes have met."""
        scenarios = tuple(order for order in first.orders if len(order) == len(self))
        self._orders = scenarios, others.orders if others else ()
        return self

    def _named(self, names: Iterable[Hashable]) -> ScenarioTree:
        return self._knowing(Axis([tuple(names)]), Axis(self._orders[1]))

    @property
    def _names(self) -> Order:
        """The scenarios', or none."""
        return self._orders[0][0] if self._orders[0] else ()

    @cached_property
    def _name_texts(self) -> list[str]:
        """A tree gets its names as it is made, so these stay."""
        return list(map(text_of, self._names))

    @property
    def _depth_first(self) -> Ints:
        """The scenarios, with those of each node next to each other."""
        return np.lexsort(self._nodes.T[::-1])

    @cached_property
    def _parents(self) -> Ints:
        """Each node's parent, and -1 for the root."""
        parents = np.full(self._nodes.max() + 1, -1)
        parents[self._nodes[:, 1:]] = self._nodes[:, :-1]
        return parents

    @cached_property
    def _branches(self) -> Ints:
        """Each node's place among its siblings."""
        order = np.argsort(self._parents, kind="stable")
        grouped = self._parents[order]
        branches = np.empty_like(order)
        branches[order] = np.arange(len(order)) - np.searchsorted(grouped, grouped)
        return branches


def _as_probabilities(probabilities: ArrayLike | None, scenarios: int) -> Floats:
    if probabilities is None:
        return np.full(scenarios, 1 / max(scenarios, 1))
    try:
        array = np.array(probabilities, dtype=float)
    except (TypeError, ValueError):
        where = inputs.uneven_entry(probabilities)
        raise ModelError(f"probabilities must be numbers, one a scenario{where}") from None
    if array.ndim != 1:
        raise ModelError(f"probabilities has shape {array.shape}; give one number a scenario")
    return array


def _labels_of(bundles: list[list[Any]], stage: int, scenarios: int) -> Ints:
    labels = np.full(scenarios, -1)
    for label, bundle in enumerate(bundles):
        if not bundle:
            raise ModelError(f"stage {stage} has an empty bundle; remove it")
        for scenario in bundle:
            if not is_whole(scenario) or not 0 <= scenario < scenarios:
                raise ModelError(
                    f"stage {stage} names scenario {scenario!r}, but stage 0 lists {scenarios} "
                    f"scenarios, which must be numbered 0 to {scenarios - 1}"
                )
            if labels[scenario] >= 0:
                raise ModelError(f"stage {stage} lists scenario {scenario} twice")
            labels[scenario] = label
    if (labels < 0).any():
        raise ModelError(f"stage {stage} leaves out scenario {np.argmax(labels < 0)}")
    return labels
