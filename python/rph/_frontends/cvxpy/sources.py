"""Sources of CVXPY models, and the one that calls a function of the scenario."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError, in_scenario
from rph._frontends.base import Source
from rph._frontends.builder import Builder
from rph._frontends.consistency import check_alike, check_same_duals
from rph._frontends.cvxpy import checks
from rph._frontends.cvxpy.backlog import Backlog, Candidate
from rph._frontends.cvxpy.census import Tie
from rph._frontends.cvxpy.conic import Columns
from rph._frontends.cvxpy.expressions import find, roots_of
from rph._frontends.cvxpy.outline import Outline
from rph._frontends.cvxpy.parameters import present_value, with_constants
from rph._frontends.cvxpy.pickled import NonconvexSource, PickledModel
from rph._frontends.cvxpy.reference import ReferenceModel
from rph._frontends.cvxpy.scenario import compile_scenario
from rph._frontends.cvxpy.sharing import Sharing
from rph._frontends.cvxpy.ties import Scene, confirms, stacks_of
from rph._frontends.global_state import LOCK
from rph._frontends.subproblem import Subproblem
from rph._frontends.ties import Suspects
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family, select
from rph._program.layout import Layout
from rph._program.merging import MERGE_BATCH, merge
from rph._program.model_class import ModelClass
from rph._tree.tree import ScenarioTree
from rph._types import Ints, StopCheck, never

_REFERENCES = 5
"""Scenarios whose CVXPY models are kept, to check answers against and to look for ties in."""

Written = tuple[Subproblem, Mapping[int, NDArray[Any]]]
"""A scenario's model as the user wrote it, and its parameters' values by id."""


class ModelSource(Source):
    """Compiles each scenario once: together with others like it, or else alone."""

    language = "cvxpy"

    def __init__(self, tree: ScenarioTree) -> None:
        scenarios, self._sharing = len(tree), Sharing(tree._nodes)
        self._probabilities = tree.probabilities
        self._first_new_id = math.inf
        """The latest written model's variables with lower ids may be other scenarios' too."""
        self._may_tie = False
        """Whether the models may share variables that have yet to be looked at."""
        self._may_be_indexed = scenarios > 1
        """Whether a variable may have an entry for each scenario, and has yet to be looked at."""
        self._compiled: list[Family] = []
        self._done = np.zeros(scenarios, dtype=bool)
        self._backlog = Backlog()
        self._pickled: dict[int, PickledModel] = {}
        self._nonconvex: dict[int, str] = {}
        """The scenarios found to be so, each with the reason."""
        self._referenced = np.unique(np.linspace(0, scenarios - 1, _REFERENCES, dtype=int)).tolist()
        self._references: dict[int, ReferenceModel] = {}
        """Of those few scenarios, once they are compiled."""
        self._merges = True

    @abstractmethod
    def written(self, scenario: int) -> Written:
        """With the model's names in the layout's order."""

    @abstractmethod
    def _dual_places(self, scenarios: Ints) -> Ints:
        """Compiled scenarios by names: the place of the named constraint in the model."""

    @property
    def dual_rows(self) -> DualRows | None:
        if not (names := self.dual_names):
            return None
        kinds, tables = np.zeros(len(self._done), dtype=np.int64), list[tuple[Ints, Ints]]()
        for family in self.families(np.arange(len(kinds))):
            places, kind = np.unique(
                self._dual_places(family.scenarios), return_inverse=True, axis=0
            )
            kinds[family.scenarios] = len(tables) + kind.ravel()
            tables += [rows_of(names, family.structure.origins[own]) for own in places]
        rows, signs = map(np.array, zip(*tables, strict=True))
        return DualRows(names, kinds, rows, signs.astype(float), np.zeros_like(rows[0]))

    @property
    def references(self) -> Mapping[int, ReferenceModel]:
        return self._references

    @property
    def ordering(self) -> Hashable:
        return object() if self.has_merged_atoms else None

    def in_plain_order(self, tree: ScenarioTree) -> CvxpySource:
        builder = Builder(tree, lambda scenario: self.subproblem(scenario.index))
        plain = CvxpySource(builder, builder(0))
        plain._merges = False
        return plain

    def reference(self, scenario: int) -> ReferenceModel:
        if scenario in self._references:
            return self._references[scenario]
        with LOCK:
            written = self.written(scenario)
            compiled = self._compile_alone(scenario, with_constants(*written))
            return ReferenceModel(*written, {} if isinstance(compiled, str) else compiled[1])

    def outline(self, scenario: int) -> Outline:
        with LOCK:
            return Outline.of(self.written(scenario)[0])

    def subproblem(self, scenario: int) -> Subproblem:
        """The scenario's model, free of parameters."""
        with LOCK:
            written = self.written(scenario)
            with in_scenario(scenario):
                return with_constants(*written)

    def families(self, scenarios: Ints) -> list[Family]:
        if (found := self.classify(scenarios, never)) and not found.has_arrays:
            raise ModelError(found.reason)
        return select(self._compiled, scenarios)

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        """It compiles no further than the first nonconvex scenario."""
        with LOCK:
            self._sharing.check(self._is_real)
            batches: list[Family] = []
            fresh: list[Family] = []
            try:
                for step in self._steps(scenarios[~self._done[scenarios]].tolist()):
                    if stop():
                        return None
                    if isinstance(outcome := step(), str):
                        return ModelClass("nonconvex", outcome)
                    fresh += outcome
                    if len(fresh) >= MERGE_BATCH:
                        batches, fresh = batches + merge(fresh), []
            finally:
                if batches or fresh:
                    self._keep(merge(self._compiled + batches + fresh))
            if self._done.all() and not self.check_sharing(stop):
                return None
            return ModelClass.of(self._compiled, scenarios)

    def check_sharing(self, stop: StopCheck) -> bool:
        """For scenarios that are compiled elsewhere, or all at once. Only a few are looked at,
        unless those differ in their use of shared variables. False if `stop()` comes first."""
        with LOCK:
            self._sharing.check(self._is_real)
            return self._check_shared(stop) and self._check_indexed(stop)

    def _check_shared(self, stop: StopCheck) -> bool:
        sharing, everyone = self._sharing, range(len(self._done))
        if self._may_tie and not sharing.is_complete:
            for place, scenario in enumerate(itertools.chain(self._referenced, everyone)):
                if place == len(self._referenced) and not sharing.varies:
                    break
                if scenario not in sharing:
                    if stop():
                        return False
                    self._note(scenario, self.written(scenario)[0])
        self._may_tie = False
        return True

    def _check_indexed(self, stop: StopCheck) -> bool:
        suspects, count = Suspects(), len(self._done)
        for scenario in self._referenced if self._may_be_indexed else ():
            if stop():
                return False
            known = self._references.get(scenario) if self._done[scenario] else None
            if known is None:
                scene = self._scene(scenario)
            elif stacks_of(known.subproblem, known.variables, count):
                family = select(self._compiled, np.array([scenario]))[0]
                scene = Scene(known.subproblem, family, known.columns)
            else:
                break
            suspects.add(scene.graph, scene.indexed(count))
            if suspects.are_cleared:
                break
        suspects.check()
        self._may_be_indexed = False
        return True

    def _note(self, scenario: int, model: Subproblem, candidate: Candidate | None = None) -> None:
        self._sharing.add(scenario, model, self._first_new_id, candidate)
        self._sharing.check(self._is_real)

    def _is_real(self, tie: Tie) -> bool:
        return confirms(tie, self._scene, self._probabilities)

    def _scene(self, scenario: int) -> Scene:
        subproblem = self.subproblem(scenario)
        with in_scenario(scenario):
            return Scene.of(subproblem, scenario)

    def as_models(self, scenarios: Ints, stop: StopCheck) -> NonconvexSource | None:
        with LOCK:
            self._sharing.check(self._is_real)
            for scenario in scenarios.tolist():
                if scenario not in self._pickled:
                    if stop():
                        return None
                    subproblem = self.subproblem(scenario)
                    self._note(scenario, subproblem)
                    with in_scenario(scenario):
                        checks.check_constants(subproblem.model)
                        self._pickled[scenario] = PickledModel.of(subproblem)
            if len(self._pickled) == len(self._done) and not self.check_sharing(stop):
                return None
            reason = next(iter(self._nonconvex.values()), "another scenario is nonconvex")
            return NonconvexSource(self.layout, self._pickled, reason).portion(scenarios)

    def _keep(self, families: list[Family]) -> None:
        done = np.zeros_like(self._done)
        for family in families:
            done[family.scenarios] = True
        self._compiled, self._done = families, done
        if done.all():
            self._backlog = Backlog()

    def _steps(self, scenarios: list[int]) -> Iterator[Callable[[], list[Family] | str]]:
        """Short pieces of work that compile the scenarios. Each depends on those before it."""
        backlog = self._backlog
        for scenario in [s for s in scenarios if s not in backlog]:
            yield partial(self._compile, scenario)
            if backlog.has_full:
                yield partial(backlog.compile_fullest, self.layout)
        while backlog.is_waiting:
            yield partial(backlog.compile_fullest, self.layout)
        for scenario in sorted(backlog.returned.keys() & scenarios):
            yield partial(self._compile_returned, scenario)

    def _compile(self, scenario: int) -> list[Family] | str:
        """Its family, or none if it joins the backlog; or why it is nonconvex."""
        if scenario in self._nonconvex:
            return self._nonconvex[scenario]
        kept = self._pickled.get(scenario)
        written = (kept.load(), {}) if kept else self.written(scenario)
        with in_scenario(scenario):
            subproblem = with_constants(*written)
        candidate = self._backlog.candidate(subproblem)
        self._note(scenario, subproblem, candidate)
        if candidate is None or candidate.merged:
            self.has_merged_atoms = self._merges
            candidate = candidate if self._merges else None
        columns = self._backlog.join(scenario, candidate) if candidate else None
        families = []
        if columns is None:
            if isinstance(compiled := self._compile_alone(scenario, subproblem), str):
                self._pickled[scenario] = kept or PickledModel.of(subproblem)
                self._nonconvex[scenario] = compiled
                return compiled
            families, columns = [compiled[0]], compiled[1]
            if candidate:
                self._backlog.open(candidate, *compiled)
        if scenario in self._referenced:
            self._references[scenario] = ReferenceModel(*written, columns)
        return families

    def _compile_returned(self, scenario: int) -> list[Family] | str:
        subproblem = self._backlog.returned.pop(scenario)()
        if isinstance(compiled := self._compile_alone(scenario, subproblem), str):
            return self._nonconvex.setdefault(scenario, compiled)
        if scenario in self._referenced:
            # Its columns need not be those of the batch that it left.
            self._references[scenario] = ReferenceModel(subproblem, {}, compiled[1])
        return [compiled[0]]

    def _compile_alone(
        self, scenario: int, subproblem: Subproblem
    ) -> tuple[Family, dict[int, Columns]] | str:
        with in_scenario(scenario):
            compiled = compile_scenario(subproblem, scenario, self._merges)
        if isinstance(compiled, str):
            return f"scenario {scenario}: {compiled}"
        checks.check_numbers(compiled[0], self.layout)
        return compiled


