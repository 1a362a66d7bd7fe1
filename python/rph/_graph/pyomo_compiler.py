"""From a node's Pyomo model to arrays. It is compiled at once, before `build` can change it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rph._errors import ModelError, in_outcome
from rph._frontends.pyomo import parameters
from rph._frontends.pyomo.affine import RandomParts
from rph._frontends.pyomo.collection import Collection, without_settled_integers
from rph._frontends.pyomo.polynomial import NotAffineError
from rph._frontends.pyomo.scenario import Compiler
from rph._frontends.pyomo.sharing import borrowed
from rph._graph.program import Slopes, StageProgram, split
from rph._graph.pyomo_names import Alignment, Named
from rph._graph.stage import Stage, common_length
from rph._program.alignment import aligned
from rph._program.dual_rows import Names
from rph._program.family import Family, Structure
from rph._program.merging import as_one
from rph._tree.inputs import as_weights
from rph._tree.labels import Axis, unlabelled
from rph._types import Floats, Ints


class PyomoCompiler:
    def __init__(self) -> None:
        self.alignment = Alignment()
        self._structures: dict[Hashable, Structure] = {}

    def compile(self, stage: Stage, states: Names, is_checked: bool) -> tuple[StageProgram, bool]:
        """Also whether it maximises. `is_checked` compares the numbers with the expressions."""
        alignment, outcomes = self.alignment, _Outcomes(stage, self.alignment)
        decisions = alignment.others("decision", stage._pyomo.decisions)
        duals = alignment.others("dual", stage._pyomo.duals)
        listed = [*alignment.states(stage._pyomo, dict(states)), *_members(decisions)]
        with parameters.restoring(outcomes.members):
            outcomes.check_values()
            # Under the largest values the fewest terms vanish.
            outcomes.assign(typical := int(abs(outcomes.table).sum(axis=1).argmax()))
            compiled = Compiler(stage.model, listed, alignment.names, is_checked)
            _check_own(stage.model, compiled, listed)
            parts = RandomParts(compiled, {id(own): k for k, own in enumerate(outcomes.members)})
            outcomes.check_used(parts.used)
            family, slopes = _affine(parts, outcomes, typical) or (None, None)
            family = family or _one_by_one(stage.model, listed, outcomes)
        family = without_settled_integers([family])[0]
        family = replace(family, structure=family.structure.shared(self._structures))
        program = StageProgram(
            family,
            outcomes.probabilities,
            outcomes.names,
            outcomes.table,
            outcomes.limits,
            slopes,
            _shapes(decisions),
            _shapes(duals),
            *_dual_rows(compiled, family.structure, _members(duals)),
        )
        return program, compiled.sign < 0


class _Outcomes:
    """A row for each outcome, and a column for each scalar of the parameters."""

    def __init__(self, stage: Stage, alignment: Alignment) -> None:
        named, given, rows = dict[str, Named](), dict[str, Any](), Axis()
        for key, table in stage.outcomes.items():
            parameter, indexed = parameters.parameter_of(stage.model, key)
            name = key if isinstance(key, str) else parameter.getname(True, relative_to=stage.model)
            if name in named:
                raise ModelError(f"outcomes has {name!r} twice; give it one table")
            named[name], given[name] = Named(indexed, True), table
        lengths = {n: parameters.count_rows(given[n], own.indexed) for n, own in named.items()}
        count, columns = common_length(lengths, given), parameters.Columns()
        for name, own in named.items():
            found = parameters.columns_of(given[name], own.indexed, name, rows, count, "outcome")
            if twice := found.keys() & columns.keys():
                raise ModelError(
                    f"outcomes has {found[min(twice)][0].name!r} twice; give it one table"
                )
            columns |= found
        named = alignment.others("parameter", named)
        self.names, self.members = alignment.indexed_names(named), _members(named)
        self.table: Floats = np.zeros((count, len(self.members)))
        for place, member in enumerate(self.members):
            self.table[:, place] = columns[id(member)][1]
        self.limits: Floats = np.reshape([*map(_limits, self.members)], (-1, 2)).T
        chances = unlabelled(stage.probabilities, "probabilities", rows)
        self.probabilities = as_weights(chances, count, "probabilities")

    def assign(self, outcome: int) -> None:
        with in_outcome(outcome):
            parameters.assign(zip(self.members, self.table[outcome].tolist(), strict=True))

    def check_values(self) -> None:
        """Pyomo tests a value against the parameter's domain and rule when it is set."""
        if any(map(parameters.is_restricted, self.members)):
            for outcome in range(len(self.table)):
                self.assign(outcome)

    def check_used(self, used: set[int]) -> None:
        is_used = np.isin(np.arange(len(self.members)), list(used))
        for name, own in split(is_used, self.names).items():
            if own.size and not own.any():
                raise ModelError(
                    f"the model does not use the parameter {name!r}; write the Param itself, not "
                    "its value, in a constraint, a bound or the objective, or leave its table out"
                )


def _affine(parts: RandomParts, outcomes: _Outcomes, at: int) -> tuple[Family, Slopes] | None:
    """It limits the parameters to the signs under which the model is convex."""
    table = outcomes.table
    with suppress(NotAffineError), np.errstate(all="ignore"):
        family, positions, offset, target, source, slope, signs = parts.affine(table[at])
        values = (slopes := Slopes(offset, target, source, slope)).at(table)
        if not np.isfinite(values).all() or any(
            (s * table[:, k] < 0).any() for k, s in signs.items()
        ):
            return None
        for place, sign in signs.items():
            outcomes.limits[:, place] = sign * np.maximum(sign * outcomes.limits[:, place], 0.0)
        family.base[positions] = values[0]
        return Family(
            family.structure, family.base, np.arange(len(table)), positions, values
        ), slopes
    return None


def _one_by_one(model: Any, listed: list[Any], outcomes: _Outcomes) -> Family:
    collection = Collection(len(outcomes.table), is_tree=False)
    for outcome in range(len(outcomes.table)):
        outcomes.assign(outcome)
        with in_outcome(outcome):
            collection.add(model, listed, 0)
    if (family := as_one(aligned(collection.families(), math.inf), 0)) is None:
        raise ModelError(
            "the outcome changes which squares a constraint has; keep their factors above 0"
        )
    return family


def _check_own(model: Any, compiled: Compiler, listed: list[Any]) -> None:
    known = set(map(id, listed))
    for variable in borrowed(model, compiled.form):
        if id(variable) not in known:
            raise ModelError(
                f"the variable {variable.name!r} lies outside this stage's model; pass what one "
                "stage needs of another as a state"
            )


def _dual_rows(compiled: Compiler, structure: Structure, members: list[Any]) -> tuple[Ints, Floats]:
    """A constraint that is not active has the dual 0."""
    names = dict(zip(map(id, compiled.form.sources), compiled.row_names, strict=False))
    places = {name: row for row, name in enumerate(structure.row_names)}
    if members and not places:
        raise ModelError(f"{members[0].name!r} in duals is not active; leave it out of duals")
    rows = np.array([places[names[k]] if k in names else -1 for k in map(id, members)], np.int64)
    return np.maximum(rows, 0), np.where(rows < 0, 0.0, compiled.sign)


def _limits(parameter: Any) -> tuple[float, float]:
    lower, upper = parameter.parent_component().domain.bounds()
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _members(named: Mapping[str, Named]) -> list[Any]:
    return [member for own in named.values() for member in own.indexed.members]


def _shapes(named: Mapping[str, Named]) -> Names:
    return tuple((name, own.shape) for name, own in named.items())
