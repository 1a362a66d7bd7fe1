"""A value in a JSON file that knows its place, so that every refusal can name it."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from rph._errors import ModelError
from rph._frontends.smps.text import shown
from rph._options import did_you_mean
from rph._program.flat import INFINITE

T = TypeVar("T")

_ROUNDING = 1.01e-4
"""By so much a distribution's sum may miss 1, as in 0.3333, 0.3333, 0.3333."""


class _Invalid(NamedTuple):
    """Stands for what JSON does not allow, until a reader comes to it and can say where it is."""

    fault: str


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any] | _Invalid:
    if len(members := dict(pairs)) == len(pairs):
        return members
    key = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return _Invalid(f"the key {shown(key)} is given twice; keep one")


def _constant(word: str) -> _Invalid:
    return _Invalid(f"JSON has no {word}; write a finite number, or 1e30 for a bound that is none")


DECODER = json.JSONDecoder(object_pairs_hook=_object, parse_int=float, parse_constant=_constant)


class Item:
    __slots__ = "_key", "_parent", "value"

    def __init__(self, value: Any, parent: Item | Path, key: str | int = "") -> None:
        self.value, self._parent, self._key = value, parent, key

    @property
    def place(self) -> str:
        """The file, and a path such as `nodes['2'].realizations[0]`."""
        item, steps = self, []
        while isinstance(item._parent, Item):
            key, item = item._key, item._parent
            if isinstance(key, int):
                steps.append(f"[{key}]")
            else:
                steps.append(
                    f".{key}" if key.isidentifier() and len(key) < 80 else f"[{shown(key)}]"
                )
        if len(steps) > 20:
            steps[5:-10] = [" ... "]
        path = "".join(reversed(steps)).removeprefix(".")
        return f"{item._parent}, at {path}" if path else str(item._parent)

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self.place}: {message}")

    def expected(self, form: str) -> ModelError:
        value = self.value
        if isinstance(value, _Invalid):
            return self.error(value.fault)
        if isinstance(value, dict | list):
            found = "an object" if isinstance(value, dict) else f"a list of {len(value):,}"
        elif isinstance(value, str):
            found = f"the text {shown(value)}"
        else:
            found = f"{value:.12g}" if isinstance(value, float) else json.dumps(value)
        return self.error(f"expected {form}, but found {found}")

    def mapping(self) -> dict[str, Any]:
        if type(self.value) is not dict:
            raise self.expected("an object")
        return self.value

    def __getitem__(self, key: str) -> Item:
        if key not in self.mapping():
            raise self.error(f"the key {shown(key)} is missing")
        return Item(self.value[key], self, key)

    def __contains__(self, key: str) -> bool:
        return self.mapping().get(key) is not None

    def get(self, key: str, default: Any) -> Item:
        """Null counts as absent."""
        return Item(self.value[key] if key in self else default, self, key)

    def only(self, keys: Collection[str], allows_text: bool = False) -> Item:
        """Refuses other keys, which may be misspelt or change the meaning. Text is a remark."""
        for key, value in self.mapping().items():
            if key not in keys and not (allows_text and isinstance(value, str)):
                raise self.error(f"the key {shown(key)} is unknown{did_you_mean(key[:80], keys)}")
        return self

    def members(self) -> Iterator[tuple[str, Item]]:
        return ((key, Item(value, self, key)) for key, value in self.mapping().items())

    def __len__(self) -> int:
        if type(self.value) is not list:
            raise self.expected("a list")
        return len(self.value)

    def __iter__(self) -> Iterator[Item]:
        return (Item(self.value[index], self, index) for index in range(len(self)))

    def text(self) -> str:
        if type(self.value) is not str:
            raise self.expected("text in quotes")
        return self.value

    def look_up(self, known: Mapping[str, T], what: str) -> T:
        if (name := self.text()) not in known:
            raise self.error(f"{shown(name)} is not {what}")
        return known[name]

    def limit(self) -> float:
        """A number that may be infinite."""
        if type(value := self.value) is not float:
            raise self.expected("a number")
        return value if abs(value) < INFINITE else math.copysign(math.inf, value)

    def number(self) -> float:
        if math.isinf(value := self.limit()):
            raise self.expected(f"a number below {INFINITE:g} in size")
        return value

    def whole(self, least: int, most: int) -> int:
        if type(value := self.value) is not float or not least <= value <= most or value % 1:
            raise self.expected(f"a whole number from {least:,} to {most:,}")
        return int(value)

    def probability(self) -> float:
        if type(value := self.value) is not float or not 0 <= value <= 1 + 1e-9:
            raise self.expected("a probability from 0 to 1")
        return min(value, 1.0)

    def numbers(self, keys: Collection[str]) -> tuple[float, ...]:
        """An object's values under these keys."""
        values: tuple[Any, ...] = tuple(map(self.mapping().get, keys))
        if all(type(value) is float and abs(value) < INFINITE for value in values):
            return values
        return tuple(self[key].number() for key in keys)

    def check_sum(self, total: float) -> float:
        """Of the probabilities that this item holds."""
        if abs(total - 1) > _ROUNDING:
            raise self.error(f"the probabilities sum to {total:.9g}; scale them to sum to 1")
        return total
