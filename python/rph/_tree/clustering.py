"""A few scenarios in the place of many: k-means, nested or by stage, and scenario reduction."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._tree.generation import TreeArrays
from rph._tree.inputs import as_numbers
from rph._types import Floats, Ints

_STARTS = 8
_ROUNDS = 100
_EFFORT = 2e8
"""The arithmetic that optional searches for a better answer may take."""
_ROUNDING = 1e-13
"""Values that spread by less than this share of their size are equal."""
_FAR = 1e6
"""From further than so many standard deviations, rounding would hide which mean is nearest."""


class Clusters(NamedTuple):
    """Of one stage's values. Each entry is measured in its own standard deviations."""

    means: Floats
    origin: Floats
    deviations: Floats
    """Infinite for an entry that does not vary."""

    def measured(self, values: Floats) -> Floats:
        return np.where(np.isinf(self.deviations), 0.0, (values - self.origin) / self.deviations)

    def nearest(self, values: Floats) -> Ints:
        with np.errstate(over="ignore", invalid="ignore"):
            points = np.clip(self.measured(values), -1e300, 1e300)
        points /= np.maximum(abs(points).max(axis=1, keepdims=True) / _FAR, 1.0)
        return _nearest(points, self.measured(self.means))


def cluster_stages(
    paths: Floats, counts: list[int], rng: np.random.Generator
) -> Iterator[tuple[Clusters, Ints]]:
    """Of paths by stages by entries, each stage on its own: its clusters, and each path's."""
    weights, starts = np.full(len(paths), 1 / len(paths)), _starts(paths.size * max(counts))
    for values, count in zip(paths.swapaxes(0, 1), counts, strict=True):
        sizes = np.maximum(abs(values).max(axis=0), np.finfo(float).tiny)
        shares = ((values - values[0]) / sizes).std(axis=0)
        own = Clusters(
            values[:0], values[0].copy(), np.where(shares > _ROUNDING, shares * sizes, np.inf)
        )
        labels = _kmeans(own.measured(values), weights, count, starts, rng)
        yield own._replace(means=_means(values, weights, labels)), labels


def cluster_paths(
    paths: Floats, weights: Floats, branching: list[int], scale: Any, rng: np.random.Generator
) -> tuple[TreeArrays, float]:
    """The tree, and the root mean square distance from a path to the scenario that replaces it."""
    stages = paths.shape[1]
    if len(branching) != stages - 1:
        raise ModelError(
            f"the paths have {stages} stages, so branching needs {stages - 1} numbers, not "
            f"{len(branching)}; stage 0 is the present and does not branch, so if all the columns "
            "are uncertain, put one with today's value before them"
        )
    paths, weights = paths[weights > 0], weights[weights > 0]
    points, unit = _measured(paths, scale)
    labels = np.zeros(paths.shape[:2], dtype=np.int64)
    starts = _starts(points.size * max(branching, default=1))
    for stage, count in enumerate(branching, 1):
        # Only this stage's values count: clustering on later ones would let a node foresee them.
        parents, used = labels[:, stage - 1], 0
        order = np.argsort(parents, kind="stable")
        for members in np.split(order, np.cumsum(np.bincount(parents))[:-1]):
            child = _kmeans(points[members, stage], weights[members], count, starts, rng)
            labels[members, stage] = used + child
            used += child.max() + 1

    first = np.unique(labels[:, -1], return_index=True)[1]
    flat = paths.reshape(points.shape)
    values, squares = np.empty((len(first), *flat.shape[1:])), 0.0
    for stage, node in enumerate(labels.T):
        values[:, stage] = _means(flat[:, stage], weights, node)[node[first]]
        squares += _spread(points[:, stage], weights, node)
    chances = np.bincount(labels[:, -1], weights).astype(float)
    grown = TreeArrays(labels[first], chances, values.reshape(-1, *paths.shape[1:]))
    return grown, unit * math.sqrt(squares)


def reduce_paths(
    paths: Floats, weights: Floats, count: int, scale: Any, rng: np.random.Generator
) -> tuple[Ints, Floats, float]:
    """The paths to keep (increasing), their new probabilities, and the error as above."""
    possible = np.flatnonzero(weights)
    points, unit = _measured(paths[possible], scale)
    points, weights = points.reshape(len(points), -1), weights[possible]
    clusters = _kmeans(points, weights, count, _starts(points.size * count), rng)
    starts = [_medoids(points, weights, clusters)]
    if len(points) ** 2 * (count + points.shape[1] + 50) <= _EFFORT:
        starts.append(_forward_selection(points, weights, len(starts[0])))

    def error(kept: Ints) -> float:
        return float(weights @ _squares(points, points[kept[_nearest(points, points[kept])]]))

    kept = min((_improved(points, weights, start) for start in starts), key=error)
    chances = np.bincount(_nearest(points, points[kept]), weights, len(kept)).astype(float)
    return possible[kept], chances, unit * math.sqrt(error(kept))


