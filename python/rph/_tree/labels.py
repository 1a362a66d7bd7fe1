"""Dicts and pandas objects, matched by label along axes that have no labels of their own."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rph._errors import ModelError

Order = tuple[Hashable, ...]
"""The labels of an axis."""


def is_pandas(value: object, kind: str = "") -> bool:
    """`kind` is "Series" or "DataFrame", or empty for either."""
    pandas = sys.modules.get("pandas")
    kinds = [kind] if kind else ["Series", "DataFrame"]
    return pandas is not None and isinstance(value, tuple(getattr(pandas, own) for own in kinds))


def has_labels(value: Any) -> bool:
    """Also anywhere inside lists."""
    if isinstance(value, list | tuple) or _holds_objects(value):
        return not set(map(type, value)) <= {float, int} and any(map(has_labels, value))
    # SciPy's sparse arrays can be dicts.
    return is_pandas(value) or (isinstance(value, Mapping) and not hasattr(value, "shape"))


def labels_of(value: Any) -> Order:
    """Those of the first axis; none for a list or an array."""
    if is_pandas(value):
        return tuple(value.index.tolist())
    return tuple(value) if isinstance(value, Mapping) else ()


def is_counting(labels: Sequence[Hashable]) -> bool:
    """Whether they are 0, 1, 2 and so on, as pandas labels what came without labels."""
    return list(labels) == list(range(len(labels)))


def places_of(wanted: Sequence[Hashable], labels: Sequence[Hashable]) -> list[int] | None:
    """Where the labels have each of the wanted, if they are the same ones. Numbers that were read
    from a file as text match too."""
    if len(wanted) != len(labels):
        return None
    for spell in (lambda label: label), as_text:
        where = {spell(label): place for place, label in enumerate(labels)}
        if len(where) == len(labels) and where.keys() == set(map(spell, wanted)):
            return [where[spell(label)] for label in wanted]
    return None


def as_text(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(as_text, label))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def text_of(label: Hashable) -> str:
    """As `as_text`, but one text for a tuple too."""
    return str(as_text(label))


def shown(labels: Iterable[Hashable]) -> str:
    """The first few, for a message."""
    texts = [repr(k[0] if isinstance(k, tuple) and len(k) == 1 else k) for k in labels]
    return ", ".join(texts[:4]) + ", ..." * (len(texts) > 4)


class Axis:
    """It goes by the labels that earlier data gave it, or else by the numbers from 0. Any other
    labels are taken in the order in which they come, unless something speaks against that."""

    def __init__(self, known: Iterable[Order] = ()) -> None:
        self._orders: list[tuple[Order, str | None]] = []
        """Each with the name of the data that brought it, or None if it was known before."""
        self._orders += [(order, None) for order in known if not is_counting(order)]

    @property
    def orders(self) -> tuple[Order, ...]:
        return tuple(order for order, _ in self._orders)

    def follow(self, other: Axis) -> None:
        """Also goes by the labels that data have brought to the other axis."""
        self._orders += [entry for entry in other._orders if entry[1] is not None]

    def places(self, labels: Order, name: str, is_dict: bool = False) -> list[int]:
        """Where the data have each entry of the axis. A dict's own order says nothing."""
        count, as_given = len(labels), list(range(len(labels)))
        for order, source in self._orders:
            if (places := places_of(order, labels)) is None or self._ignores(
                order, source, labels, name
            ):
                continue
            if places != as_given and source not in (None, name):
                raise ModelError(
                    f"{name} and {source} have the same labels in different orders "
                    f"({shown(labels)} and {shown(order)}); reindex both to the model's order"
                )
            if is_counting(labels) and not is_dict:
                raise ModelError(
                    f"{name} is labelled {shown(labels)}, which may be positions or the labels "
                    f"{shown(order)} of the other data; give it in that order, or as an array"
                )
            self._check_moved(places, labels, name)
            return places
        if (places := self._numbered(labels, name, is_dict)) is not None:
            return places
        if is_dict:
            known = next((own for own in self.orders if len(own) == count), range(count))
            raise ModelError(
                f"{name} has the keys {shown(labels)}, which say nothing of their places; use the "
                f"keys {shown(known)}, or give a list"
            )
        if len(set(labels)) == count:
            self._check_plausible(labels, name)
            self._orders.append((labels, name))
        return as_given

    def ordered(self, value: Any, name: str) -> Any:
        """With its first axis in order. A dict becomes a list."""
        if is_pandas(value):
            return value.iloc[self.places(labels_of(value), name)]
        if isinstance(value, Mapping) and has_labels(value):
            entries = list(value.values())
            return [entries[place] for place in self.places(tuple(value), name, is_dict=True)]
        return value

    def _ignores(self, order: Order, source: str | None, labels: Order, name: str) -> bool:
        return False

    def _check_moved(self, places: list[int], labels: Order, name: str) -> None:
        """Before the entries are put in the order of other data."""

    def _numbered(self, labels: Order, name: str, is_dict: bool) -> list[int] | None:
        return places_of(range(len(labels)), labels)

    def _check_plausible(self, labels: Order, name: str) -> None:
        if self._is_misnumbered(labels):
            raise ModelError(
                f"{name} has numbered labels that are out of order ({shown(labels)}); sort them by "
                "their numbers, or give an array if the order is meant"
            )
        for order in self.orders:
            if len(order) == len(labels) and self._contradicts(order, labels):
                raise ModelError(
                    f"{name} has the labels {shown(labels)}, which are only partly those of the "
                    f"other data, {shown(order)}; give both the same labels, or give an array"
                )

    def _is_misnumbered(self, labels: Order) -> bool:
        return is_misnumbered(labels)

    def _contradicts(self, order: Order, labels: Order) -> bool:
        return bool(_shifts(order, labels) - {0}) and not (_increases(order) and _increases(labels))


