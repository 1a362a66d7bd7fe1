"""What a path's past adds to the numbers of its future.

In a model that sums its data, as `stock = opening + sum(orders) - sum(demands)` does, one number
holds several stages' data. Taken whole from the solved tree, it would forget the path's own past.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rph._problem import Problem
from rph._types import Floats, Ints

_MOST_ROWS = 250
"""Of the tree's scenarios, and of the paths, that the fit uses."""
_NOISE = 1e-9


class Carryover(NamedTuple):
    data: Floats
    """For each scenario and then each path, the user's data that differ."""
    known: Ints
    """The stage at which each datum is revealed: that of the first number that needs it."""
    numbers: Ints
    """Those that are affine in data of several stages."""
    slopes: Floats
    """Data by those numbers."""

    @classmethod
    def of(cls, problem: Problem, paths: Problem, values: Floats, known: Ints) -> Carryover | None:
        """`values` has the numbers of the scenarios and then the paths, and `known` their stages.
        There is none unless the data show the slopes beyond doubt."""
        data, count, rng = _data(problem, paths), len(problem.tree), np.random.default_rng(0)
        own, theirs = rng.permutation(count), count + rng.permutation(len(paths.tree))
        rows = np.r_[own[:_MOST_ROWS], theirs[:_MOST_ROWS]]
        if not 1 < data.shape[1] <= len(np.unique(data[rows], axis=0)) - 3:
            return None
        slopes = _exact_slopes(data[rows], values[rows])
        last = int(known.max(initial=0))
        first_needed = np.where(slopes != 0, known, last).min(axis=1, initial=last)
        numbers = np.flatnonzero(((slopes != 0) & (first_needed[:, None] < known)).any(axis=0))
        return cls(data, first_needed, numbers, slopes[:, numbers]) if len(numbers) else None

    def shifts(self, stage: int, paths: Ints, scenarios: Ints) -> Floats:
        """For each pair of rows, how the numbers move if the scenario has had the path's past."""
        past = self.known <= stage
        return (self.data[paths][:, past] - self.data[scenarios][:, past]) @ self.slopes[past]


def _data(*problems: Problem) -> Floats:
    """The parameters' values, or else the trees', where they differ."""
    counts = [len(problem.tree) for problem in problems]
    tables = [getattr(problem._source, "tables", {}).values() for problem in problems]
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


def _exact_slopes(data: Floats, values: Floats) -> Floats:
    """Data by numbers; zeros for a number that is not affine in them, or if they are dependent."""
    values = np.where(np.isfinite(values).all(axis=0), values, 0.0)
    data, values = data - data.mean(axis=0), values - values.mean(axis=0)
    spreads, sizes = np.linalg.norm(data, axis=0), np.linalg.norm(values, axis=0)
    if not spreads.all():
        return np.zeros((data.shape[1], values.shape[1]))
    scaled, _, rank, _ = np.linalg.lstsq(data / spreads, values, rcond=1e-6)
    fits = np.linalg.norm(data / spreads @ scaled - values, axis=0) <= _NOISE * sizes
    slopes = np.where(fits & (abs(scaled) > 1e-7 * sizes) & (rank == len(spreads)), scaled, 0.0)
    # Rounded, so that the later data in the fit leave no trace in an earlier decision.
    fractions, exponents = np.frexp(slopes / spreads[:, None])
    return np.asarray(np.ldexp(np.round(fractions * 2**30), exponents - 30))
