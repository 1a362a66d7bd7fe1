"""Shapes whose axes have coordinates, as those of linopy's variables and constraints do."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from rph._tree.labels import text_of
from rph._types import Bools, Floats, Ints


class Coordinate(NamedTuple):
    """One axis, without pandas."""

    dimension: str
    columns: tuple[NDArray[Any], ...]
    """The labels, with an array for each part where they are tuples."""
    levels: tuple[str, ...] = ()
    """The parts' names, in a `MultiIndex`."""

    @classmethod
    def of(cls, dimension: str, index: Any) -> Coordinate:
        """From a pandas index."""
        import pandas as pd

        levels = tuple(map(str, index.names)) if index.nlevels > 1 else ()
        if index.dtype == object and not levels and {type(own) for own in index} == {tuple}:
            index = pd.MultiIndex.from_tuples(index.tolist())
        columns = (index.get_level_values(k).to_numpy() for k in range(index.nlevels))
        return cls(dimension, tuple(columns), levels)

    @property
    def length(self) -> int:
        return len(self.columns[0])

    @property
    def keys(self) -> list[tuple[str, ...]]:
        return list(zip(*map(texts_of, self.columns), strict=True))

    def places_of(self, other: Coordinate, may_shift: bool) -> Ints | None:
        """Where this has each of the other's labels, if they are the same ones. With `may_shift`,
        other numbers or dates go by position, as those of a later week do."""
        own, theirs = self.keys, other.keys
        if len(own) != len(theirs):
            return None
        if own == theirs:
            return np.arange(len(own))
        where = {key: place for place, key in enumerate(own)}
        if len(where) == len(own) and where.keys() == set(theirs):
            return np.array([where[key] for key in theirs])
        is_time = all(column.dtype.kind in "iufmM" for column in self.columns + other.columns)
        return np.arange(len(own)) if may_shift and is_time else None

    def to_pandas(self) -> Any:
        import pandas as pd

        if len(self.columns) == 1:
            return pd.Index(self.columns[0], name=self.dimension)
        index = pd.MultiIndex.from_arrays(self.columns, names=self.levels or None)
        return index if self.levels else index.to_flat_index().rename(self.dimension)


class Grid(tuple[int, ...]):
    """A shape with coordinates. If a mask leaves out some entries in every scenario, the shape has
    one axis, of the others."""

    axes: tuple[Coordinate, ...]
    present: Bools
    """Scenarios by all the entries of the axes, in C order; or one row for all scenarios."""

    @classmethod
    def of(cls, axes: Sequence[Coordinate], present: Bools) -> Grid:
        kept = present.any(axis=0)
        grid = cls([own.length for own in axes] if kept.all() else [int(kept.sum())])
        grid.axes, grid.present = tuple(axes), present[:1] if (present == kept).all() else present
        return grid

    @property
    def kept(self) -> Ints:
        """Where the axes have each entry of the shape."""
        return np.flatnonzero(self.present.any(axis=0))

    def index_texts(self) -> list[str]:
        """Such as `[wind,2030-01-01 06:00:00]`, for each entry of the shape."""
        texts = [[",".join(map(_quoted, key)) for key in own.keys] for own in self.axes]
        entries = itertools.compress(itertools.product(*texts), np.ravel(self.present.any(axis=0)))
        return [f"[{','.join(own)}]" if own else "" for own in entries]

    def places_of(self, axes: Sequence[Coordinate], may_shift: bool = False) -> Ints | None:
        """For each entry of these axes, in C order, its place in the shape or else -1. None unless
        they have the same dimensions and labels, in any order."""
        dimensions = [own.dimension for own in self.axes]
        if sorted(dimensions) != sorted(own.dimension for own in axes):
            return None
        places = np.full(self.present.shape[1], -1)
        places[self.kept] = np.arange(math.prod(self))
        order = [dimensions.index(own.dimension) for own in axes]
        table = places.reshape([own.length for own in self.axes]).transpose(order)
        for axis, (k, other) in enumerate(zip(order, axes, strict=True)):
            if (found := self.axes[k].places_of(other, may_shift)) is None:
                return None
            table = table.take(found, axis)
        return table.ravel()

    def labelled(self, values: Floats, scenario: int) -> Floats:
        """As xarray's `DataArray` if that is installed, with NaN for what the scenario lacks."""
        whole = np.full(self.present.shape[1], np.nan)
        whole[self.kept] = values.ravel()
        whole[~self.present[scenario % len(self.present)]] = np.nan
        whole = whole.reshape([own.length for own in self.axes])
        if find_spec("xarray") is None:
            return whole
        import xarray as xr

        array = xr.DataArray(whole, dims=[own.dimension for own in self.axes])
        for own in self.axes:
            if own.levels:
                coordinates = xr.Coordinates.from_pandas_multiindex(own.to_pandas(), own.dimension)
            else:
                coordinates = xr.Coordinates({own.dimension: own.to_pandas()})
            array = array.assign_coords(coordinates)
        return cast(Floats, array)


STRAYS = "<strays>"
"""The dual that holds those of all `Scattered` constraints."""


class Scattered(NamedTuple):
    """A constraint that does not go by scenario, though its rows are single scenarios'. A loop may
    add one for each scenario, so they share their columns in the table of duals."""

    grid: Grid
    scenarios: Ints
    """That of each entry, or -1 for one that all have."""
    elements: Ints
    """Each entry's column in that table."""


def labelled(values: Floats, shape: tuple[int, ...] | None, scenario: int) -> Floats:
    """As the user gets an array of this shape."""
    return shape.labelled(values, scenario) if isinstance(shape, Grid) else values


def presence(shapes: Sequence[tuple[int, ...]], scenarios: int) -> Bools | None:
    """Scenarios by the shapes' entries, end to end. None if every scenario has them all."""
    if not any(isinstance(own, Grid) and len(own.present) > 1 for own in shapes):
        return None
    parts = [
        own.present[:, own.kept] if isinstance(own, Grid) else np.ones(math.prod(own), dtype=bool)
        for own in shapes
    ]
    return np.hstack([np.broadcast_to(own, (scenarios, own.shape[-1])) for own in parts])


def texts_of(labels: NDArray[Any]) -> list[str]:
    """Equal labels have equal texts, whatever their types. Times are as pandas prints them."""
    if labels.dtype.kind == "M":
        is_whole = (labels == labels.astype("datetime64[s]")).all()
        texts = np.datetime_as_string(labels, "s" if is_whole else "ns")
        return [text.replace("T", " ") for text in texts.tolist()]
    if labels.dtype.kind == "m":
        labels = labels / np.timedelta64(1, "s")
        return [f"{text_of(label)} s" for label in labels.tolist()]
    return list(map(text_of, labels.tolist()))


def _quoted(text: str) -> str:
    return repr(text) if re.search(r"""[][,'"]|^$""", text) else text
