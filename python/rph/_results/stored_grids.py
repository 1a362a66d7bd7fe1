"""The coordinates and masks of a result's arrays, in its file."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rph._program.coordinates import Coordinate, Grid, Scattered, texts_of
from rph._program.layout import Shape

Arrays = dict[str, NDArray[Any]]
Named = Iterable[tuple[str, Shape]]


def stored(
    parts: Mapping[str, Named], scattered: Mapping[str, Scattered]
) -> tuple[dict[str, Any], Arrays]:
    """For the header and for the arrays. An axis that several shapes have is stored once."""
    axes: dict[str, tuple[int, Any]] = {}
    grids: dict[str, dict[str, Any]] = {}
    arrays: Arrays = {f"scattered/{name}": np.array(own[1:]) for name, own in scattered.items()}
    strays = [(name, own.grid) for name, own in scattered.items()]
    for part, named in {**parts, "scattered": strays}.items():
        for name, shape in named:
            if isinstance(shape, Grid):
                entries = [_entry(own) for own in shape.axes]
                places = [axes.setdefault(repr(own), (len(axes), own))[0] for own in entries]
                grids.setdefault(part, {})[name] = places
                if not shape.present.all():
                    arrays[f"present/{part}/{name}"] = shape.present
    return {"axes": [entry for _, entry in axes.values()], "grids": grids} if grids else {}, arrays


class StoredGrids:
    def __init__(self, header: Mapping[str, Any], arrays: Arrays) -> None:
        self._grids, self._arrays = header.get("grids", {}), arrays
        self._axes = [
            Coordinate(dimension, tuple(np.array(*own) for own in columns), tuple(levels))
            for dimension, columns, levels in header.get("axes", ())
        ]

    def shape(self, part: str, name: str, lengths: list[int]) -> Shape:
        if name not in self._grids.get(part, {}):
            return tuple(lengths)
        if (grid := self._grid(part, name)) != tuple(lengths):
            raise ValueError(f"the coordinates do not fit {name!r}")
        return grid

    def scattered(self) -> dict[str, Scattered]:
        return {
            name: Scattered(self._grid("scattered", name), *self._arrays[f"scattered/{name}"])
            for name in self._grids.get("scattered", {})
        }

    def _grid(self, part: str, name: str) -> Grid:
        axes = [self._axes[place] for place in self._grids[part][name]]
        whole = np.ones([own.length for own in axes], dtype=bool).reshape(1, -1)
        return Grid.of(axes, self._arrays.get(f"present/{part}/{name}", whole))


def _entry(axis: Coordinate) -> Any:
    return axis.dimension, [_column(own) for own in axis.columns], axis.levels


def _column(labels: NDArray[Any]) -> tuple[list[Any], str]:
    """With its type. Labels that are neither numbers nor NumPy's times become text."""
    if labels.dtype.kind not in "biufmM":
        return texts_of(labels), "O"
    numbers = labels.view(np.int64) if labels.dtype.kind in "mM" else labels
    return numbers.tolist(), labels.dtype.str
