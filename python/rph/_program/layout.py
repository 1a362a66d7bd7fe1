"""The listed variables: their names, shapes and places in a row of `Result.x`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._program.across import Across
from rph._program.coordinates import Grid, Scattered
from rph._program.cuts import Cuts
from rph._program.indices import indices_of, is_number, split_name
from rph._program.pyomo_models import PyomoModels
from rph._types import Bools, Floats, Ints

Shape = tuple[int, ...]

COUPLED = "<coupled>"
"""The listed variable of the last stage whose means the coupling rows limit."""


class Origin(NamedTuple):
    """Of a problem from linopy or PyPSA."""

    dimension: str
    """The scenarios'."""
    digest: str
    """Of the model's names, coordinates and numbers."""
    pypsa_options: dict[str, Any] | None = None
    """What it takes to build a network's model again, as far as JSON can hold that."""
    risk_preference: list[float] | None = None
    """The network's alpha and omega."""


@dataclass(frozen=True)
class Layout:
    """What all scenarios of a problem have in common. Arrays are flattened in C order."""

    stages: tuple[tuple[tuple[str, Shape], ...], ...]
    """For each stage, the name and shape of each variable."""
    maximize: bool = False
    pyomo_names: tuple[str, ...] = field(default=(), compare=False)
    """For a `Subproblem` in Pyomo, the variable that each scalar is in scenario 0."""
    pyomo_order: tuple[str, ...] | None = field(default=None, compare=False)
    """For a Pyomo model, the scalars that go by their own names, in the order of their sets."""
    across: tuple[Across, ...] = ()
    """The constraints across scenarios, whose columns are `Structure.excess`."""
    coupling: tuple[tuple[float, float], ...] = ()
    """In the form that solvers get in their place: the limits of each coupled scalar's mean."""
    cuts: tuple[tuple[int, Cuts], ...] = field(default=(), compare=False)
    """There also: those of chance constraints, each after its place among the coupled scalars."""
    origin: Origin | None = field(default=None, compare=False)
    strays: tuple[tuple[str, Scattered], ...] = field(default=(), compare=False, repr=False)
    pyomo_models: PyomoModels | None = field(default=None, compare=False, repr=False)
    """For `write_to`, once all scenarios of a Pyomo model are compiled."""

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

    @cached_property
    def coupled(self) -> Ints:
        """The places of the coupled scalars."""
        return self.places(len(self.stages) - 1)[COUPLED] if self.coupling else self.widths[:0]

    @property
    def equations(self) -> Bools:
        """For each coupling row, whether its mean has a lower limit too."""
        return np.isfinite([lower for lower, _ in self.coupling])

    @property
    def sign(self) -> float:
        """Turns the user's objective into a cost to minimise, and back."""
        return -1.0 if self.maximize else 1.0

    def places_in(self, other: Layout, stage: int) -> Ints:
        """Where a row of the other layout has this stage's scalars. The stage must have the same
        names and shapes there, but their order may differ, and so may that of their labels."""
        own, theirs = self.places(stage), other.places(stage)
        parts = [self.matched(name, own[name], other, theirs[name]).ravel() for name in own]
        return np.concatenate([np.zeros(0, dtype=np.int64), *parts])

    def places(self, stage: int) -> dict[str, Ints]:
        """Where a row has each of the stage's variables."""
        named = self.split(np.arange(float(self.size)), stage)
        return {name: places.astype(np.int64) for name, places in named.items()}

    @cached_property
    def grids(self) -> dict[str, Grid]:
        """Of the variables that have coordinates."""
        return {name: own for stage in self.stages for name, own in stage if isinstance(own, Grid)}

    @cached_property
    def scattered(self) -> dict[str, Scattered]:
        """The `strays` by name. A field needs a plain default, which older pickles fall back on."""
        return dict(self.strays)

    def matched(self, name: str, wanted: Ints, other: Layout, given: Ints) -> Ints:
        """One variable's places in the other layout, in the order of its indices in this one."""
        if name in self.grids and name in other.grids:
            grid = self.grids[name]
            found = other.grids[name].places_of(grid.axes, may_shift=True)
            if found is None or (found[grid.kept] < 0).any():
                raise ModelError(
                    f"{name!r} has other coordinates or another mask in the other problem; give "
                    "both problems the same ones"
                )
            return given.ravel()[found[grid.kept]].reshape(grid)
        if not (self.pyomo_names and other.pyomo_names and wanted.size == given.size > 1):
            return given
        own = [self.pyomo_names[place] for place in wanted.ravel()]
        theirs = [other.pyomo_names[place] for place in given.ravel()]
        keys, others = indices_of(own, varying=True), indices_of(theirs, varying=True)
        pairs: list[tuple[Sequence[Hashable], ...]] = [(own, theirs), (keys, others)]
        for labels, their_labels in pairs:
            where = dict(zip(their_labels, given.ravel().tolist(), strict=True))
            if len(where) == given.size and where.keys() == set(labels):
                return np.array([where[label] for label in labels]).reshape(wanted.shape)
        # Steps of time may be numbered on from another start.
        texts = ([[p for p in key if not is_number(p)] for key in side] for side in (keys, others))
        if next(texts) != next(texts):
            odd = next((name for name in own if name not in theirs), own[0])
            raise ModelError(
                f"{odd!r} has no counterpart in the other problem, whose variable has other "
                "indices; give both problems the same sets"
            )
        return given

    def shown_order(self, stage: int) -> list[int]:
        """The places of the stage's variables, with each Pyomo component's scalars in the order of
        its sets."""
        names = [name for name, _ in self.stages[stage]]
        if not self._ranks:
            return list(range(len(names)))
        stems = [split_name(name)[0] if name in self._ranks else name for name in names]
        queues = defaultdict(list)
        for place in sorted(range(len(names)), key=lambda k: -self._ranks.get(names[k], 0)):
            queues[stems[place]].append(place)
        return [queues[stem].pop() for stem in stems]

    def shown_scalars(self, stage: int) -> Ints:
        """The same for the places of the stage's scalars."""
        ends = np.cumsum([0, *(math.prod(shape) for _, shape in self.stages[stage])]).tolist()
        places = [k for own in self.shown_order(stage) for k in range(ends[own], ends[own + 1])]
        return np.array(places, dtype=np.int64)

    @cached_property
    def _ranks(self) -> dict[str, int]:
        return {name: rank for rank, name in enumerate(self.pyomo_order or ())}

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


def index_texts(shape: Shape) -> Iterable[str]:
    return shape.index_texts() if isinstance(shape, Grid) else map(index_text, np.ndindex(shape))


def element_names(named: Iterable[tuple[str, Shape]]) -> list[str]:
    """Such as `order` and `level[2,0]`, in C order."""
    return [name + index for name, shape in named for index in index_texts(shape)]
