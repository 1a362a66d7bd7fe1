"""Tables with a row for each scenario and a column for each listed variable that some share."""

from collections.abc import Iterable

import numpy as np

from rph import _core
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints


class Sharing:
    """A row's first `lengths[scenario]` entries are shared; the rest are padding, and zero."""

    def __init__(self, tree: ScenarioTree, widths: Ints) -> None:
        self.native = _core.Sharing(tree._native, widths.tolist())
        self.nodes, self.probabilities, self.widths = tree._nodes, tree.probabilities, widths
        self.masses, self.lengths = self.native.masses(), self.native.lengths()
        self.cost_weights = self.probabilities / self.masses
        self.used = np.arange(self.lengths.max()) < self.lengths[:, None]
        self.slots = self.native.slots()
        """For each used entry, the shared variable of which it is a copy."""
        self.count = int(self.slots.max(initial=-1)) + 1
        """Of the shared variables."""
        self.is_flat = bool(self.used.all() and self.count == self.used.shape[1])
        """Whether all scenarios share the same variables, as with two stages."""

    def table(self, rows: Iterable[Floats | Bools]) -> Floats:
        table = np.zeros(self.used.shape)
        table[self.used] = np.concatenate(list(rows))
        return table

    def spread(self, values: Floats) -> Floats:
        """The table with one value for each shared variable."""
        return self.table([values[self.slots]])

    def average(self, table: Floats) -> Floats:
        """Each entry replaced by the mean of its variable's copies."""
        return self.spread(self.native.average(table[self.used]))

    def collapse(self, table: Floats | Bools, choose: np.ufunc = np.maximum) -> Floats:
        """For each shared variable, the `np.maximum` or `np.minimum` of its copies."""
        values = np.zeros(self.count)
        values[self.slots] = table[self.used]
        choose.at(values, self.slots, table[self.used])
        return values
