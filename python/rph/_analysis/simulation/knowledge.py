"""The stage by which a path is known to reveal each number."""

import numpy as np

from rph._analysis.simulation.places import Places
from rph._program.family import Family
from rph._program.stages import revealed
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

_DISTINCT, _UNUSUAL, _SPARE = 5, 10, 3
"""A fit is no coincidence if the number takes so many values, or is off its median on so many
paths; and if there are so many more paths than slopes."""
_ROUNDING = 1e-12
_BLOCK = 1 << 22


def known_by(
    family: Family, places: Places, tree: ScenarioTree, paths: ScenarioTree, stated: Ints
) -> Ints:
    """For each of the family's positions its stage, or -1 if that is in doubt. The stage after the
    last is the path's end.

    The family has the tree's scenarios and then the paths. `stated` is -1 where nothing is stated.
    """
    own, theirs = np.vsplit(family.values, [len(tree)])
    in_tree, in_paths = revealed(own, tree._nodes), revealed(theirs, paths._nodes)
    if np.array_equal(tree._nodes, paths._nodes) and np.array_equal(own, theirs):
        return in_tree
    earliest, place = np.maximum(in_tree, in_paths), places.stages
    last = int(earliest.max(initial=tree.num_stages - 1))
    latest = np.where(places.in_equation & (place >= earliest), place, last)

    # That the scenarios of a node agree on a number says nothing where a tree leaves chance out.
    some = np.array([tree._splits(stage).any() for stage in range(last)], dtype=bool)
    tree_shows, paths_show, is_valued = _later_values_are_open(tree, paths, last)
    for stage in range(last):
        tree_shows[stage] &= some[stage] & (some | is_valued[1:])[stage:].all()
        paths_show[stage] &= paths._splits(stage).all()
    # A tree that is ahead of the model's use of a number may hold only a forecast of it.
    is_ahead = (in_tree > 0) & (in_tree < place)
    is_ahead &= family.positions != family.structure.spans["constant"].start
    is_shown = (in_tree > 0) & (in_tree == earliest) & tree_shows[in_tree] & ~is_ahead
    is_shown |= (in_paths > 0) & paths_show[in_paths]
    latest = np.where(is_shown, earliest, latest)
    if (in_paths > 0).any() and (tree_shows[0] or (paths_show[0] and is_valued.any())):
        # Both problems take these numbers for certain.
        latest = np.where(earliest == 0, place, latest)

    latest = np.where(stated < 0, latest, np.maximum(stated, earliest))
    # To hold a number back changes the policy, if the model or the tree has a use for it earlier.
    branchings = np.cumsum([0, *some])
    is_announced = (branchings[place] > branchings[in_tree]) | ~np.isin(in_tree, latest)
    is_doubtful = (latest > earliest) & ((latest > place) | (is_ahead & is_announced))
    return np.where(is_doubtful & (stated < 0), -1, latest)


def _later_values_are_open(tree: ScenarioTree, paths: ScenarioTree, last: int) -> list[Bools]:
    """For each of the two and each stage, whether it has yet to reveal every later value that
    differs anywhere. And for each stage, whether it has such values."""
    is_open, is_valued = np.ones((2, last + 1), dtype=bool), np.zeros(last + 1, dtype=bool)
    for side, (one, other) in enumerate([(tree, paths), (paths, tree)]):
        for stage in range(1, one.num_stages):
            given = one._values_at(stage)
            varies = (given != given[0]).any(axis=0)
            if one._has_values_like(other):
                varies |= (other._values_at(stage) != given[0]).any(axis=0)
                is_valued[stage] |= varies.any()
            is_open[side, revealed(given[:, varies], one._nodes).min(initial=stage) : stage] = False
    return [*is_open, is_valued]


def dated(numbers: Floats, paths: ScenarioTree) -> Ints:
    """For each column, the first stage whose values in the paths' tree settle it, or else -1: on
    every path it is an affine function of one of them, or of all the values up to that stage."""
    from scipy.linalg import orth

    if paths.values is None or paths.values.dtype.kind not in "biuf":
        return np.full(numbers.shape[1], -1)
    values = [paths._values_at(stage).astype(float) for stage in range(paths.num_stages)]
    numbers = np.hstack([*values, np.where(np.isfinite(numbers).all(axis=0), numbers, 0.0)])
    # Paths that repeat one another are no further evidence.
    ranked = np.sort(numbers[np.unique(paths._nodes[:, -1], return_index=True)[1]], axis=0)
    is_varied = (ranked[1:] != ranked[:-1]).sum(axis=0) + 1 >= _DISTINCT
    is_varied |= (ranked != ranked[len(ranked) // 2]).sum(axis=0) >= _UNUSUAL
    noise, centred = _ROUNDING * np.linalg.norm(numbers, axis=0), numbers - numbers.mean(axis=0)
    history, found = np.empty((len(paths), 0)), np.full(numbers.shape[1], -1)
    for stage, own in enumerate(values):
        own = (own - own.mean(axis=0))[:, (own != own[0]).any(axis=0)]
        if not len(left := np.flatnonzero(is_varied & (found < 0))) or not own.size:
            continue
        own /= np.linalg.norm(own, axis=0)
        if history.shape[1] <= len(ranked) - _SPARE:
            history = orth(np.c_[history, own], rcond=1e-10)
        for part in np.array_split(left, len(left) * max(own.shape) // _BLOCK + 1):
            wanted = centred[:, part]
            if history.shape[1] <= len(ranked) - _SPARE:
                fit = history @ (history.T @ wanted)
            else:
                best = own[:, abs(own.T @ wanted).argmax(axis=0)]
                fit = best * (best * wanted).sum(axis=0)
            found[part[np.linalg.norm(wanted - fit, axis=0) <= noise[part]]] = stage
    # Where a stage settles a later value too, as on scaled copies of a path, it may be either's.
    settled, found = np.split(found, [paths.values[0].size])
    is_ahead = settled < np.arange(len(settled)) // values[0].shape[1]
    return np.where(np.isin(found, settled[is_ahead]), -1, found)
