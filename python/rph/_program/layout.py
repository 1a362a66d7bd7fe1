"""The listed variables: their names, shapes and places in a row of `Result.x`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rph._types import Floats, Ints

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """What all scenarios of a problem have in common. Arrays are flattened in C order."""

    stages: tuple[tuple[tuple[str, Shape], ...], ...]
    """For each stage, the name and shape of each variable."""
    maximize: bool = False
    pyomo_names: tuple[str, ...] = field(default=(), compare=False)
    """For a `Subproblem` in Pyomo, the variable that each scalar is in scenario 0."""

    @cached_property
    def widths(self) -> Ints:
        """The number of listed scalars in each stage."""
        sizes = [sum(math.prod(shape) for _, shape in stage) for stage in self.stages]
        return np.array(sizes, dtype=np.int64)

    @property
    def scalar_stages(self) -> Ints:
        """The stage of each listed scalar."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @property
    def size(self) -> int:
        return int(self.widths.sum())

    @property
    def sign(self) -> float:
        """Turns the user's objective into a cost to minimise, and back."""
        return -1.0 if self.maximize else 1.0

    def places_in(self, other: Layout, stage: int) -> Ints:
        """Where a row of the other layout has this stage's scalars. The stage must have the same
        names and shapes there, but their order may differ, and so may that of a Pyomo set."""
        own, theirs = (
            layout.split(np.arange(float(layout.size)), stage) for layout in (self, other)
        )
        places = []
        for name, columns in own.items():
            wanted, given = (p.ravel().astype(int).tolist() for p in (columns, theirs[name]))
            if self.pyomo_names and other.pyomo_names:
                where = {other.pyomo_names[place]: place for place in given}
                if where.keys() == {self.pyomo_names[place] for place in wanted}:
                    given = [where[self.pyomo_names[place]] for place in wanted]
            places += given
        return np.array(places, dtype=np.int64)

    def split(self, row: Floats, stage: int) -> dict[str, Floats]:
        """One stage of a row, by name."""
        start = int(self.widths[:stage].sum())
        named = {}
        for name, shape in self.stages[stage]:
            end = start + math.prod(shape)
            named[name] = row[start:end].reshape(shape).copy()
            start = end
        return named


def index_text(index: tuple[int, ...]) -> str:
    return f"[{','.join(map(str, index))}]" if index else ""


def element_names(named: Iterable[tuple[str, Shape]]) -> list[str]:
    """Such as `order` and `level[2,0]`, in C order."""
    return [name + index_text(index) for name, shape in named for index in np.ndindex(shape)]