def _measured(paths: Floats, scale: Any) -> tuple[Floats, float]:
    """Paths by stages by numbers, centred and near 1 so that no square overflows, and the unit."""
    scale = as_numbers(scale, "scale", least=0)
    try:
        scale = np.broadcast_to(scale, paths.shape[1:])
    except ValueError:
        raise ModelError(
            f"scale has shape {scale.shape}; it must broadcast to one path's {paths.shape[1:]}"
        ) from None
    if (scale <= 0).any():
        raise ModelError(f"scale holds {scale.min():g}; its numbers must be above 0")
    points = ((paths - paths[0]) / scale).reshape(*paths.shape[:2], -1)
    unit = float(abs(points).max()) or 1.0
    return points / unit, unit


def _starts(work: int) -> int:
    """How often to try k-means. Large samples gain little from a second try."""
    return int(np.clip(_EFFORT / (_ROUNDS * work), 1, _STARTS))


def _kmeans(
    points: Floats, weights: Floats, count: int, starts: int, rng: np.random.Generator
) -> Ints:
    """Each point's cluster, of at most `count`, numbered in the order of their means.

    SciPy's `kmeans2` takes no weights, so the rounds are made here from its `vq`.
    """
    if count == 1 or len(points) == 1:
        return np.zeros(len(points), dtype=np.int64)
    points, same = np.unique(points, axis=0, return_inverse=True)
    same = same.ravel()
    if len(points) <= count:
        return same
    weights = np.bincount(same, weights).astype(float)
    tries = (_lloyd(points, weights, _seeds(points, weights, count, rng)) for _ in range(starts))
    best = min(tries, key=lambda labels: _spread(points, weights, labels))
    rank: Ints = np.argsort(np.lexsort(_means(points, weights, best).T[::-1]))
    return rank[best[same]]


def _seeds(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """k-means++: each centre is drawn in proportion to the error that is left."""
    chosen: list[int] = []
    squares, chance = np.full(len(points), np.inf), weights
    while len(chosen) < count and chance.any():
        edges = np.cumsum(chance)
        chosen.append(int(np.searchsorted(edges, (1 - rng.random()) * edges[-1])))
        squares = np.minimum(squares, _squares(points, points[chosen[-1]]))
        chance = weights * squares
    return points[chosen]


def _lloyd(points: Floats, weights: Floats, centres: Floats) -> Ints:
    labels, error = _nearest(points, centres), math.inf
    for _ in range(_ROUNDS):
        centres = _means(points, weights, _dense(labels))
        moved = _nearest(points, centres)
        before, error = error, float(weights @ _squares(points, centres[moved]))
        # A round that empties a cluster would give fewer branches than were asked for.
        if not np.bincount(moved, minlength=len(centres)).all():
            break
        labels = moved
        if error >= (1 - 1e-4) * before:
            break
    return _dense(labels)


def _forward_selection(points: Floats, weights: Floats, count: int) -> Ints:
    """Heitsch and Römisch's rule: keep next the path that lowers the error most."""
    from scipy.spatial.distance import cdist

    squares = cdist(points, points, "sqeuclidean")
    kept: list[int] = []
    for _ in range(count):
        errors = squares @ weights
        errors[kept] = np.inf
        kept.append(int(np.argmin(errors)))
        squares = np.minimum(squares, squares[kept[-1]])
    return np.sort(kept)


def _improved(points: Floats, weights: Floats, kept: Ints) -> Ints:
    for _ in range(10):
        before, kept = kept, _medoids(points, weights, _dense(_nearest(points, points[kept])))
        if np.array_equal(before, kept):
            break
    return kept


def _medoids(points: Floats, weights: Floats, labels: Ints) -> Ints:
    """Of a cluster's members, the one nearest to its mean stands for it with the least error."""
    order = np.lexsort((_squares(points, _means(points, weights, labels)[labels]), labels))
    return np.sort(order[np.unique(labels[order], return_index=True)[1]])


def _nearest(points: Floats, centres: Floats) -> Ints:
    from scipy.cluster.vq import vq

    # In blocks, because vq may hold a table of points by centres.
    blocks = np.array_split(points, len(points) * len(centres) // 10_000_000 + 1)
    return np.concatenate([vq(b, centres, check_finite=False)[0] for b in blocks], dtype=np.int64)


def _means(points: Floats, weights: Floats, labels: Ints) -> Floats:
    """From a member of each cluster, so that equal values have exactly that value as their mean."""
    origin = np.empty((labels.max() + 1, points.shape[1]))
    origin[labels] = points
    shares = weights / np.bincount(labels, weights)[labels]
    shifts = [np.bincount(labels, shares * column) for column in (points - origin[labels]).T]
    return origin + np.stack(shifts, axis=1)


def _spread(points: Floats, weights: Floats, labels: Ints) -> float:
    return float(weights @ _squares(points, _means(points, weights, labels)[labels]))


def _squares(points: Floats, others: Floats) -> Floats:
    return np.asarray(((points - others) ** 2).sum(axis=1))


def _dense(labels: Ints) -> Ints:
    return np.asarray(np.cumsum(np.bincount(labels) > 0)[labels] - 1)
