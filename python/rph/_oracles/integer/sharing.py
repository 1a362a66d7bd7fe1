"""Tables with a row for each scenario and a column for each listed variable that some share."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from rph._arrays import Floats, Ints
from rph._model.tree import ScenarioTree

_UNLIKELY = 0.05
"""The least mass in an average, next to the mean: an unlikely scenario's constraints count too."""


class Sharing:
    """A row's first `lengths[scenario]` entries are shared; the rest are padding, and zero."""

    def __init__(self, tree: ScenarioTree, widths: Ints) -> None:
        self.nodes, self.probabilities = tree._nodes, tree.probabilities
        self.masses = np.maximum(self.probabilities, _UNLIKELY / len(tree))
        self.scales = self.probabilities / self.masses
        """The factor on a scenario's cost that makes up for its mass."""
        self.starts = np.r_[0, np.cumsum(widths)]
        """Where each stage begins in a row."""
        self.depths = (np.bincount(self.nodes.ravel())[self.nodes] > 1).sum(axis=1)
        self.lengths: Ints = self.starts[self.depths]
        width = int(self.lengths.max())
        self.used = np.arange(width) < self.lengths[:, None]
        stages = np.repeat(np.arange(len(widths)), widths)[:width]
        keys = (self.nodes[:, stages] * width + np.arange(width))[self.used]
        self.slots: Ints = np.unique(keys, return_inverse=True)[1]
        """For each used entry, the shared variable of which it is a copy."""
        self.is_flat = bool(self.used.all() and len(np.unique(self.slots)) == width)
        """Whether all scenarios share the same variables, as with two stages."""

    def table(self, rows: Iterable[Floats]) -> Floats:
        table = np.zeros(self.used.shape)
        table[self.used] = np.concatenate(list(rows))
        return table

    def average(self, table: Floats) -> Floats:
        """Each entry replaced by the mean of its variable's copies."""
        weights = np.repeat(self.masses, self.lengths)
        sums = np.bincount(self.slots, weights * table[self.used])
        return self.table([(sums / np.bincount(self.slots, weights))[self.slots]])

    def extreme(self, table: Floats, choose: np.ufunc) -> Floats:
        """Each entry replaced by the `np.maximum` or `np.minimum` of its variable's copies."""
        values = np.zeros(len(self.slots))
        values[self.slots] = table[self.used]
        choose.at(values, self.slots, table[self.used])
        return self.table([values[self.slots]])
