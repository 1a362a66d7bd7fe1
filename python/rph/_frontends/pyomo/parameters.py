"""One Pyomo model with mutable parameters, and their values for each scenario."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Any as AnyValue
from pyomo.core import Param, Reals

from rph._errors import ModelError, in_scenario
from rph._frontends.consistency import check_stage_count
from rph._frontends.global_state import LOCK
from rph._frontends.pyomo.listing import Indexed, ListedModel, indexed_of
from rph._frontends.pyomo.order import SetOrder
from rph._frontends.pyomo.sources import PyomoSource
from rph._program.indices import Key, as_key
from rph._program.labelled import Indices
from rph._program.pyomo_models import PyomoModels
from rph._tree.inputs import as_numbers, length_of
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
        self._columns: Columns = dict(earlier._columns) if earlier else {}
        for key, given in values.items():
            parameter, indexed = parameter_of(listed.model, key)
            name = key if isinstance(key, str) else parameter.name
            self._columns |= columns_of(given, indexed, name, scenarios, len(tree), "scenario")
        self._orders: tuple[Order, ...] = scenarios.orders
        with LOCK, restoring([parameter for parameter, _ in self._columns.values()]):
            super().__init__(len(tree), self._assign, self._assign(0))
            self.compiled()

    def with_values(self, tree: ScenarioTree, values: Mapping[Any, Any]) -> MutableSource:
        return MutableSource(tree, self._listed, values, self)

    def _models(self) -> PyomoModels:
        members, columns = [own for own, _ in self._columns.values()], self._columns.values()
        values = np.array([column for _, column in columns], float).reshape(-1, self._scenarios).T
        names = tuple(self._collection.names(members))
        return replace(super()._models(), parameters=names, values=values)

    def _assign(self, scenario: int) -> ListedModel:
        with in_scenario(scenario):
            assign((own, values[scenario].item()) for own, values in self._columns.values())
        return self._listed


def assign(pairs: Iterable[tuple[Any, float]]) -> None:
    for parameter, value in pairs:
        try:
            parameter.set_value(value)
        except ValueError as error:
            raise ModelError(" ".join(str(error).split())) from error


def is_restricted(parameter: Any) -> bool:
    """Whether Pyomo may refuse a number for it. It has no public way to ask for the rule."""
    component = parameter.parent_component()
    is_free = component.domain is Reals or isinstance(component.domain, type(AnyValue))
    return not is_free or getattr(component, "_validate", True) is not None


def parameter_of(model: Any, key: Any) -> tuple[Any, Indexed]:
    """A scalar Param cannot be a dict's key, so a name may stand for it."""
    parameter = model.find_component(key) if isinstance(key, str) else key
    name = key if isinstance(key, str) else getattr(key, "name", key)
    if getattr(parameter, "ctype", None) is not Param or parameter.model() is not model.model():
        raise ModelError(f"{name!r} is not a Param of the model; give one, or its name")
    if not parameter.parent_component().mutable:
        raise ModelError(f"the Param {name!r} is constant; declare it with mutable=True")
    return parameter, indexed_of(parameter, Param, repr(name))


def columns_of(
    given: Any, indexed: Indexed, name: str, axis: Axis, count: int, row: str
) -> Columns:
    """`row` is what the table has `count` of: a scenario, or an outcome."""
    table = _table(given, _indices(indexed), axis, count, f"the table of {name!r}", row)
    if table.shape != (wanted := (count, *indexed.shape)):
        raise ModelError(
            f"the values of {name!r} have shape {table.shape}; they must have {wanted}, with the "
            f"{row}s first"
        )
    pairs = zip(indexed.members, table.reshape(count, -1).T, strict=True)
    return {id(member): (member, column.copy()) for member, column in pairs}


def count_rows(given: Any, indexed: Indexed) -> int:
    """Of a table in any form that `columns_of` takes."""
    labels, is_frame, indices = labels_of(given), is_pandas(given, "DataFrame"), _indices(indexed)
    if not (labels and indexed.shape) or (is_frame and indices.match(given.columns.tolist())):
        return length_of(given)
    first = given.columns if is_frame else next(iter(given.items()))[1]
    if indices.match(labels):
        return length_of(first)
    is_whole_row = len(indexed.shape) == 1 and length_of(first) == indexed.shape[0] > 1
    return len(labels if is_whole_row else {as_key(label)[0] for label in labels})


def _indices(indexed: Indexed) -> Indices:
    keys = list(map(as_key, indexed.keys or [()]))
    return Indices(keys, indexed.shape, SetOrder().is_known(indexed.members))


def _table(
    given: Any, indices: Indices, axis: Axis, scenarios: int, name: str, row: str
) -> NDArray[Any]:
    """With the scenarios first, and then the parameter's axes."""
    if not has_labels(given):
        indices.check_ordered(name)
        return as_numbers(given, name, least=0)
    if not indices.shape:
        table = as_numbers(unlabelled(given, name, axis), name, least=1)
        return table[:, 0] if table.shape[1:] == (1,) else table
    given = axis.ordered(_scenarios_first(given, indices, axis, scenarios, name, row), name)
    if is_pandas(given, "DataFrame"):
        return indices.table(given, name)
    return np.array([indices.values(own, f"{name} in {row} {s}") for s, own in enumerate(given)])


def _scenarios_first(
    given: Any, indices: Indices, axis: Axis, scenarios: int, name: str, row: str
) -> Any:
    """From a table that has the indices first, or the scenarios as the first of several levels."""
    labels, is_frame = labels_of(given), is_pandas(given, "DataFrame")
    if is_frame and len(given) == scenarios and indices.match(given.columns.tolist()):
        return given
    if indices.match(labels):
        numberings = range(scenarios), range(1, scenarios + 1), *axis.orders
        if not any(places_of(own, labels) for own in numberings):
            return given.T if is_frame else _transposed(given, axis, scenarios, name, row)
        if not (is_pandas(given) and is_counting(labels)):
            raise ModelError(
                f"{name} has labels that may be the {row}s or the indices; give a list with an "
                f"entry for each {row}, or a frame with the indices as its columns"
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


def _transposed(
    given: Any, axis: Axis, scenarios: int, name: str, row: str
) -> list[dict[Hashable, Any]]:
    """From each index's values by scenario."""
    columns = {}
    for index, entry in given.items():
        columns[index] = as_numbers(unlabelled(entry, name, axis), f"{name} at {index!r}", least=1)
        if len(columns[index]) != scenarios:
            raise ModelError(
                f"{name} must have {scenarios} values at {index!r}, one for each {row}"
            )
    return [{index: own[s] for index, own in columns.items()} for s in range(scenarios)]


@contextmanager
def restoring(parameters: list[Any]) -> Iterator[None]:
    empty = [own for own in parameters if own.parent_component() is own and not len(own)]
    before = [parameter(exception=False) for parameter in parameters]
    try:
        yield
    finally:
        for parameter, value in zip(parameters, before, strict=True):
            parameter.clear() if value is None else parameter.set_value(value)
        for parameter in empty:
            # Pyomo has no public way to make a scalar one undefined again.
            parameter._data.clear()
