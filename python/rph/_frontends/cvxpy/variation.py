"""The numbers of many scenarios, kept as their differences from the first."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rph._frontends.cvxpy.expressions import dense
from rph._frontends.cvxpy.snapshot import DENSE_LIMIT, Datum
from rph._types import Floats, Ints


class Variation(NamedTuple):
    first: Floats
    places: Ints
    """Where the scenarios differ, increasing."""
    table: Floats
    """Scenarios by places."""

    def numbers(self, member: int) -> Floats:
        numbers = self.first.copy()
        numbers[self.places] = self.table[member]
        return numbers

    def within(self, span: slice) -> Variation:
        columns = slice(*np.searchsorted(self.places, [span.start, span.stop]))
        return Variation(
            self.first[span], self.places[columns] - span.start, self.table[:, columns]
        )


class Differences:
    """Collects vectors that are as long as `first`, each under a number."""

    def __init__(self, first: Floats) -> None:
        self._first, self._varies = first, np.zeros(len(first), dtype=bool)
        self.changes: dict[int, tuple[Ints, Floats]] = {}

    def add(self, key: int, numbers: Floats) -> None:
        places = np.flatnonzero(differs := numbers != self._first)
        self._varies |= differs
        self.changes[key] = places, numbers[places]

    @property
    def size(self) -> int:
        """About that of the variation's table."""
        return len(self.changes) * int(np.count_nonzero(self._varies))

    def variation(self) -> Variation:
        """Member 0 is `first`, and the others follow in the order of their keys."""
        places, columns = np.flatnonzero(self._varies), np.cumsum(self._varies) - 1
        table = np.tile(self._first[places], (1 + len(self.changes), 1))
        for row, key in zip(table[1:], sorted(self.changes), strict=True):
            changed, values = self.changes[key]
            row[columns[changed] if len(changed) < len(row) else ...] = values
        return Variation(self._first, places, table)


class Folded(NamedTuple):
    """The values of an expression without variables."""

    first: Any
    """The first scenario's, as the `cp.Constant` that CVXPY makes of it."""
    entries: Ints
    """For each of the variation's numbers, its place in the flattened value (Fortran order)."""
    variation: Variation


class Folder:
    """Evaluates expressions of constants that vary, by the very calls that CVXPY makes."""

    def __init__(self, scenarios: int) -> None:
        self._scenarios = scenarios
        self._constants: dict[int, Callable[[int], Any]] = {}
        self._tables: dict[int, tuple[Datum, Variation]] = {}
        # The nodes are kept so that no others can get their ids.
        self._varies: dict[int, tuple[Any, bool]] = {}

    def add(self, constant: Any, value_in: Callable[[int], Any]) -> None:
        """Declares that a constant stands for `value_in(member)`."""
        self._constants[id(constant)], self._varies[id(constant)] = value_in, (constant, True)

    def add_datum(self, constant: Any, datum: Datum, variation: Variation) -> None:
        """The same, for one of the model's own constants."""
        self.add(constant, lambda member: datum.value(variation.numbers(member)))
        if not datum.is_sparse:
            self._tables[id(constant)] = datum, variation

    def values(self, node: Any) -> Iterator[Any]:
        """Each member's."""
        return map(self._evaluator(node), range(self._scenarios))

    def varies(self, node: Any) -> bool:
        if id(node) not in self._varies:
            self._varies[id(node)] = node, any(map(self.varies, node.args))
        return self._varies[id(node)][1]

    def folded(self, node: Any) -> Folded:
        values = self.values(node)
        first = cp.Constant(next(values))
        if id(node) in self._tables:
            datum, variation = self._tables[id(node)]
            places = np.arange(node.size).reshape(node.shape, order="F")
            return Folded(first, places.ravel(datum.order), variation)
        entries, numbers = _flattened(first.value)
        differences = Differences(numbers)
        for member, (own, numbers) in enumerate(map(_flattened, values)):
            if entries is not None and (own is None or not np.array_equal(own, entries)):
                raise NotImplementedError("a large sparse constant whose pattern varies")
            differences.add(member, numbers)
        entries = np.arange(len(numbers)) if entries is None else entries
        return Folded(first, entries, differences.variation())

    def _evaluator(self, node: Any) -> Callable[[int], Any]:
        if not self.varies(node):
            value = node.value
            return lambda _: value
        if id(node) in self._constants:
            return self._constants[id(node)]
        arguments = list(map(self._evaluator, node.args))
        return lambda member: node.numeric([argument(member) for argument in arguments])


def _flattened(value: Any) -> tuple[Ints | None, Floats]:
    """The places of a large sparse value's entries, or else None; and the entries."""
    if not sp.issparse(value) or math.prod(value.shape) <= DENSE_LIMIT:
        return None, dense(value).astype(float, casting="same_kind", copy=False).ravel("F")
    stored = sp.coo_array(value)
    stored.sum_duplicates()
    return np.ravel_multi_index(stored.coords, stored.shape, order="F"), stored.data
