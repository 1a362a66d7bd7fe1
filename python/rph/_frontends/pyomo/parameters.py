"""One Pyomo model with mutable parameters, and their values for each scenario."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyomo.core import Param

from rph._errors import ModelError, in_scenario
from rph._frontends.consistency import check_stage_count
from rph._frontends.global_state import LOCK
from rph._frontends.pyomo.listing import ListedModel, group_of
from rph._frontends.pyomo.sources import PyomoSource
from rph._tree.inputs import as_numbers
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
        earlier: Columns | None = None,
    ) -> None:
        check_stage_count(len(listed.stages), tree.num_stages)
        self._listed = listed
        self._columns = (earlier or {}) | _columns_of(listed.model, values, len(tree))
        with LOCK, _restoring([parameter for parameter, _ in self._columns.values()]):
            super().__init__(len(tree), self._assign, self._assign(0))
            self.compiled()

    def with_values(self, tree: ScenarioTree, values: Mapping[Any, Any]) -> MutableSource:
        return MutableSource(tree, self._listed, values, self._columns)

    def _assign(self, scenario: int) -> ListedModel:
        with in_scenario(scenario):
            for parameter, values in self._columns.values():
                try:
                    parameter.set_value(values[scenario].item())
                except ValueError as error:
                    raise ModelError(" ".join(str(error).split())) from error
        return self._listed


def _columns_of(model: Any, values: Mapping[Any, Any], scenarios: int) -> Columns:
    columns: Columns = {}
    for key, given in values.items():
        # A scalar Param cannot be a dict's key, so a name may stand for it.
        parameter = model.find_component(key) if isinstance(key, str) else key
        name = key if isinstance(key, str) else getattr(key, "name", key)
        if getattr(parameter, "ctype", None) is not Param or parameter.model() is not model.model():
            raise ModelError(f"{name!r} is not a Param of the model; give one, or its name")
        if not parameter.parent_component().mutable:
            raise ModelError(f"the Param {name!r} is constant; declare it with mutable=True")
        group, table = group_of(parameter, Param, repr(name)), as_numbers(given, repr(name), 0)
        if table.shape != (wanted := (scenarios, *group.shape)):
            raise ModelError(
                f"the values of {name!r} have shape {table.shape}; they must have {wanted}, with "
                "the scenarios first"
            )
        for member, column in zip(group.members, table.reshape(scenarios, -1).T, strict=True):
            columns[id(member)] = member, column.copy()
    return columns


@contextmanager
def _restoring(parameters: list[Any]) -> Iterator[None]:
    before = [parameter(exception=False) for parameter in parameters]
    try:
        yield
    finally:
        for parameter, value in zip(parameters, before, strict=True):
            parameter.clear() if value is None else parameter.set_value(value)
