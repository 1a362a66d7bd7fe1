"""What a path's past adds to the numbers of its future.

In a model that sums its data, as `stock = opening + sum(orders) - sum(demands)` does, one number
holds several stages' data. Taken whole from the solved tree, it would forget the path's own past.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rph._compiled import CompiledProblem
from rph._types import Bools, Floats, Ints

_MOST_ROWS = 250
"""Of the tree's scenarios, and of the paths, that the fit uses."""
_NOISE = 1e-9


class Shifts(NamedTuple):
    """If a scenario has had a path's past, its later `numbers` move by the difference of their
    rows of `past`, times `slopes`."""

    numbers: Ints
    past: Floats
    slopes: Floats

    @classmethod
    def of(cls, slopes: Floats, values: Floats, is_known: Bools) -> Shifts | None:
        """The past is read from the revealed numbers, since the data behind them may tell more."""
        slopes = slopes[slopes[:, is_known].any(axis=1)]
        if not len(later := np.flatnonzero(~is_known & slopes.any(axis=0))):
            return None
        seen = is_known & slopes.any(axis=0) & np.isfinite(values).all(axis=0)
        slopes = slopes / abs(slopes).max(axis=1, keepdims=True)
        return cls(later, values[:, seen] @ np.linalg.pinv(slopes[:, seen], 1e-8), slopes[:, later])


def slopes_in_data(problem: CompiledProblem, paths: CompiledProblem, values: Floats) -> Floats:
    """The user's data by the numbers, which `values` has for the scenarios and then the paths.
    A number has zeros unless it is affine in the data beyond doubt."""
    data, count, rng = _data(problem, paths), len(problem.tree), np.random.default_rng(0)
    own, theirs = rng.permutation(count), count + rng.permutation(len(paths.tree))
    rows = np.r_[own[:_MOST_ROWS], theirs[:_MOST_ROWS]]
    data, values = data[rows], np.where(np.isfinite(values[rows]).all(axis=0), values[rows], 0.0)
    if not 1 < data.shape[1] <= len(np.unique(data, axis=0)) - 3 or not np.ptp(data, axis=0).all():
        return np.zeros((0, values.shape[1]))
    data, values = data - data.mean(axis=0), values - values.mean(axis=0)
    spreads, sizes = np.linalg.norm(data, axis=0), np.linalg.norm(values, axis=0)
    scaled, _, rank, _ = np.linalg.lstsq(data / spreads, values, rcond=1e-6)
    fits = np.linalg.norm(data / spreads @ scaled - values, axis=0) <= _NOISE * sizes
    slopes = np.where(fits & (abs(scaled) > 1e-7 * sizes) & (rank == len(spreads)), scaled, 0.0)
    # Rounded, so that the later data in the fit leave no trace in an earlier decision.
    fractions, exponents = np.frexp(slopes / spreads[:, None])
    return np.asarray(np.ldexp(np.round(fractions * 2**30), exponents - 30))


def _data(*problems: CompiledProblem) -> Floats:
    """The parameters' values, or else the trees', where they differ."""
    counts = [len(problem.tree) for problem in problems]
    tables = [problem.source.tables() for problem in problems]
    pairs = [
        [table.values for table in pair]
        for pair in zip(*tables, strict=False)
        if np.array_equal(*(table.entries for table in pair))
    ] or [[problem.tree.values for problem in problems]]
    columns = [np.empty((sum(counts), 0))]
    for pair in pairs:
        if any(given is None or given.dtype.kind not in "biuf" for given in pair):
            continue
        own, theirs = (given.reshape(len(given), -1) for given in pair)
        if own.shape[1] == theirs.shape[1]:
            both = np.r_[own, theirs]
            kept = np.isfinite(both).all(axis=0) & (both != both[0]).any(axis=0)
            # A table may have one row for all its scenarios.
            rows = np.r_[
                np.arange(counts[0]) % len(own), len(own) + np.arange(counts[1]) % len(theirs)
            ]
            columns.append(both[:, kept][rows])
    return np.hstack(columns)
