"""The source of Pyomo models that come as `Subproblem`s."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rph._errors import ModelError, in_scenario
from rph._frontends.base import ArraySource, Source
from rph._frontends.consistency import check_alike, check_same_duals
from rph._frontends.global_state import LOCK
from rph._frontends.pyomo.across import Stated, excess_rows
from rph._frontends.pyomo.collection import Collection, as_source, prices_of
from rph._frontends.pyomo.listing import Indexed, ListedModel, members_of
from rph._frontends.pyomo.scenario import Compiler
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family
from rph._program.layout import Layout
from rph._program.model_class import ModelClass
from rph._program.pyomo_models import PyomoModels
from rph._types import Ints, StopCheck, never

Named = dict[str, Indexed]


class PyomoSource(Source):
    """It compiles all scenarios before it gives any, since they are aligned by their names. It
    keeps no model, and a cluster's workers get arrays."""

    language = "pyomo"

    def __init__(
        self, scenarios: int, build: Callable[[int], ListedModel], first: ListedModel
    ) -> None:
        self._scenarios, self._build, self._collection = scenarios, build, Collection(scenarios)
        self._arrays: ArraySource | None = None
        # Only the indices and shapes, so that the model itself can be freed.
        *self._first, self._first_duals = (
            {name: own._replace(members=[]) for name, own in named.items()}
            for named in (*first.stages, first.duals)
        )
        self._first_across = {key: own._replace(members=[]) for key, own in first.across.items()}
        self._aliased: list[tuple[str, ...]] = []
        with in_scenario(0):
            compiled = self._keep(first.model, first.stages, first.duals, first.across)
        collection, stages = self._collection, tuple(map(_shapes, first.stages))
        names = tuple(collection.names(members_of(first.stages)))
        own = set(names).intersection(name for stage in first.stages for name in stage)
        order = tuple(collection.order.sorted(name for name in names if name in own))
        self.layout = Layout(stages, collection.maximize, names, order, tuple(first.across))
        rows = [(name, ()) for name in collection.order.within_components(compiled.row_names)]
        self._first_names: Names = (*_shapes(first.duals), *prices_of(self.layout), *rows)

    @property
    def dual_names(self) -> Names:
        """Until all scenarios are compiled, those of the first."""
        return self._arrays.dual_names if self._arrays else self._first_names

    @property
    def dual_rows(self) -> DualRows | None:
        return self.compiled().dual_rows

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        with LOCK:
            while self._arrays is None:
                if (scenario := self._collection.count) == self._scenarios:
                    families, aliases = self._collection.families(), _shapes(self._first_duals)
                    self._arrays = as_source(
                        replace(self.layout, pyomo_models=self._models()),
                        families,
                        self._collection.order,
                        aliases,
                        self._aliased,
                    )
                    self.layout = self._arrays.layout
                    self._collection, self._aliased = Collection(0), []
                elif stop():
                    return None
                else:
                    self._add(scenario, self._build(scenario))
            return self._arrays.classify(scenarios, stop)

    def families(self, scenarios: Ints) -> list[Family]:
        return self.compiled().families(scenarios)

    def portion(self, scenarios: Ints) -> ArraySource:
        return self.compiled().portion(scenarios)

    def __reduce__(self) -> tuple[Any, ...]:
        # As arrays, which load without Pyomo.
        return partial(ArraySource, named_rows=self.dual_rows), (
            self.layout,
            self.compiled().compiled,
        )

    def compiled(self) -> ArraySource:
        if self._arrays is None:
            self.classify(np.zeros(0, dtype=np.int64), never)
        assert self._arrays is not None
        return self._arrays

    def _models(self) -> PyomoModels:
        recording = self._collection.recording
        return recording.models(recording.listed, self._aliased)

    def _add(self, scenario: int, built: ListedModel) -> None:
        with in_scenario(scenario):
            stages = list(map(_like, built.stages, self._first))
            duals = _like(built.duals, self._first_duals)
            check_alike(Layout(tuple(map(_shapes, stages)), self.layout.maximize), self.layout)
            check_same_duals(_shapes(duals), _shapes(self._first_duals))
            self._check_lists(stages)
            across = {
                key: built.across[key].like(own.keys, own.shape, key.name)
                for key, own in self._first_across.items()
            }
            self._keep(built.model, stages, duals, across)

    def _check_lists(self, stages: list[Named]) -> None:
        """A Python list is tied by position, which contradicts its members' names if they are those
        of scenario 0 in another order."""
        start = 0
        for name, indexed in (pair for stage in stages for pair in stage.items()):
            first = self.layout.pyomo_names[start : (start := start + len(indexed.members))]
            own = tuple(self._collection.names(indexed.members)) if len(first) > 1 else first
            if own != first and sorted(own) == sorted(first):
                raise ModelError(
                    f"{name!r} lists the variables of scenario 0 in another order; use one order, "
                    "or give the indexed Var or a slice, which is matched by its indices"
                )

    def _keep(self, model: Any, stages: list[Named], duals: Named, across: Stated) -> Compiler:
        self._aliased[self._collection.count :] = [
            tuple(self._collection.names(members_of([duals])))
        ]
        listed, first = members_of(stages), len(members_of(stages[:1]))
        return self._collection.add(model, listed, first, excesses=excess_rows(across))


def _like(named: Named, first: Named) -> Named:
    """With the names and the indices in scenario 0's order."""
    known = {n: named[n].like(own.keys, own.shape, n) for n, own in first.items() if n in named}
    return known | {name: own for name, own in named.items() if name not in first}


def _shapes(named: Named) -> Names:
    return tuple((name, own.shape) for name, own in named.items())
