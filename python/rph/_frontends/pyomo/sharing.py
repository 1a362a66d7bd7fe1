"""Refusals of Pyomo models that reach across scenarios.

Each scenario gets its own copy of every variable, and only its nodes tie those. A model that counts
on anything else would get the answer to another problem.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from pyomo.core import Block, Constraint
from pyomo.core.expr import identify_variables

from rph._errors import ModelError
from rph._frontends.pyomo.standard_form import StandardForm
from rph._program.indices import as_key

_ACROSS = (
    "a constraint across scenarios is not supported, so give each scenario only its own variables; "
    "to cap a mean, list a budget for each scenario in stage 0, and cap the mean of those"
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
        self._suspects: dict[tuple[str, int], tuple[str, set[Hashable]]] = {}
        """For a component and an axis that may count the scenarios: a constraint that spans that
        axis, and the indices of which some scenario has made its own."""

    def add(
        self, scenario: int, model: Any, form: StandardForm, listed: Sequence[Any], first: int
    ) -> None:
        """So many of the listed variables as `first` belong to stage 0."""
        common = {id(variable) for variable in listed[:first]}
        self._check_borrowed(model, form, common)
        self._check_listed_alike(model, form, listed)
        self._follow_suspects(scenario, form, common)
        self._models.add(model)
        if model.model() is not model:
            self._outer[id(model.model())] = model.model()
        if scenario == self._scenarios - 1:
            self._check_outer_constraints()

    def _check_borrowed(self, model: Any, form: StandardForm, common: set[int]) -> None:
        for variable in form.variables[form.declared :]:
            if variable.fixed or any(block is model for block in _blocks_around(variable)):
                continue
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

    def _follow_suspects(self, scenario: int, form: StandardForm, common: set[int]) -> None:
        """A variable with an entry for each scenario, of which each scenario's model uses another,
        and the rest only in constraints that span them."""
        if (scenario and not self._suspects) or self._scenarios == 1:
            return
        components: dict[int, dict[int, Any]] = {}
        for column, variable in enumerate(form.variables):
            if id(variable) not in common and not variable.fixed:
                components.setdefault(id(variable.parent_component()), {})[column] = variable
        found = {}
        for members in components.values():
            if len(members) < self._scenarios:
                continue
            name = next(iter(members.values())).parent_component().name
            keys = (as_key(variable.index()) for variable in members.values())
            for axis, labels in enumerate(zip(*keys, strict=False)):
                if len(set(labels)) != self._scenarios:
                    continue
                is_followed = (name, axis) in self._suspects or not scenario
                if is_followed and (own := _only_own(form, list(members), labels)):
                    row, taken = self._suspects.get((name, axis), (own[0], set()))
                    if own[1] not in taken:
                        taken.add(own[1])
                        found[name, axis] = row, taken
        self._suspects = found
        for (name, _), (row, taken) in found.items():
            if len(taken) == self._scenarios:
                raise ModelError(f"{row} holds every scenario's entry of {name!r}; {_ACROSS}")

    def _check_outer_constraints(self) -> None:
        pending = list(self._outer.values())
        while pending:
            if (block := pending.pop()) in self._models:
                continue
            pending += block.component_data_objects(Block, active=True, descend_into=False)
            for row in block.component_data_objects(Constraint, active=True, descend_into=False):
                for variable in identify_variables(row.expr, include_fixed=False):
                    is_inside = any(own in self._models for own in _blocks_around(variable))
                    if is_inside or id(variable) in self._borrowed:
                        raise ModelError(
                            f"the constraint {row.name!r} holds {variable.name!r}, but lies "
                            "outside every scenario's model; state it in each of them if it holds "
                            f"only variables of stage 0. Otherwise, {_ACROSS}"
                        )


def _only_own(
    form: StandardForm, columns: list[int], labels: Sequence[Hashable]
) -> tuple[str, Hashable] | None:
    """A constraint that holds all the labels, and the only label that any row holds alone."""
    numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    label_of = np.full(len(form.variables), -1)
    label_of[columns] = [numbers[label] for label in labels]
    squares = [(row, k) for row, own in form.hessians.items() for pair in own for k in pair]
    linear = np.c_[form.rows, form.columns][form.values != 0]
    rows, held = np.r_[linear, np.array(squares, dtype=np.int64).reshape(-1, 2)].T
    rows, held = np.unique(np.c_[rows, label_of[held]][label_of[held] >= 0], axis=0).T
    counts = np.bincount(rows, minlength=len(form.sources))
    spanning, alone = np.flatnonzero(counts[:-1] == len(numbers)), set(held[counts[rows] == 1])
    if len(alone) != 1 or not len(spanning):
        return None
    return form.describe(int(spanning[0])), list(numbers)[alone.pop()]


def _blocks_around(item: Any) -> Iterator[Any]:
    while (item := item.parent_block()) is not None:
        yield item
