"""The stage at which a path reveals each of its numbers. docs/simulation.md has the rules.

The solved tree says so where its scenarios differ in the number and it branches again at once.
Otherwise, as in a plan for the mean, the paths and the number's place in the model must tell. In
doubt it is revealed late, since a decision must never see the future.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rph._analysis.simulation.places import Places, greatest
from rph._program.family import Family
from rph._program.layout import Layout
from rph._program.stages import revealed
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

_DATING_PATHS = (6, 200)
"""The fewest paths from which a number is matched with their tree's values, and the most used."""
_PARALLEL = 1 - 1e-12
_BLOCK = 1 << 22


class Knowledge(NamedTuple):
    numbers: Ints
    """For each of the family's positions. The stage after the last is the path's end."""
    rows: Ints
    """The stage at which each row must hold."""
    columns: Ints
    """The stage that lists each column, or -1."""
    closed: Bools
    """The linear rows that hold only listed columns."""
    withheld: int | None
    """A stage at which the solved tree knows later stages' numbers that the paths do not give."""

    @classmethod
    def of(
        cls, family: Family, layout: Layout, tree: ScenarioTree, paths: ScenarioTree
    ) -> Knowledge:
        """The family has the tree's scenarios and then the paths."""
        places, last = Places.of(family, layout), tree.num_stages - 1
        own, theirs = np.vsplit(family.values, [len(tree)])
        in_tree, in_paths = revealed(own, tree._nodes), revealed(theirs, paths._nodes)
        until, place = _next_branching(tree)[in_tree], places.stages[family.positions]
        is_random, dated = in_tree > 0, _dated(theirs, paths)

        # A stage is certain if the paths' values show it, or a tree branches again at once.
        is_ahead = is_random & (in_tree < place)
        is_settled = np.where(is_ahead, _next_branching(paths)[in_paths] < place, until == in_tree)
        is_settled = is_settled & is_random | (dated > 0)
        settled = np.maximum(in_tree, np.where(dated > 0, dated, np.where(is_ahead, in_paths, 0)))

        # The other numbers lag behind their places as much as those of their kind do.
        kinds, count = places.kinds[family.positions], len(places.reach)
        lags = np.full(count, -last - 1)
        is_telling = is_settled | (in_tree > place)
        np.maximum.at(lags, kinds[is_telling], (settled - place)[is_telling])
        # A number of the present cannot be uncertain, so it is the first of a series that lags.
        is_uncertain = (in_paths > 0) | ((until > 0) & ~places.is_constraint[family.positions])
        is_first = ~is_random & (place == 0) & is_uncertain & (places.reach[kinds] < last)
        np.maximum.at(lags, kinds[is_first], 1)
        # A last stage without variables is only there to reveal what the decisions are worth.
        if not layout.widths[-1]:
            lags[kinds[~places.is_constraint[family.positions] & (lags[kinds] < -last)]] = 1
        likely = np.minimum(place + np.where(lags < -last, 0, lags)[kinds], last)

        guessed = np.maximum(likely, np.where(is_random, in_tree, in_paths))
        guessed = np.where(is_random & ~is_ahead, np.minimum(guessed, until), guessed)
        # An equation among a stage's own variables could not hold without its numbers.
        guessed = np.where(places.is_equation[family.positions] & ~is_random, place, guessed)
        numbers = np.where(is_settled, settled, guessed)

        rows = places.owners[family.positions]
        due = greatest(rows[rows >= 0], numbers[rows >= 0], family.structure.rows)
        is_withheld = is_ahead & (numbers > in_tree) & (dated == 0)
        is_withheld &= (until < place) | ~np.isin(in_tree, numbers)
        withheld = int(in_tree[is_withheld].min()) if is_withheld.any() else None
        due = np.maximum(np.where(due >= 0, places.latest, places.rows), due)
        return cls(numbers, due, places.listed, places.closed, withheld)


def _next_branching(tree: ScenarioTree) -> Ints:
    """For each stage, the last one before the tree branches again."""
    ends = tree._nodes.max(axis=0)
    sizes = np.diff(np.r_[-1, ends], append=ends[-1] + len(tree))
    return np.asarray(np.searchsorted(sizes, sizes, side="right") - 1)


def _dated(values: Floats, paths: ScenarioTree) -> Ints:
    """For each column, the stage whose value in the paths' tree settles it, or else 0: it is an
    affine function of one entry of that stage alone, or of the values up to that stage."""
    from scipy.linalg import orth

    dated, given = np.zeros(values.shape[1], dtype=np.int64), paths.values
    if given is None or given.dtype.kind not in "biuf" or len(paths) < _DATING_PATHS[0]:
        return dated
    chosen = np.random.default_rng(0).permutation(len(paths))[: _DATING_PATHS[1]]
    numbers, matches = _directions(values[chosen]), np.zeros_like(dated)
    history, spanned = np.empty((len(chosen), 0)), np.zeros_like(dated)
    for stage in range(1, paths.num_stages):
        own = _directions(given[chosen, stage].reshape(len(chosen), -1).astype(float))
        parts = np.array_split(numbers, numbers.shape[1] * own.shape[1] // _BLOCK + 1, axis=1)
        fits = np.concatenate([(abs(own.T @ part) > _PARALLEL).any(axis=0) for part in parts])
        dated[fits], matches = stage, matches + fits
        history = orth(np.c_[history, own])
        # With as many directions as paths, anything would fit.
        if history.shape[1] <= len(chosen) - 3:
            fits = np.linalg.norm(history.T @ numbers, axis=0) > _PARALLEL
            spanned[fits & (spanned == 0)] = stage
    return np.where(matches == 1, dated, np.where(matches == 0, spanned, 0))


def _directions(table: Floats) -> Floats:
    """The columns less their means, at length 1; zeros for one that does not vary."""
    table = np.where(np.isfinite(table).all(axis=0), table, 0.0)
    centred = np.where((table != table[0]).any(axis=0), table - table.mean(axis=0), 0.0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny))
