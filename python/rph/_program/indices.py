"""Arrays out of scalars that have indices, as Pyomo's `flow[a,b]` has."""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from rph._types import Ints

Key = tuple[Hashable, ...]

_INDEX = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^,]+""")


def as_key(index: Hashable) -> Key:
    return index if isinstance(index, tuple) else (index,)


def as_grid(keys: Sequence[Hashable]) -> Ints:
    """The keys' places. If they are all the combinations of their parts, each part has an axis,
    in the order in which its values first appear. Otherwise there is one axis."""
    flat, parts = np.arange(len(keys)), list(map(as_key, keys))
    if len(set(map(len, parts))) != 1 or len(parts[0]) < 2 or len(set(parts)) < len(parts):
        return flat
    columns = list(zip(*parts, strict=True))
    axes = [{value: k for k, value in enumerate(dict.fromkeys(own))} for own in columns]
    if math.prod(shape := tuple(map(len, axes))) != len(keys):
        return flat
    grid = np.empty(shape, dtype=np.int64)
    grid[tuple([axis[v] for v in own] for axis, own in zip(axes, columns, strict=True))] = flat
    return grid


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """`block[1].flow[a,b]` is the component `block.flow`, with the indices 1, a and b."""
    pieces = re.split(r"""\[((?:'[^']*'|"[^"]*"|[^\]])*)\]""", name)
    return "".join(pieces[::2]), tuple(_INDEX.findall(",".join(pieces[1::2])))


def indices_of(names: Sequence[str], varying: bool = False) -> list[Key]:
    """As text. With `varying`, only the parts in which the names differ, as for a slice."""
    keys = [[_unquoted(index) for index in split_name(name)[1]] for name in names]
    if not varying or len(set(map(len, keys))) != 1:
        return list(map(tuple, keys))
    kept = [k for k, parts in enumerate(zip(*keys, strict=True)) if len(set(parts)) > 1]
    return [tuple(key[k] for k in kept) for key in keys]


def members(names: Sequence[str], component: object, order: Sequence[str] | None) -> Ints:
    """The places of a component's scalars among the names, as a grid. It may be empty.

    `order` has the names in the order of their sets. Without it numbers go by their values, and
    text by its first appearance.
    """
    if not isinstance(component, str):
        return np.zeros(0, dtype=np.int64)
    stem, given, found = re.split(r"[.\[]", component)[0], len(split_name(component)[1]), {}
    for place, name in enumerate(names):
        if name.startswith(stem):
            whole, indices = split_name(name)
            if whole == component or (name.startswith(f"{component}[") and name.endswith("]")):
                found[place] = indices[given:]
    ranks: dict[Any, int] = {name: rank for rank, name in enumerate(order or ())}

    def rank(place: int) -> list[tuple[float, int]]:
        if order is not None:
            return [(0.0, ranks.get(names[place], len(ranks)))]
        return [
            (float(own), 0)
            if is_number(own)
            else (math.inf, ranks.setdefault((k, own), len(ranks)))
            for k, own in enumerate(found[place])
        ]

    places = np.array(sorted(found, key=rank), dtype=np.int64)
    return places[as_grid([found[place] for place in places.tolist()])]


def is_number(index: Hashable) -> bool:
    return re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?", str(index)) is not None


def _unquoted(index: str) -> str:
    """Pyomo puts some text in quotes."""
    return re.sub(r"\\(.)", r"\1", index[1:-1]) if index[0] in "'\"" else index
