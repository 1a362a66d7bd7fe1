"""Refusals of Pyomo models that reach across scenarios.

Each scenario gets its own copy of every variable, and only its nodes tie those. A model that counts
on anything else would get the answer to another problem.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from pyomo.core import Block, Constraint, SOSConstraint
from pyomo.core.expr import identify_variables

from rph._errors import ModelError
from rph._frontends.pyomo.standard_form import StandardForm
from rph._frontends.ties import Graph, Indexed, Suspects
from rph._program.family import Family
from rph._program.indices import as_key

_SAMPLE = 5
"""So many scenarios are searched for a variable with an entry for each scenario."""

_ACROSS = (
    "give each scenario only its own variables, and state a constraint across scenarios with "
    "rph.Expectation or rph.Chance in the across= of rph.Subproblem"
)


class Sharing:
    """It sees the scenarios in order."""

    def __init__(self, scenarios: int) -> None:
        self._scenarios = scenarios
        self._models: WeakSet[Any] = WeakSet()
        self._listed: WeakKeyDictionary[Any, list[int]] = WeakKeyDictionary()
        """For each model, the ids of the variables that it first listed."""
        self._outer: dict[int, Any] = {}
        """The models around a scenario's, and those from which one borrows a variable."""
        self._borrowed: dict[int, Any] = {}
        self._suspects = Suspects()

    def add(
        self, family: Family, model: Any, form: StandardForm, listed: Sequence[Any], first: int
    ) -> None:
        """So many of the listed variables as `first` belong to stage 0."""
        scenario = int(family.scenarios[0])
        common = {id(variable) for variable in listed[:first]}
        self._check_borrowed(model, form, common)
        self._check_listed_alike(model, form, listed)
        if scenario < _SAMPLE and self._scenarios > 1 and not self._suspects.are_cleared:
            columns = np.array([*map(form.column, listed[:first])], dtype=np.int64)
            self._suspects.add(Graph(family, columns), _indexed(form, common, self._scenarios))
            if scenario == min(_SAMPLE, self._scenarios) - 1:
                self._suspects.check()
        self._models.add(model)
        if model.model() is not model:
            self._outer[id(model.model())] = model.model()
        if scenario == self._scenarios - 1:
            self._check_outer_constraints()

    def _check_borrowed(self, model: Any, form: StandardForm, common: set[int]) -> None:
        for variable in borrowed(model, form):
            if id(variable) not in common:
                raise ModelError(
                    f"the variable {variable.name!r} belongs to another model, and is not listed "
                    f"in stage 0; {_ACROSS}"
                )
            self._borrowed[id(variable)] = variable
            if (owner := variable.model()) is not None:
                self._outer[id(owner)] = owner

    def _check_listed_alike(self, model: Any, form: StandardForm, listed: Sequence[Any]) -> None:
        """A model that comes again must not use what it listed as another scenario's variable."""
        ids = list(map(id, listed))
        if (earlier := self._listed.setdefault(model, ids)) == ids:
            return
        others = set(earlier) - set(ids)
        for column, variable in enumerate(form.variables):
            if id(variable) in others and form.uses(column):
                raise ModelError(
                    f"the model uses {variable.name!r}, which it listed only for an earlier "
                    f"scenario; {_ACROSS}"
                )

    def _check_outer_constraints(self) -> None:
        pending = list(self._outer.values())
        while pending:
            if (block := pending.pop()) in self._models:
                continue
            pending += block.component_data_objects(Block, active=True, descend_into=False)
            kinds = Constraint, SOSConstraint
            for row in block.component_data_objects(kinds, active=True, descend_into=False):
                for variable in _free_variables(row):
                    is_inside = any(own in self._models for own in _blocks_around(variable))
                    if is_inside or id(variable) in self._borrowed:
                        raise ModelError(
                            f"the constraint {row.name!r} holds {variable.name!r}, but lies "
                            "outside every scenario's model; state it in each of them if it holds "
                            f"only variables of stage 0. Otherwise, {_ACROSS}"
                        )


def _free_variables(row: Any) -> Iterable[Any]:
    is_set = row.ctype is SOSConstraint
    variables = row.get_variables() if is_set else identify_variables(row.expr)
    return (variable for variable in variables if not variable.fixed)


def borrowed(model: Any, form: StandardForm) -> Iterator[Any]:
    """The free variables from outside the model."""
    for variable in form.variables[form.declared :]:
        if not variable.fixed and all(block is not model for block in _blocks_around(variable)):
            yield variable


def _indexed(form: StandardForm, common: set[int], scenarios: int) -> dict[Hashable, Indexed]:
    """The variables after stage 0 that may have an entry for each scenario, by name and axis."""
    components: dict[int, dict[int, Any]] = {}
    for column, variable in enumerate(form.variables):
        if id(variable) not in common and not variable.fixed:
            components.setdefault(id(variable.parent_component()), {})[column] = variable
    found: dict[Hashable, Indexed] = {}
    for members in (own for own in components.values() if len(own) >= scenarios):
        name = next(iter(members.values())).parent_component().name
        keys = (as_key(variable.index()) for variable in members.values())
        for axis, labels in enumerate(zip(*keys, strict=False)):
            if len(distinct := set(labels)) == scenarios:
                places = {label: k for k, label in enumerate(sorted(distinct, key=repr))}
                indices = np.array([places[label] for label in labels])
                found[name, axis] = Indexed(repr(name), np.array(list(members)), indices)
    return found


def _blocks_around(item: Any) -> Iterator[Any]:
    while (item := item.parent_block()) is not None:
        yield item
