"""The two ways to give CVXPY models: a function of the scenario, or one model with parameters."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from rph._arrays import Ints
from rph._compile import checks
from rph._compile.errors import NotConic
from rph._compile.frozen import Frozen, FrozenSource, reserve_ids
from rph._compile.general import general_form
from rph._compile.linear import linear_form
from rph._compile.parameters import (
    checked_table,
    dense_value,
    lent,
    listed_variables,
    parameters_of,
    with_constants,
)
from rph._compile.template import Template, make_template
from rph._errors import ModelError
from rph._model.layout import Layout
from rph._model.program import Family
from rph._model.regroup import merge
from rph._model.source import ArraySource, Source
from rph._model.subproblem import Subproblem
from rph._model.tree import Scenario, ScenarioTree

LOCK = threading.RLock()
"""CVXPY numbers its objects from a global counter that has no lock."""

_BATCH = 256
"""Scenarios held with all their numbers before only the differences are kept."""


class ModelSource(ABC):
    """Compiles scenarios one by one, each once."""

    def __init__(self, scenarios: int) -> None:
        self._compiled: list[Family] = []
        self._done = np.zeros(scenarios, dtype=bool)
        self._frozen: dict[int, Frozen] = {}
        self._refusal = ""

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def subproblem(self, scenario: int) -> Subproblem:
        """The scenario's model, free of parameters, with its names in the layout's order."""

    def families(self, scenarios: Ints) -> list[Family]:
        self.prepare(scenarios, lambda: False)
        return ArraySource(self.layout, self._compiled).families(scenarios)

    def prepare(self, scenarios: Ints, stop: Callable[[], bool]) -> bool:
        with LOCK:
            missing = scenarios[~self._done[scenarios]].tolist()
            batches: list[Family] = []
            fresh: list[Family] = []
            try:
                for scenario in missing:
                    if stop():
                        return False
                    fresh.append(self._compile(scenario))
                    if len(fresh) == _BATCH:
                        batches, fresh = batches + merge(fresh), []
            finally:
                if batches or fresh:
                    self._keep(merge(self._compiled + batches + fresh))
        return True

    def frozen(self, scenarios: Ints, stop: Callable[[], bool]) -> FrozenSource | None:
        """The models themselves, once one has proved nonconvex. None if `stop()` comes first."""
        with LOCK:
            for scenario in scenarios.tolist():
                if scenario not in self._frozen:
                    if stop():
                        return None
                    subproblem = self.subproblem(scenario)
                    with in_scenario(scenario):
                        checks.check_constants(subproblem.model)
                        self._frozen[scenario] = Frozen.of(subproblem)
            return FrozenSource(self.layout, self._frozen, self._refusal).portion(scenarios)

    def _keep(self, families: list[Family]) -> None:
        done = np.zeros_like(self._done)
        for family in families:
            done[family.scenarios] = True
        self._compiled, self._done = families, done

    def _compile(self, scenario: int) -> Family:
        kept = self._frozen.get(scenario)
        subproblem = kept.thaw() if kept else self.subproblem(scenario)
        try:
            return self._arrays(scenario, subproblem)
        except NotConic as refusal:
            self._frozen[scenario], self._refusal = kept or Frozen.of(subproblem), str(refusal)
            raise

    def _arrays(self, scenario: int, subproblem: Subproblem) -> Family:
        with in_scenario(scenario), np.errstate(invalid="ignore"):
            model, variables = subproblem.model, listed_variables(subproblem)
            conic = linear_form(model, variables)
            if conic is None:
                checks.check_convex(model)
                conic = general_form(model, variables)
            family = make_template(conic, _listed(subproblem)).family(np.array([scenario]), {})
        checks.check_numbers(family, self.layout)
        return family


class BuildSource(ModelSource):
    def __init__(
        self,
        tree: ScenarioTree,
        build: Callable[[Scenario], Subproblem],
        layout: Layout | None = None,
    ) -> None:
        super().__init__(len(tree))
        self._tree, self._build, self._layout = tree, build, layout
        self._first: Subproblem | None = None

    @property
    def layout(self) -> Layout:
        with LOCK:
            if self._layout is None:
                self._first = self._built(0)
                self._layout = self._first._layout
            return self._layout

    def subproblem(self, scenario: int) -> Subproblem:
        with LOCK:
            layout = self.layout
            if scenario == 0 and self._first is not None:
                built, self._first = self._first, None
                return built
            built = self._built(scenario)
            if (own := built._layout) == layout:
                return built
            with in_scenario(scenario):
                checks.check_alike(own, layout)
            pairs = zip(built.stages, layout.stages, strict=True)
            return Subproblem(built.model, [{n: got[n] for n, _ in want} for got, want in pairs])

    def portion(self, scenarios: Ints) -> Source:
        return BuildSource(self._tree, self._build, self.layout)

    def __getstate__(self) -> dict[str, Any]:
        # An unpickled CVXPY model's ids can clash with new ones, which gives wrong answers.
        return vars(self) | {"_first": None, "next_id": ID_COUNTER.count}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # So can those of any CVXPY objects that `build` has captured.
        reserve_ids(state.pop("next_id"))
        vars(self).update(state)

    def _built(self, scenario: int) -> Subproblem:
        with in_scenario(scenario):
            built = self._build(self._tree[scenario])
            if not isinstance(built, Subproblem):
                raise ModelError(
                    f"build returned {type(built).__name__}; it must return "
                    "rph.Subproblem(model, stages)"
                )
            checks.check_stage_count(built._layout, self._tree.num_stages)
            return with_constants(built)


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
        self._model, self._layout = subproblem, subproblem._layout
        checks.check_stage_count(self._layout, tree.num_stages)
        self._parameters = parameters_of(subproblem)
        used = {parameter.id for parameter in self._parameters}
        self._tables = {}
        for parameter, table in values.items():
            if not isinstance(parameter, cp.Parameter):
                raise ModelError(
                    f"the key {parameter!r} is not a cp.Parameter; use the object itself"
                )
            if parameter.id not in used:
                raise ModelError(
                    f"the model does not use the parameter {parameter.name()}; use it, or leave "
                    "its values out"
                )
            self._tables[parameter.id] = checked_table(parameter, table, len(tree))
        for parameter in self._parameters:
            if parameter.id not in self._tables:
                self._tables[parameter.id] = dense_value(parameter).reshape(1, parameter.size)

    @property
    def layout(self) -> Layout:
        return self._layout

    def subproblem(self, scenario: int) -> Subproblem:
        tables = [self._tables[parameter.id] for parameter in self._parameters]
        values = {
            parameter: table[scenario % len(table)].reshape(parameter.shape)
            for parameter, table in zip(self._parameters, tables, strict=True)
        }
        with LOCK, lent(values), in_scenario(scenario):
            return with_constants(self._model)

    def prepare(self, scenarios: Ints, stop: Callable[[], bool]) -> bool:
        with LOCK:
            if self._done.all() or self._template is None:
                return super().prepare(scenarios, stop)
            with np.errstate(invalid="ignore"):
                family = self._template.family(np.arange(len(self._done)), self._tables)
            checks.check_numbers(family, self.layout)
            self._keep([family])
        return True

    def portion(self, scenarios: Ints) -> Source:
        try:
            return ArraySource(self.layout, self.families(scenarios))
        except NotConic:
            models = self.frozen(scenarios, lambda: False)
            assert models is not None
            return models

    def __reduce__(self) -> tuple[Any, ...]:
        # Not as it is: an unpickled CVXPY model's ids can clash with new ones.
        whole = self.portion(np.arange(len(self._done)))
        return type(whole), tuple(vars(whole).values())

    @cached_property
    def _template(self) -> Template | None:
        """None where the numbers are not affine in the parameters."""
        if any(parameter.is_complex() for parameter in self._parameters):
            return None
        # With the values hidden, an atom that would bake one in fails instead of misleading.
        # Whatever fails here is compiled scenario by scenario, which reports any real mistake.
        with lent(dict.fromkeys(self._parameters)), np.errstate(invalid="ignore"):
            try:
                conic = general_form(self._model.model, listed_variables(self._model))
            except Exception:
                return None
        if any(np.isnan(cone.exponent) for cone in conic.cones):
            return None
        return make_template(conic, _listed(self._model))


def _listed(subproblem: Subproblem) -> list[Any]:
    return [item for stage in subproblem.stages for item in stage.values()]


@contextmanager
def in_scenario(scenario: int) -> Iterator[None]:
    """Name the scenario in rph's own errors, and add it as a note to any other."""
    try:
        yield
    except ModelError as error:
        error.args = (f"scenario {scenario}: {error}",)
        raise
    except Exception as error:
        error.add_note(f"raised while building scenario {scenario}")
        raise
