"""A path's program at one stage: its own past and present, and a node's subtree as the future."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from rph import _core
from rph._analysis.simulation.carryover import Shifts
from rph._analysis.simulation.places import Places
from rph._backends.deadline import Deadline
from rph._backends.highs import optimal_basis
from rph._compiled import CompiledProblem
from rph._errors import ModelError, SolveError
from rph._frontends.base import ArraySource
from rph._frontends.nested_risk import NestedSource
from rph._frontends.risk import RiskSource
from rph._oracles.convex import fits_native
from rph._program.elastic import with_slacks
from rph._program.family import Family
from rph._program.flat import FlatProgram
from rph._program.group_form import GroupForm
from rph._program.implied import with_members_implied_bounds
from rph._program.stages import Stages
from rph._solvers.forms.fixed import solve_fixed
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

ROOM = 1e-6
"""By this share the earlier decisions may move, since they met their rows only to a tolerance."""


def check_measure(problem: CompiledProblem) -> None:
    """A lookahead carries one threshold, that of the total cost."""
    if isinstance(problem.risk, NestedSource):
        raise ModelError(
            "rph.simulate cannot follow a policy under Nested, whose thresholds belong to the "
            "tree's own nodes; use rph.CVaR alone, or judge the first stage on another tree with "
            "rph.evaluate"
        )


class Batch(NamedTuple):
    """Some paths at one stage."""

    paths: Ints
    views: list[Ints]
    """For each, the scenarios that it takes for its future, each subtree's together."""
    decided: Floats
    """Paths by the listed variables of the earlier stages."""
    thresholds: Floats
    """Under CVaR, the value at risk of each one's plan."""

    def part(self, places: Ints) -> "Batch":
        views = [self.views[place] for place in places]
        return Batch(self.paths[places], views, self.decided[places], self.thresholds[places])