class WrittenAxis(Axis):
    """An axis of time, or a CVXPY parameter's own. Numbers are no places on it, since a day may
    begin at hour 6, so pandas objects keep their order unless other data have their labels."""

    def _ignores(self, order: Order, source: str | None, labels: Order, name: str) -> bool:
        """pandas' default labels say nothing about another table's."""
        return source not in (None, name) and (is_counting(order) or is_counting(labels))

    def _check_moved(self, places: list[int], labels: Order, name: str) -> None:
        is_cycle = len(places) > 3 and all((b - a) % len(places) == 1 for a, b in pairwise(places))
        if is_cycle and places[0]:
            raise ModelError(
                f"{name} has the labels {shown(labels)}, which may be a cycle of time that begins "
                f"at {labels[0]!r}, or belong in the order {shown(labels[k] for k in places)}; "
                "give it in that order, or as an array"
            )

    def _numbered(self, labels: Order, name: str, is_dict: bool) -> list[int] | None:
        if is_dict and (places := super()._numbered(labels, name, is_dict)) is not None:
            self._check_moved(places, labels, name)
            return places
        return None

    def _is_misnumbered(self, labels: Order) -> bool:
        """Only as t1, t10, t2 are, which have been sorted as text."""
        texts = [label for label in labels if isinstance(label, str)]
        return is_misnumbered(labels) and tuple(sorted(texts)) == labels

    def _contradicts(self, order: Order, labels: Order) -> bool:
        """A moving window shifts all its labels alike."""
        is_named = all(isinstance(label, str) for label in labels)
        return is_named and len(_shifts(order, labels)) > 1


def unlabelled(value: Any, name: str, first: Axis | None = None, others: Axis | None = None) -> Any:
    """The same data as arrays and lists, in the order of the `first` axis and of the `others`."""
    if not has_labels(value):
        return value
    others = others or Axis()
    value = (first or Axis()).ordered(value, name)
    if is_pandas(value, "DataFrame"):
        return value.to_numpy()[:, others.places(tuple(value.columns.tolist()), name)]
    if is_pandas(value) and value.dtype != object:
        return value.to_numpy()
    return [unlabelled(entry, name, others, others) for entry in value]


def is_misnumbered(labels: Order) -> bool:
    """As 2, 1, 3 are, or t1, t10, t2 and so on once they have been sorted as text."""
    found = [re.fullmatch(r"(\D*)(\d{1,9})", str(label)) for label in labels]
    if not all(found) or len({match[1] for match in found if match}) != 1:
        return False
    numbers = [int(match[2]) for match in found if match]
    counted = list(range(min(numbers), min(numbers) + len(numbers)))
    return counted[0] <= 1 and numbers != counted == sorted(numbers)


def _shifts(order: Order, labels: Order) -> set[int]:
    """By how many places the labels that both have lie apart."""
    where = {label: place for place, label in enumerate(order)}
    return {where[label] - place for place, label in enumerate(labels) if label in where}


def _increases(labels: Sequence[Any]) -> bool:
    """As the numbers or dates of a moving window do."""
    try:
        return not isinstance(labels[0], str) and all(a < b for a, b in pairwise(labels))
    except TypeError:
        return False


def _holds_objects(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
