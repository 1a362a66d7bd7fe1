"""The source of Pyomo models that come as `Subproblem`s."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rph._errors import in_scenario
from rph._frontends.consistency import check_alike
from rph._frontends.global_state import LOCK
from rph._frontends.pyomo.collection import Collection, as_source
from rph._frontends.pyomo.listing import Group, ListedModel
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family, is_own
from rph._program.layout import Layout
from rph._program.source import ArraySource, ModelClass
from rph._types import Ints, StopCheck, never


class PyomoSource:
    """It compiles all scenarios before it gives any, since they are aligned by their names. It
    keeps no model, and a cluster's workers get arrays."""

    def __init__(
        self, scenarios: int, build: Callable[[int], ListedModel], first: ListedModel
    ) -> None:
        self._scenarios, self._build, self._collection = scenarios, build, Collection(scenarios)
        self._arrays: ArraySource | None = None
        self._first = [{n: g._replace(members=[]) for n, g in s.items()} for s in first.stages]
        with in_scenario(0):
            family = self._collection.compile(first.model, _members(first.stages))
        self._collection.add(family)
        self.layout = self._layout_of(first.stages)
        self._aliases = self._names_of(first.duals)
        self.listed_names = [self._names_of(stage) for stage in first.stages]
        """In scenario 0, Pyomo's names of the variables under each listed name."""
        rows = [(name, ()) for name in family.structure.row_names if is_own(name)]
        self._first_names: Names = (*((n, a.shape) for n, a in self._aliases.items()), *rows)

    @property
    def dual_names(self) -> Names:
        """Until all scenarios are compiled, those of the first."""
        return self._arrays.dual_names if self._arrays else self._first_names

    @property
    def dual_rows(self) -> DualRows | None:
        return self._whole.dual_rows

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        with LOCK:
            while self._arrays is None:
                if (scenario := self._collection.count) == self._scenarios:
                    families = self._collection.families()
                    self._arrays = as_source(self.layout, families, self._aliases)
                    self._collection = Collection(0)
                elif stop():
                    return None
                else:
                    self._add(scenario, self._build(scenario))
            return self._arrays.classify(scenarios, stop)

    def families(self, scenarios: Ints) -> list[Family]:
        return self._whole.families(scenarios)

    def portion(self, scenarios: Ints) -> ArraySource:
        return self._whole.portion(scenarios)

    def __reduce__(self) -> tuple[Any, ...]:
        # As arrays, which load without Pyomo.
        return partial(ArraySource, dual_rows=self.dual_rows), (self.layout, self._whole.compiled)

    @property
    def _whole(self) -> ArraySource:
        if self._arrays is None:
            self.classify(np.zeros(0, dtype=np.int64), never)
        assert self._arrays is not None
        return self._arrays

    def _add(self, scenario: int, built: ListedModel) -> None:
        with in_scenario(scenario):
            stages = [
                {
                    name: own.like(first[name].keys, first[name].shape, name)
                    if name in first
                    else own
                    for name, own in stage.items()
                }
                for stage, first in zip(built.stages, self._first, strict=True)
            ]
            check_alike(self._layout_of(stages), self.layout)
            pairs = zip(stages, self._first, strict=True)
            listed = _members([{name: own[name] for name in first} for own, first in pairs])
            self._collection.add(self._collection.compile(built.model, listed))

    def _names_of(self, groups: dict[str, Group]) -> dict[str, NDArray[Any]]:
        names = self._collection.names
        return {name: np.reshape(names(own.members), own.shape) for name, own in groups.items()}

    def _layout_of(self, stages: list[dict[str, Group]]) -> Layout:
        shapes = tuple(tuple((name, own.shape) for name, own in s.items()) for s in stages)
        return Layout(shapes, self._collection.maximize)


def _members(stages: list[dict[str, Group]]) -> list[Any]:
    return [member for stage in stages for group in stage.values() for member in group.members]
