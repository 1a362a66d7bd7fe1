"""One CVXPY model with parameters, and their values for each scenario."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from rph._frontends.base import ArraySource, Source
from rph._frontends.consistency import check_stage_count
from rph._frontends.cvxpy import checks
from rph._frontends.cvxpy.parameters import parameter_tables
from rph._frontends.cvxpy.parametric import Parametric, compile_together
from rph._frontends.cvxpy.reference import ReferenceModel
from rph._frontends.cvxpy.sources import ModelSource, Written
from rph._frontends.cvxpy.tables import Table
from rph._frontends.global_state import LOCK
from rph._frontends.subproblem import Subproblem
from rph._program.dual_rows import Names
from rph._program.family import Family
from rph._program.model_class import ModelClass
from rph._tree.labels import Axis, Order, WrittenAxis, unlabelled
from rph._tree.tree import ScenarioTree
from rph._types import Ints, StopCheck, never


class ParameterSource(ModelSource):
    """Values are copied when it is made, so later changes to the parameters do not reach it."""

    def __init__(
        self,
        tree: ScenarioTree,
        subproblem: Subproblem,
        values: Mapping[Any, Any],
        earlier: ParameterSource | None = None,
    ) -> None:
        """`earlier` has the same model, and gives the other values and its compilation."""
        super().__init__(tree)
        self.model, self.layout = subproblem, subproblem._layout
        check_stage_count(len(subproblem.stages), tree.num_stages)
        self.shared: Shared = earlier.shared if earlier else Shared()
        self.is_reused = False
        """Whether it has its arrays from another source's compilation."""
        orders = earlier._orders if earlier else tree._orders
        first, others = Axis(orders[0]), WrittenAxis(orders[1])
        values = {
            key: unlabelled(own, f"the table of {_name(key)}", first, others)
            for key, own in values.items()
        }
        self._orders: tuple[tuple[Order, ...], ...] = first.orders, others.orders
        with LOCK:
            known: dict[Any, Table] = earlier._given if earlier else {}
            tables = parameter_tables(subproblem, values, len(tree), known)
        self._tables = {key.id: table for key, table in tables.items()}
        # A callback is asked again for other values, unless it was given values of its own.
        self._given: dict[Any, Table] = {
            key: table
            for key, table in tables.items()
            if not isinstance(key, cp.CallbackParam) or key in values or key in known
        }

    def with_values(self, tree: ScenarioTree, values: Mapping[Any, Any]) -> ParameterSource:
        return ParameterSource(tree, self.model, values, self)

    def tables(self) -> list[Table]:
        return list(self._tables.values())

    def maker(self, tree: ScenarioTree) -> Callable[[ScenarioTree], Source] | None:
        def make(other: ScenarioTree) -> Source:
            flat = np.asarray(other.values).reshape(len(other), -1)
            return self.with_values(tree, {key: flat[:, own] for key, own in copies.items()})

        return make if (copies := self._copies_of(np.asarray(tree.values))) else None

    def _copies_of(self, values: NDArray[Any]) -> dict[Any, Ints]:
        """The parameters that are a slice of a tree's values, and of no other one. Each has the
        places of its entries in a scenario's flattened values."""
        flat, copies = values.reshape(len(values), -1), {}
        for parameter, table in self._given.items() if values.dtype.kind in "biuf" else ():
            if table.entries is None and len(table.values) == len(flat):
                starts = np.flatnonzero((flat == table.values[:, :1]).all(axis=0))
                steps = {1, values[0, 0].size if parameter.size > 1 else 1}
                runs = (k + step * np.arange(parameter.size) for k in starts for step in steps)
                inside = (run for run in runs if run[-1] < flat.shape[1])
                found = [run for run in inside if np.array_equal(flat[:, run], table.values)]
                if len(found) == 1:
                    copies[parameter] = found[0].reshape(parameter.shape)
        return copies

    @property
    def dual_names(self) -> Names:
        return self.model._dual_names

    def _dual_places(self, scenarios: Ints) -> Ints:
        return np.tile(list(self.model._dual_places.values()), (len(scenarios), 1))

    def written(self, scenario: int) -> Written:
        return self.model, {key: table.value(scenario) for key, table in self._tables.items()}

    def reference(self, scenario: int) -> ReferenceModel:
        if self._together is None:
            return super().reference(scenario)
        return self._together[0].reference.under(self.written(scenario)[1])

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        with LOCK:
            if not self._done.all() and self._together is not None:
                family = self._together[1]
                checks.check_numbers(family, self.layout)
                # A compilation that has served before needs less checking.
                checked = self._referenced[: 1 if self.is_reused else None]
                self._references = {s: self.reference(s) for s in checked}
                self._keep([family])
            return super().classify(scenarios, stop)

    def portion(self, scenarios: Ints) -> Source:
        self.classify(scenarios, never)
        # Once any scenario is nonconvex, all go to the oracle for such models.
        models = self.as_models(scenarios, never) if self._nonconvex else None
        return models or ArraySource(self.layout, self.families(scenarios))

    @property
    def ordering(self) -> Hashable:
        return super().ordering if self._together is None else self._together[0].ordering

    def __reduce__(self) -> tuple[Any, ...]:
        # It is pickled as arrays, since an unpickled CVXPY model's ids can clash with new ones.
        whole = self.portion(np.arange(len(self._done)))
        if isinstance(whole, ArraySource):
            return partial(ArraySource, named_rows=self.dual_rows), (whole.layout, whole.compiled)
        return type(whole), tuple(vars(whole).values())

    @cached_property
    def _together(self) -> tuple[Parametric, Family] | None:
        compiled, count = self.shared.compiled, len(self._done)
        if compiled and (family := compiled.family(self._tables, count)):
            self.is_reused = True
            return compiled, family
        if found := compile_together(self.model, self._tables, count):
            self.shared.compiled = found[0]
        return found


def _name(key: object) -> str:
    return f"the parameter {key.name()}" if isinstance(key, cp.Parameter) else repr(key)


@dataclass(eq=False)
class Shared:
    """What the sources that differ only in their values have in common."""

    compiled: Parametric | None = None
