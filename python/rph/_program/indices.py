"""Arrays out of scalars that have indices, as Pyomo's `flow[a,b]` has."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence

import numpy as np

from rph._types import Ints

_INDEX = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^,]+""")


def as_grid(keys: Sequence[Hashable]) -> Ints:
    """The keys' places. If they are all the combinations of their parts, each part has an axis,
    in the order in which its values first appear. Otherwise there is one axis."""
    flat, parts = np.arange(len(keys)), [key if isinstance(key, tuple) else (key,) for key in keys]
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


def members(names: Sequence[str], component: object) -> Ints:
    """The places of a component's scalars among the names, as a grid with sorted indices. Their
    order in the model is lost where stages or scenarios have only some of them. It may be empty."""
    if not isinstance(component, str):
        return np.zeros(0, dtype=np.int64)
    stem, given, found = re.split(r"[.\[]", component)[0], len(split_name(component)[1]), []
    for place, name in enumerate(names):
        if name.startswith(stem):
            whole, indices = split_name(name)
            if whole == component or (name.startswith(f"{component}[") and name.endswith("]")):
                found.append((tuple(map(_sort_key, indices[given:])), place))
    found.sort()
    places = np.array([place for _, place in found], dtype=np.int64)
    return places[as_grid([indices for indices, _ in found])]


def _sort_key(index: str) -> tuple[float, str]:
    """Numbers by their values, and then text. Pyomo puts some text in quotes."""
    if re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?", index):
        return float(index), ""
    return math.inf, index.strip("'\"")
