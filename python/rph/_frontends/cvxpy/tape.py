"""Products of sparse matrices whose entries vary, recorded once and run for many scenarios.

A matrix is `Entries`, with one term for each entry. Slot 0 holds the number 1, so its entries are
fixed. The others are plus or minus a slot. Each product is rounded, and each sum is taken in order
of the inner index, exactly as in CVXPY's C++ matrix builder.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from rph._frontends.cvxpy.conic import Entries
from rph._program.flat import sparse
from rph._types import Floats, Ints

OrderCheck = Callable[[Ints], bool]
"""Whether CVXPY adds in that order too, in these columns of a product."""

_BLOCK = 1 << 21
"""How many numbers a run holds at a time."""

_MAX_TERMS = 1 << 23
"""In one product. Each takes about 100 bytes while it is recorded."""

_MANY_TERMS = 1 << 14
"""From here on, it pays to leave a product's fixed columns to SciPy."""


class _Step(NamedTuple):
    products: slice
    left: Ints
    right: Ints
    """The slots to multiply, for the terms in which both factors vary."""
    results: slice
    sums: Any
    """It takes the slots before `results` to those. Each row has its terms in order."""


class Tape:
    def __init__(self, scenarios: int) -> None:
        self._scenarios, self._slots = scenarios, 1
        self._inputs: list[tuple[slice, Floats]] = []
        self._steps: list[_Step] = []

    def load(self, table: Floats) -> Ints:
        """New slots for a table's columns. It has a row for each scenario."""
        span = self._allocated(table.shape[1])
        self._inputs.append((span, table))
        return np.arange(span.start, span.stop)

    def product(self, left: Entries, right: Entries, is_ordered: OrderCheck) -> Entries:
        """`left @ right`. It fails if the rounding of an entry that varies might not be CVXPY's."""
        left = left.where(np.argsort(left.column, kind="stable"))
        right = right.where(np.argsort(right.row, kind="stable"))
        starts = np.searchsorted(right.row, left.column)
        counts = np.searchsorted(right.row, left.column, side="right") - starts
        total = int(counts.sum())
        if total > _MANY_TERMS and not left.slot.any():
            varies = np.isin(right.column, right.column[right.slot > 0])
            if not varies.all():
                fixed = _fixed_product(left, right.where(~varies))
                return fixed.joined(self.product(left, right.where(varies), is_ordered))
        if total > _MAX_TERMS:
            raise NotImplementedError("too many terms")
        partners = np.arange(total) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
        left = left.where(np.repeat(np.arange(len(counts)), counts))
        return self._summed(left, right.where(partners), is_ordered)

    def run(self, slots: Ints) -> Floats:
        """What these slots hold, with a row for each scenario."""
        size, results = _BLOCK // self._slots + 1, np.empty((self._scenarios, len(slots)))
        for start in range(0, self._scenarios, size):
            block = slice(start, start + size)
            memory = np.ones((self._slots, len(results[block])))
            for span, table in self._inputs:
                memory[span] = table[block].T
            for step in self._steps:
                memory[step.products] = memory[step.left] * memory[step.right]
                memory[step.results] = step.sums @ memory[: step.results.start]
            results[block] = memory[slots].T
        return results

    def _summed(self, left: Entries, right: Entries, is_ordered: OrderCheck) -> Entries:
        """The matrix with these terms, of which `left` and `right` hold the factors."""
        width = int(right.column.max(initial=0)) + 1
        keys, entry = np.unique(left.row * width + right.column, return_inverse=True)
        values = np.bincount(entry, left.value * right.value, len(keys)).astype(float)
        slots, counts = np.zeros(len(keys), np.int64), np.bincount(entry, minlength=len(keys))
        varies = (left.slot > 0) | (right.slot > 0)
        # Most operations only move an entry or change its sign, which needs no step.
        is_moved = (counts[entry] == 1) & ((left.slot == 0) | (right.slot == 0))
        is_moved &= (abs(left.value) == 1) & (abs(right.value) == 1)
        slots[entry[is_moved]] = (left.slot + right.slot)[is_moved]

        computed = np.unique(entry[varies & ~is_moved])
        if len(computed):
            long = computed[counts[computed] > 2]
            if len(long) and not is_ordered(np.unique(keys[long] % width)):
                raise NotImplementedError("a sum whose order is unknown")
            terms = np.flatnonzero(np.isin(entry, computed))
            terms = terms[np.argsort(entry[terms], kind="stable")]
            slots[computed] = self._record(left.where(terms), right.where(terms), counts[computed])
            values[computed] = 1.0
        row, column = np.divmod(keys, width)
        return Entries(row, column, slots, values).where(values != 0)

    def _record(self, left: Entries, right: Entries, counts: Ints) -> Ints:
        """The slots of sums of `counts` terms each, whose factors are in `left` and `right`."""
        both = (left.slot > 0) & (right.slot > 0)
        products, results = self._allocated(int(both.sum())), self._allocated(len(counts))
        slots = left.slot + right.slot
        slots[both] = np.arange(products.start, products.stop)
        rows = left.value * right.value, slots, np.r_[0, np.cumsum(counts)]
        sums = sp.csr_array(rows, (len(counts), results.start))
        self._steps.append(_Step(products, left.slot[both], right.slot[both], results, sums))
        return np.arange(results.start, results.stop)

    def _allocated(self, count: int) -> slice:
        self._slots += count
        return slice(self._slots - count, self._slots)


def _fixed_product(left: Entries, right: Entries) -> Entries:
    inner = int(max(left.column.max(), right.row.max())) + 1
    first = sparse(left.value, left.row, left.column, int(left.row.max()) + 1, inner)
    second = sparse(right.value, right.row, right.column, inner, int(right.column.max()) + 1)
    product = sp.coo_array(sp.csr_array(first) @ sp.csr_array(second))
    row, column = (index.astype(np.int64) for index in product.coords)
    return Entries(row, column, np.zeros_like(row), product.data)