def rows_of(names: Names, origins: Ints) -> tuple[Ints, Ints]:
    """The row and the sign of each element, from the named constraints' `Structure.origins`."""
    rows = []
    for (name, shape), (first, count, _) in zip(names, origins.tolist(), strict=True):
        if count != math.prod(shape):
            raise ModelError(
                f"CVXPY compiles {name!r} to rows of another kind, so it has no dual; tie its "
                "expression to a variable, and name a constraint on that"
            )
        rows.append(first + np.arange(count).reshape(shape, order="F").ravel())
    return np.concatenate(rows), np.repeat(origins[:, 2], origins[:, 1])


class CvxpySource(ModelSource):
    is_built_by_workers = True

    def __init__(self, builder: Builder, first: Subproblem | tuple[Layout, Names]) -> None:
        """`first` is scenario 0, or else its layout and its duals' names."""
        super().__init__(builder.tree)
        self.builder, self._places = builder, dict[int, list[int]]()
        self._first: Written | None = None
        self._first_new_id_of_first, self._may_be_indexed = builder.first_new_id, False
        if isinstance(first, Subproblem):
            variables = find(cp.Variable, roots_of(first))
            self._may_tie = any(item.id < builder.first_new_id for item in variables)
            count = len(builder.tree)
            self._may_be_indexed = count > 1 and bool(stacks_of(first, variables, count))
            self._first, first = _with_values(0, first), (first._layout, first._dual_names)
        self.layout, self._dual_names = first

    @property
    def dual_names(self) -> Names:
        return self._dual_names

    def _dual_places(self, scenarios: Ints) -> Ints:
        return np.array([self._places[scenario] for scenario in scenarios.tolist()])

    def written(self, scenario: int) -> Written:
        with LOCK:
            layout = self.layout
            if scenario == 0 and self._first is not None:
                (built, values), self._first = self._first, None
                self._first_new_id = self._first_new_id_of_first
            else:
                built, values = _with_values(scenario, self.builder(scenario))
                self._first_new_id = self.builder.first_new_id
            if (own := built._layout) != layout:
                with in_scenario(scenario):
                    check_alike(own, layout)
                pairs = zip(built.stages, layout.stages, strict=True)
                stages = [{name: got[name] for name, _ in want} for got, want in pairs]
                built = Subproblem(built.model, stages, built.duals)
            if built.duals or self._dual_names:
                with in_scenario(scenario):
                    check_same_duals(built._dual_names, self._dual_names)
                places = [built._dual_places[name] for name, _ in self._dual_names]
                self._places.setdefault(scenario, places)
            return built, values

    def portion(self, scenarios: Ints) -> Source:
        return CvxpySource(self.builder, (self.layout, self._dual_names))

    def __getstate__(self) -> dict[str, Any]:
        # An unpickled CVXPY model's ids can clash with new ones, which gives wrong answers.
        left_out: dict[str, Any] = {"_first": None, "_references": {}}
        return vars(self) | left_out | {"_backlog": None, "_sharing": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _backlog=Backlog())
        self._sharing = Sharing(self.builder.tree._nodes)


def _with_values(scenario: int, built: Subproblem) -> Written:
    """They are read now, since `build` may give the same parameters other values next time."""
    with in_scenario(scenario):
        return built, {p.id: present_value(p) for p in find(cp.Parameter, roots_of(built))}