@dataclass(frozen=True, eq=False)
class Lookahead:
    problem: CompiledProblem
    joint: Family
    """The problem's scenarios and then the paths."""
    places: Places
    is_known: Bools
    """For each of the family's positions, whether the paths have revealed it."""
    due: Ints
    """The stage at which each row must hold."""
    shifts: Shifts | None
    stage: int
    is_final: bool
    """Whether the paths have nothing more to reveal."""
    tol: float
    max_time: float

    _MOST_WEIGHT: ClassVar[float] = 0.999
    """On the tail under CVaR. With all of it, outcomes outside the tail would not be optimised."""

    def problem_of(self, batch: Batch, is_elastic: bool = False) -> CompiledProblem:
        """Its tree holds each path's view. Stage 0 is common to all, and so there must be one."""
        tree, sizes = self.problem.tree, [len(view) for view in batch.views]
        scenarios, owners = np.concatenate(batch.views), np.repeat(np.arange(len(sizes)), sizes)
        is_known, values = self.is_known, self.joint.values[scenarios]
        if self.shifts:
            numbers, past, slopes = self.shifts
            values[:, numbers] += (past[len(tree) + batch.paths[owners]] - past[scenarios]) @ slopes
        values[:, is_known] = self.joint.values[len(tree) + batch.paths][:, is_known][owners]
        family = replace(self.joint, scenarios=np.arange(len(scenarios)), values=values)
        family = self._restricted(self._with_wide_past_rows(with_members_implied_bounds(family)))
        if is_elastic:
            family = self._elastic(family)

        labels = tree._nodes[scenarios] + owners[:, None] * (tree._nodes.max() + 1)
        labels[:, 0], weights = 0, tree.probabilities[scenarios]
        weights = np.where(np.bincount(owners, weights)[owners] > 0, weights, 1.0)
        weights /= np.bincount(owners, weights)[owners] * len(sizes)
        source = ArraySource(self.problem.risk_neutral.layout, [family])
        if (risk := self._risk) is None:
            return CompiledProblem(ScenarioTree(labels, weights), source)
        measure = replace(risk.measure, weight=min(risk.measure.weight, self._MOST_WEIGHT))
        averse = RiskSource(source, measure, risk.scales)
        return CompiledProblem(ScenarioTree(labels, weights), averse)

    def decide(self, batch: Batch, stop: _core.Stop) -> Floats:
        """For each path its listed variables up to this stage, and then its cost if the stage is
        final. They are NaN if it is infeasible.

        A path may be able to go on although some future in its view cannot. It then breaks the
        future's constraints as little as it can.
        """
        found = self._solve(batch, stop, is_elastic=False)
        if not self.is_final and len(left := np.flatnonzero(np.isnan(found[:, -1]))):
            found[left] = self._solve(batch.part(left), stop, is_elastic=True)
        return found

    @property
    def _risk(self) -> RiskSource | None:
        """A risk measure rises with the cost, so it has no say once that is certain."""
        return None if self.is_final else self.problem.risk

    def _restricted(self, family: Family) -> Family:
        """Where a subclass changes the model, before any risk measure."""
        return family

    def _families(self, seen: CompiledProblem, batch: Batch) -> list[Family]:
        """Where a subclass changes the model, after any risk measure."""
        return seen.families

    def _fixed(self, batch: Batch) -> Floats:
        if (risk := self._risk) is None:
            return batch.decided
        return np.insert(batch.decided, risk.place, batch.thresholds / risk.scales.price, axis=1)

    def _solve(self, batch: Batch, stop: _core.Stop, is_elastic: bool) -> Floats:
        seen, fixed, risk = self.problem_of(batch, is_elastic), self._fixed(batch), self._risk
        widths, families = seen.layout.widths, self._families(seen, batch)
        wanted, depth = int(widths[: self.stage + 1].sum()), min(self.stage + 1, len(widths))
        if not self.is_final:
            groups = np.split(seen.scenarios, np.cumsum([len(view) for view in batch.views])[:-1])
            stages = [Stages.of(family, widths, seen.tree._nodes) for family in families]
            shared = np.arange(widths.sum()) < wanted
            form = GroupForm.of(families, stages, widths, seen.tree, groups, shared, depth)
            families = form.families

        found = np.full((len(fixed), wanted + 1), np.nan)
        is_native = fits_native(families) and not self.joint.structure.integer.any()
        if is_native:
            native = _core.Native(families, 1, True, optimal_basis)
            found = native.optima(np.ascontiguousarray(fixed), wanted, stop).reshape(found.shape)
        if is_elastic or self.is_final or not is_native:
            for family in families:
                for member in np.flatnonzero(np.isnan(found[family.scenarios, -1])).tolist():
                    place = family.scenarios[member]
                    own = self._solve_one(family, member, fixed[place], batch.paths[place], stop)
                    found[place] = np.nan if own is None else np.r_[own[0][:wanted], own[1]]
        return np.delete(found, risk.place, axis=1) if risk else found

    def _solve_one(
        self, family: Family, member: int, fixed: Floats, path: int, stop: _core.Stop
    ) -> tuple[Floats, float] | None:
        """The listed variables and the cost, or None if the program is infeasible."""
        deadline = Deadline(self.max_time, stop=stop.__bool__)
        tol = self.tol if family.structure.integer.any() else min(self.tol, 1e-7)
        answer = solve_fixed(family, member, fixed, deadline, ROOM, tol)
        if answer.x is not None:
            return answer.x[family.structure.listed], answer.objective
        if answer.status == "infeasible" or stop:
            return None
        cause = "has no policy within max_time" if deadline.stopped else "could not be solved"
        cause = "is unbounded" if answer.status == "unbounded" else cause
        raise SolveError(f"path {path}: its program at stage {self.stage} {cause}")

    def _with_wide_past_rows(self, family: Family) -> Family:
        """Those that hold only decisions already taken have been met, but only to a tolerance.
        They are widened and not dropped, since their sides may be all that tells the units."""
        rows = np.flatnonzero(self.places.closed & (self.due < self.stage))
        spans = family.structure.spans
        places = np.r_[spans["row_lower"].start + rows, spans["row_upper"].start + rows]
        sides, ends = abs(family.read(places)), np.repeat([-2.0, 2.0], len(rows))
        wide = ends * np.where(sides.min(axis=0) > ROOM, sides.max(axis=0), math.inf)
        return family.with_numbers(places, wide[None])

    def _elastic(self, family: Family) -> Family:
        """With slacks in the future's rows, and without its bounds on the decisions up to now."""
        spans, columns = family.structure.spans, self.places.listed
        unknown = self.joint.positions[~self.is_known]
        decided = np.flatnonzero((columns >= 0) & (columns <= self.stage))
        for part, end in ("lower", -math.inf), ("upper", math.inf):
            places = np.intersect1d(spans[part].start + decided, unknown)  # type: ignore[index]
            family = family.with_numbers(places, np.full((1, len(places)), end))
        return with_slacks(family, np.flatnonzero(self.due > self.stage), self._typical)

    @cached_property
    def _typical(self) -> FlatProgram:
        return FlatProgram.of(self.joint.structure, self.joint.numbers(0))
