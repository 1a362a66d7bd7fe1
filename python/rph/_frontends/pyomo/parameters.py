"""One Pyomo model with mutable parameters, and their values for each scenario."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Param

from rph._errors import ModelError, in_scenario
from rph._frontends.consistency import check_stage_count
from rph._frontends.global_state import LOCK
from rph._frontends.pyomo.listing import ListedModel, indexed_of
from rph._frontends.pyomo.order import SetOrder
from rph._frontends.pyomo.sources import PyomoSource
from rph._program.indices import Key, as_key
from rph._program.labelled import Indices
from rph._tree.inputs import as_numbers
from rph._tree.labels import (
    Axis,
    Order,
    has_labels,
    is_counting,
    is_pandas,
    labels_of,
    places_of,
    unlabelled,
)
from rph._tree.tree import ScenarioTree
from rph._types import Floats

Columns = dict[int, tuple[Any, Floats]]
"""By id, a scalar parameter and its value in each scenario."""


class MutableSource(PyomoSource):
    """It compiles when it is made, so later changes to the model do not reach it."""

    def __init__(
        self,
        tree: ScenarioTree,
        listed: ListedModel,
        values: Mapping[Any, Any],
        earlier: MutableSource | None = None,
    ) -> None:
        check_stage_count(len(listed.stages), tree.num_stages)
        self._listed = listed
        scenarios = Axis(earlier._orders if earlier else tree._orders[0])
        columns = _columns_of(listed.model, values, scenarios, len(tree))
        self._columns: Columns = (earlier._columns if earlier else {}) | columns
        self._orders: tuple[Order, ...] = scenarios.orders
        with LOCK, _restoring([parameter for parameter, _ in self._columns.values()]):
            super().__init__(len(tree), self._assign, self._assign(0))
            self.compiled()

    def with_values(self, tree: ScenarioTree, values: Mapping[Any, Any]) -> MutableSource:
        return MutableSource(tree, self._listed, values, self)

    def _assign(self, scenario: int) -> ListedModel:
        with in_scenario(scenario):
            for parameter, values in self._columns.values():
                try:
                    parameter.set_value(values[scenario].item())
                except ValueError as error:
                    raise ModelError(" ".join(str(error).split())) from error
        return self._listed


def _columns_of(model: Any, values: Mapping[Any, Any], axis: Axis, scenarios: int) -> Columns:
    columns: Columns = {}
    for key, given in values.items():
        # A scalar Param cannot be a dict's key, so a name may stand for it.
        parameter = model.find_component(key) if isinstance(key, str) else key
        name = key if isinstance(key, str) else getattr(key, "name", key)
        if getattr(parameter, "ctype", None) is not Param or parameter.model() is not model.model():
            raise ModelError(f"{name!r} is not a Param of the model; give one, or its name")
        if not parameter.parent_component().mutable:
            raise ModelError(f"the Param {name!r} is constant; declare it with mutable=True")
        indexed = indexed_of(parameter, Param, repr(name))
        indices = Indices(list(map(as_key, indexed.keys or [()])), indexed.shape)
        indices = indices._replace(is_ordered=SetOrder().is_known(indexed.members))
        table = _table(given, indices, axis, scenarios, f"the table of {name!r}")
        if table.shape != (wanted := (scenarios, *indexed.shape)):
            raise ModelError(
                f"the values of {name!r} have shape {table.shape}; they must have {wanted}, with "
                "the scenarios first"
            )
        for member, column in zip(indexed.members, table.reshape(scenarios, -1).T, strict=True):
            columns[id(member)] = member, column.copy()
    return columns


def _table(given: Any, indices: Indices, axis: Axis, scenarios: int, name: str) -> NDArray[Any]:
    """With the scenarios first, and then the parameter's axes."""
    if not has_labels(given):
        indices.check_ordered(name)
        return as_numbers(given, name, least=0)
    if not indices.shape:
        table = as_numbers(unlabelled(given, name, axis), name, least=1)
        return table[:, 0] if table.shape[1:] == (1,) else table
    given = axis.ordered(_scenarios_first(given, indices, axis, scenarios, name), name)
    if is_pandas(given, "DataFrame"):
        return indices.table(given, name)
    return np.array([indices.values(own, f"{name} in scenario {s}") for s, own in enumerate(given)])


def _scenarios_first(given: Any, indices: Indices, axis: Axis, scenarios: int, name: str) -> Any:
    """From a table that has the indices first, or the scenarios as the first of several levels."""
    labels, is_frame = labels_of(given), is_pandas(given, "DataFrame")
    if is_frame and len(given) == scenarios and indices.match(given.columns.tolist()):
        return given
    if indices.match(labels):
        numberings = range(scenarios), range(1, scenarios + 1), *axis.orders
        if not any(places_of(own, labels) for own in numberings):
            return given.T if is_frame else _transposed(given, axis, scenarios, name)
        if not (is_pandas(given) and is_counting(labels)):
            raise ModelError(
                f"{name} has labels that may be the scenarios or the indices; give a list with an "
                "entry for each scenario, or a frame with the indices as its columns"
            )
    if len(labels) == scenarios or not labels or not all(isinstance(k, tuple) for k in labels):
        return given
    rows = given.iterrows() if is_frame else given.items()
    nested: dict[Hashable, dict[Key, Any]] = defaultdict(dict)
    for (scenario, *index), entry in rows:
        if tuple(index) in nested[scenario]:
            raise ModelError(f"{name} has the label {(scenario, *index)} twice; give it once")
        is_column = is_frame and len(entry) == 1 and len(index) == len(indices.keys[0])
        nested[scenario][tuple(index)] = entry.iloc[0] if is_column else entry
    entries = list(nested.values())
    return [entries[k] for k in axis.places(tuple(nested), name, is_dict=not is_pandas(given))]


def _transposed(given: Any, axis: Axis, scenarios: int, name: str) -> list[dict[Hashable, Any]]:
    """From each index's values by scenario."""
    columns = {}
    for index, entry in given.items():
        columns[index] = as_numbers(unlabelled(entry, name, axis), f"{name} at {index!r}", least=1)
        if len(columns[index]) != scenarios:
            raise ModelError(f"{name} must have {scenarios} values at {index!r}, one a scenario")
    return [{index: own[s] for index, own in columns.items()} for s in range(scenarios)]


@contextmanager
def _restoring(parameters: list[Any]) -> Iterator[None]:
    before = [parameter(exception=False) for parameter in parameters]
    try:
        yield
    finally:
        for parameter, value in zip(parameters, before, strict=True):
            parameter.clear() if value is None else parameter.set_value(value)
