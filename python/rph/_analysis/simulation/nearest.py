"""The node of the solved tree that is nearest to what a path has shown so far."""

import numpy as np

from rph._program.fingerprint import hash_rows, mix
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

_MEMORY = 0.5
"""A stage's squared distance counts this much less with each later stage."""
_BLOCK = 1 << 22


class Matcher:
    """`values` has a row for each of the tree's scenarios and then each path, and `known` the
    stage at which each column is revealed."""

    def __init__(
        self, values: Floats, known: Ints, tree: ScenarioTree, paths: ScenarioTree
    ) -> None:
        self._values, self._known, self._tree, self._paths = values, known, tree, paths
        self._histories = np.zeros(len(values), dtype=np.int64)
        self._features = np.zeros((len(values), 0))

    def advance(self, stage: int) -> tuple[Ints, Ints, Bools]:
        """For each path: a scenario through its node, a number for its history, and whether that
        is the node's own. To be called for each stage in turn."""
        count, new = len(self._tree), self._values[:, self._known == stage]
        keys = mix(np.arange(1, new.shape[1] + 2, dtype=np.uint64))
        hashes = hash_rows(np.c_[new, self._histories], keys)
        histories = self._histories = np.unique(hashes, return_inverse=True)[1]
        self._features = np.c_[np.sqrt(_MEMORY) * self._features, _standardised(new, count)]

        # One scenario for each node, the likeliest node first.
        labels = self._tree._nodes[:, stage] if stage < self._tree.num_stages else np.arange(count)
        nodes, firsts = np.unique(labels, return_index=True)
        firsts = firsts[
            np.argsort(-np.bincount(labels, self._tree.probabilities)[nodes], kind="stable")
        ]
        distinct, chosen, twins = np.unique(
            histories[firsts], return_index=True, return_counts=True
        )
        is_exact = np.isin(histories[count:], distinct)
        nearest = np.searchsorted(distinct, histories[count:])
        order = np.argsort(chosen)
        candidates, asked = self._features[firsts[chosen[order]]], self._features[count:]
        nearest[~is_exact] = order[_nearest(asked[~is_exact], candidates)]
        scenarios = firsts[chosen[nearest]]

        tied = np.unique(nearest[twins[nearest] > 1])
        if len(tied) and (signals := self._signals(stage)):
            for place in tied.tolist():
                alike, own = firsts[histories[firsts] == distinct[place]], nearest == place
                scenarios[own] = alike[_nearest(signals[1][own], signals[0][alike])]
        return scenarios, histories[count:], is_exact

    def _signals(self, stage: int) -> tuple[Floats, Floats] | None:
        """For the scenarios and for the paths, what tells nodes apart whose models' numbers are
        equal so far, as after a forecast: the nodes themselves, or else the trees' values."""
        tree, paths = self._tree, self._paths
        own, other = tree._nodes[:, : stage + 1], paths._nodes[:, : stage + 1]
        values = [np.hstack([t._values_at(k) for k in range(own.shape[1])]) for t in (tree, paths)]
        if np.array_equal(own, other) and np.array_equal(values[0], values[1]):
            labels = own[:, -1] if stage < tree.num_stages else np.arange(len(tree))
            return (signal := labels[:, None].astype(float)), signal
        if not tree._has_values_like(paths):
            return None
        both = np.concatenate(values)
        if both.dtype.kind not in "biuf":
            both = np.unique(both, return_inverse=True)[1]
        scaled = _standardised(both.reshape(len(both), -1).astype(float), len(tree))
        return scaled[: len(tree)], scaled[len(tree) :]


def _standardised(values: Floats, count: int) -> Floats:
    """The columns in which the first `count` rows differ, in units of their spread and scaled so
    that their number does not matter."""
    values = values[:, np.isfinite(values[:count]).all(axis=0)]
    mean, spread = values[:count].mean(axis=0), values[:count].std(axis=0)
    varies = spread > 1e-12 * abs(mean)
    scaled = (values[:, varies] - mean[varies]) / spread[varies]
    return np.asarray(scaled.clip(-1e6, 1e6) / np.sqrt(max(varies.sum(), 1)))


def _nearest(points: Floats, candidates: Floats) -> Ints:
    """For each point, the first of the nearest candidates."""
    from scipy.spatial.distance import cdist

    parts = np.array_split(points, len(points) * len(candidates) // _BLOCK + 1)
    return np.concatenate([cdist(part, candidates, "sqeuclidean").argmin(axis=1) for part in parts])
