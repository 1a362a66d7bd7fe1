"""A Markov chain fitted to sample paths: k-means at each stage, and the counted transitions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rph._errors import ModelError
from rph._options import check_whole
from rph._tree import inputs
from rph._tree.clustering import Clusters, cluster_stages
from rph._tree.labels import Order, WrittenAxis, unlabelled
from rph._types import Floats, Ints

_LARGEST = 1e300
"""Differences of larger values could overflow."""

Row = list[tuple[int, float]]
"""The states that follow one, with their probabilities."""


@dataclass(frozen=True, eq=False)
class Fit:
    """What a graph keeps of its samples. Its nodes are these states, stage after stage."""

    stages: list[Clusters]
    shape: tuple[int, ...]
    """Of one value."""
    labels: tuple[Order, ...]
    """Those of the samples' stages and quantities."""
    lowest: Floats
    highest: Floats
    """Of each entry, over all paths and stages."""
    is_whole: bool
    """Whether the samples were whole numbers."""

    @property
    def counts(self) -> Ints:
        return np.array([len(own.means) for own in self.stages])

    def data(self, stage: int, state: int) -> float | Floats:
        value = self.stages[stage].means[state].reshape(self.shape)
        value.flags.writeable = False
        return value if self.shape else float(value)


def fit_chain(paths: Any, states: Any, seed: Any, most: int) -> tuple[Fit, list[list[Row]]]:
    """Also the rows of the transition matrix into each stage. `most` limits the nodes."""
    table, rng = inputs.as_paths(paths, axis := WrittenAxis()), inputs.as_generator(seed)
    stages = check_whole("the number of stages", table.shape[1], 1, most)
    if (largest := abs(flat := table.reshape(len(table), stages, -1)).max()) > _LARGEST:
        raise ModelError(f"paths holds a number of size {largest:g}; the most is {_LARGEST:g}")
    counts = [min(count, len(table)) for count in _counts(states, stages, WrittenAxis(axis.orders))]
    if sum(counts) > most:
        distinct = (len(np.unique(flat[:, stage], axis=0)) for stage in range(stages))
        check_whole("the number of nodes", sum(map(min, counts, distinct)), 1, most)
    clusters, matrices, before = [], [], np.zeros(len(table), dtype=np.int64)
    for own, after in cluster_stages(flat, counts, rng):
        clusters.append(own)
        matrices.append(_transitions(before, before := after))
    extremes = flat.min(axis=(0, 1)), flat.max(axis=(0, 1))
    return Fit(clusters, table.shape[2:], axis.orders, *extremes, not (flat % 1).any()), matrices


def _counts(states: Any, stages: int, axis: WrittenAxis) -> list[int]:
    if isinstance(states, str | set) or not np.iterable(states):
        return [inputs.check_count("states", states)] * stages
    counts = list(unlabelled(states, "states", axis))
    if len(counts) != stages:
        raise ModelError(
            f"the paths have {stages} stages, and states has {len(counts)} numbers; give one for "
            "each stage, the first included, or one number for all"
        )
    return [inputs.check_count(f"states[{stage}]", count) for stage, count in enumerate(counts)]


def _transitions(before: Ints, after: Ints) -> list[Row]:
    width = after.max() + 1
    steps, times = np.unique(before * width + after, return_counts=True)
    sources, targets = np.divmod(steps, width)
    ends = np.flatnonzero(np.diff(sources)) + 1
    rows = zip(np.split(targets, ends), np.split(times, ends), strict=True)
    return [[*zip(to.tolist(), (own / own.sum()).tolist(), strict=True)] for to, own in rows]
