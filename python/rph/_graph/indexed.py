"""States and parameters whose values may be labelled with a Pyomo model's indices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rph._program.dual_rows import Names
from rph._program.labelled import Indices
from rph._program.layout import Shape
from rph._tree import inputs
from rph._tree.labels import Axis, as_text, has_labels, is_pandas
from rph._types import Floats


class IndexedNames(tuple[tuple[str, Shape], ...]):
    """`Names` that also know their indices. Those are text, as a file can hold them."""

    indices: dict[str, Indices]

    @classmethod
    def of(cls, indices: Mapping[str, Indices]) -> IndexedNames:
        names = cls((name, own.shape) for name, own in indices.items())
        names.indices = {
            name: own._replace(keys=[tuple(map(as_text, key)) for key in own.keys])
            for name, own in indices.items()
        }
        return names


def stored(names: Names) -> list[Any]:
    """For JSON: each name and shape, and then any indices and whether they are ordered."""
    if not isinstance(names, IndexedNames):
        return list(names)
    return [(name, own.shape, own.keys, own.is_ordered) for name, own in names.indices.items()]


def restored(entries: list[Any]) -> Names:
    if all(len(own) == 2 for own in entries):
        return tuple((name, tuple(shape)) for name, shape in entries)
    return IndexedNames.of(
        {name: Indices(keys, tuple(shape), ordered) for name, shape, keys, ordered in entries}
    )


def indices_of(names: Names, name: str) -> Indices | None:
    """None for a scalar, and for CVXPY."""
    own = names.indices.get(name) if isinstance(names, IndexedNames) else None
    return own if own and own.shape else None


def in_order(value: Any, names: Names, name: str, what: str, is_result: bool = False) -> Any:
    """Without its labels, if the name has indices. An array that rph may have given as a result is
    in rph's order, even where the Pyomo set has none."""
    if (indices := indices_of(names, name)) is None:
        return value
    is_plain = not has_labels(value)
    if is_plain and (inputs.shape_of(value) == () or (is_result and isinstance(value, np.ndarray))):
        return value
    return indices.values(value, what)


def as_paths(given: Any, indices: Indices, axis: Axis) -> Floats:
    """As `inputs.as_paths`, with each stage's values matched to the indices."""
    if is_pandas(given, "DataFrame") and given.columns.nlevels > 1:
        stages = given.columns.unique(0).tolist()
        order = axis.places(tuple(stages), "paths")
        tables = [indices.table(given[stages[k]], f"stage {stages[k]!r}") for k in order]
        return np.stack(tables, axis=1).astype(float)
    if not has_labels(given) or is_pandas(given, "DataFrame"):
        indices.check_ordered("it")
        return inputs.as_paths(given, axis)
    paths = [
        [indices.values(own, "a stage") for own in _entries(axis.ordered(path, "paths"), "a path")]
        for path in _entries(given, "paths")
    ]
    return inputs.as_paths(paths, axis)


def _entries(given: Any, name: str) -> Iterable[Any]:
    if is_pandas(given, "DataFrame"):
        return (row for _, row in given.iterrows())
    return inputs.as_list(given, name, "a list")
