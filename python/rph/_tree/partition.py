"""Dividing a tree's scenarios into groups that themselves form a tree.

A group is the subtrees of some children of one node, so the nodes that it shares with other groups
lie on one path. Unlike children go together: groups then resemble each other, and agree sooner.
"""

import numpy as np

from rph._types import Floats, Ints


def partition(nodes: Ints, features: Floats, count: int) -> list[Ints]:
    """Exactly `count` groups, at most one a scenario. Both tables have a row for each scenario.

    Members in the same place of two groups tend to have similar features.
    """
    labels = np.c_[nodes, np.arange(len(nodes))]
    groups, pending = [], [(np.lexsort(labels.T[::-1]), 1, count)]
    while pending:
        scenarios, stage, parts = pending.pop()
        starts = np.flatnonzero(np.diff(labels[scenarios, stage], prepend=-1))
        sizes = np.diff(starts, append=len(scenarios))
        shares = _apportion(sizes, parts)
        for child in np.flatnonzero(shares > 1)[::-1]:
            subtree = scenarios[starts[child] :][: sizes[child]]
            pending.append((subtree, stage + 1, int(shares[child])))
        if len(whole := np.flatnonzero(shares <= 1)):
            means = np.add.reduceat(features[scenarios], starts)[whole] / sizes[whole, None]
            for children in _deal(sizes[whole], means, int(shares[whole].sum())):
                groups.append(scenarios[_ranges(starts[whole[children]], sizes[whole[children]])])
    return groups


def group_labels(nodes: Ints, groups: list[Ints]) -> Ints:
    """The groups' own tree, as groups by stages. In its last stage each group is alone."""
    sizes = np.bincount(nodes.ravel())
    paths = nodes[[group[0] for group in groups]]
    is_common = np.array([(nodes[group] == nodes[group[0]]).all(axis=0) for group in groups])
    is_shared = is_common & (sizes[paths] > np.array([[len(group)] for group in groups]))
    depth = max(int(is_shared.sum(axis=1).max()), 1)
    own = len(sizes) + np.arange(len(groups))[:, None]
    return np.hstack([np.where(is_shared, paths, own)[:, :depth], own])


def _apportion(sizes: Ints, parts: int) -> Ints:
    """By largest remainders. The children with 0 or 1 have at least 1 among them."""
    shares, remainders = np.divmod(sizes * parts, sizes.sum())
    shares[np.argsort(-remainders, kind="stable")[: parts - shares.sum()]] += 1
    if (shares == 0).any() and not (shares == 1).any():
        shares[shares.argmin()] = 1
        shares[shares.argmax()] -= 1
    return shares


def _deal(sizes: Ints, features: Floats, hands: int) -> list[Ints]:
    """Deals the children out back and forth, like with like in each round."""
    is_even = (sizes == sizes[0]).all()
    order = _stratified(features, hands) if is_even else np.argsort(-sizes, kind="stable")
    rounds, place = np.divmod(np.arange(len(order)), hands)
    hand = np.where(rounds % 2, hands - 1 - place, place)
    return np.split(order[np.argsort(hand, kind="stable")], np.cumsum(np.bincount(hand))[:-1])


def _stratified(features: Floats, length: int) -> Ints:
    """An order in which each run of this length is a cell of a k-d tree."""
    count = len(features)
    order, starts = np.arange(count), np.zeros(1, dtype=np.int64)
    while True:
        sizes, points = np.diff(starts, append=count), features[order]
        cell = np.repeat(np.arange(len(starts)), sizes)
        sums, squares = np.add.reduceat(points, starts), np.add.reduceat(points**2, starts)
        widest = (squares - sums**2 / sizes[:, None]).argmax(axis=1)
        order = order[np.lexsort((points[np.arange(count), widest[cell]], cell))]
        if (sizes <= length).all():
            return order
        starts = np.union1d(starts, starts + -(-sizes // length) // 2 * length)


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
