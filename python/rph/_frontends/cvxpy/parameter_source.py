"""One CVXPY model with parameters, and their values for each scenario."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rph._errors import ModelError
from rph._frontends.cvxpy import checks
from rph._frontends.cvxpy.conic import Columns
from rph._frontends.cvxpy.parameters import parameter_tables
from rph._frontends.cvxpy.parametric import compile_together
from rph._frontends.cvxpy.reference import ReferenceModel
from rph._frontends.cvxpy.sources import LOCK, ModelSource, Written
from rph._frontends.subproblem import Subproblem
from rph._program.family import Family
from rph._program.layout import Layout
from rph._program.source import ArraySource, ModelClass, Source
from rph._tree.tree import ScenarioTree
from rph._types import Ints, StopCheck, never


class ParameterSource(ModelSource):
    """Values are copied when it is made, so later changes to the parameters do not reach it."""

    def __init__(
        self, tree: ScenarioTree, subproblem: Subproblem, values: Mapping[Any, Any]
    ) -> None:
        super().__init__(len(tree))
        if not isinstance(subproblem, Subproblem):
            raise ModelError(
                f"the second argument must be an rph.Subproblem, not {type(subproblem).__name__}; "
                "wrap the model as rph.Subproblem(model, stages)"
            )
        if not isinstance(values, Mapping):
            raise ModelError("the values must be a dict from cp.Parameter to one value a scenario")
        self.model, self._layout = subproblem, subproblem._layout
        checks.check_stage_count(self._layout, tree.num_stages)
        with LOCK:
            self.tables = parameter_tables(subproblem, values, len(tree))

    @property
    def layout(self) -> Layout:
        return self._layout

    def written(self, scenario: int) -> Written:
        return self.model, {key: table.value(scenario) for key, table in self.tables.items()}

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        with LOCK:
            if not self._done.all() and self._together is not None:
                family, columns = self._together
                checks.check_numbers(family, self.layout)
                self.references = {
                    s: ReferenceModel(*self.written(s), columns) for s in self._referenced
                }
                self._keep([family])
            return super().classify(scenarios, stop)

    def portion(self, scenarios: Ints) -> Source:
        self.classify(scenarios, never)
        # Once any scenario is nonconvex, all go to the oracle for such models.
        models = self.pickled(scenarios, never) if self._nonconvex else None
        return models or ArraySource(self.layout, self.families(scenarios))

    def __reduce__(self) -> tuple[Any, ...]:
        # It is pickled as arrays, since an unpickled CVXPY model's ids can clash with new ones.
        whole = self.portion(np.arange(len(self._done)))
        return type(whole), tuple(vars(whole).values())

    @cached_property
    def _together(self) -> tuple[Family, dict[int, Columns]] | None:
        return compile_together(self.model, self.tables, len(self._done))
