"""Special ordered sets, as binary variables and rows.

A set of level n lets only n neighbouring members be nonzero. Each such window gets a binary, just
one of those is 1, and each member lies within its bounds times the sum of its windows' binaries.

The binaries are the scenario's own, like any variable that no stage lists. That is exact at every
stage, since they only say whether the scenario's values meet the set.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value

from rph._errors import ModelError
from rph._frontends.pyomo.order import SetOrder, is_hashed_set
from rph._frontends.pyomo.standard_form import StandardForm
from rph._program.family import SIDES
from rph._program.implied import IMPLIED, Rows, implied_bounds
from rph._types import Floats


class Row(NamedTuple):
    name: str
    columns: list[int]
    values: list[float]
    lower: float
    upper: float


class OrderedSet(NamedTuple):
    name: str
    level: int
    columns: list[int]
    """Its members', in order."""

    @classmethod
    def of(cls, constraint: Any, form: StandardForm, order: SetOrder) -> OrderedSet:
        pairs = [(float(value(weight)), member) for member, weight in constraint.get_items()]
        name, level, members = constraint.name, constraint.level, [own for _, own in pairs]
        if len(set(map(id, members))) < len(members):
            raise ModelError(f"the SOSConstraint {name!r} has a member twice; list each once")
        if level == 1:
            members.sort(key=lambda member: member.name)
        elif level < len(members):
            weights = {weight for weight, _ in pairs if math.isfinite(weight)}
            if len(weights) < len(members) or _goes_by_hashes(constraint, order):
                raise ModelError(
                    f"the members of the SOSConstraint {name!r} have no order; give them weights "
                    "that all differ"
                )
            members = [member for _, member in sorted(pairs, key=lambda pair: pair[0])]
        return cls(name, level, [*map(form.column, members)])

    @property
    def binaries(self) -> list[str]:
        windows = range(len(self.columns) - self.level + 1)
        return [f"<window {k} of {self.name}>" for k in windows]

    def rows(self, bounds: Floats, own: Floats, first: int) -> Iterator[Row]:
        """`bounds` are those of `member_bounds`, and `first` is the column of its first binary."""
        windows = list(range(first, first + len(self.binaries)))
        yield Row(f"<one window of {self.name}>", windows, [1.0] * len(windows), 1.0, 1.0)
        for place, column in enumerate(self.columns):
            binaries = windows[max(place - self.level + 1, 0) : place + 1]
            lower, upper = bounds[:, column].tolist()
            # A member that is 0 has the row that it has in scenarios where it may be more.
            for side in [0] * (lower < 0) + [1] * (upper > 0 or lower >= 0):
                bound, sides = (upper, (-math.inf, 0.0)) if side else (lower, (0.0, math.inf))
                kind = "<" if bound == own[side, column] else IMPLIED
                name = f"{kind}{SIDES[side]} bound of member {place} of {self.name}>"
                yield Row(name, [column, *binaries], [1.0] + [-bound] * len(binaries), *sides)


def member_bounds(
    sets: Sequence[OrderedSet], form: StandardForm, own: Floats, ignored: Collection[int] = ()
) -> Floats:
    """The columns' lower bounds and then their upper ones, finite for the sets' members. They are
    their `own`, or else implied by the linear rows that hold in the scenario and are not
    `ignored`."""
    counts = (form.rows < len(form.constraints)) & ~np.isin(form.rows, [*form.hessians, *ignored])
    rows = Rows(
        form.rows[counts], form.columns[counts], form.values[counts], form.lower, form.upper
    )
    bounds = implied_bounds(rows, own, np.concatenate([each.columns for each in sets]))
    for each in sets:
        for side, place in np.argwhere(np.isinf(bounds[:, each.columns])).tolist():
            raise ModelError(
                f"{form.variables[each.columns[place]].name!r} in the SOSConstraint {each.name!r} "
                f"has no {SIDES[side]} bound, and rph finds none in the constraints; give the "
                "variable one"
            )
    return bounds


def _goes_by_hashes(constraint: Any, order: SetOrder) -> bool:
    """Without weights, Pyomo takes the members as they come from their set. It has no public way to
    ask for that."""
    component = constraint.parent_component()
    if component._sosVars is None or component._sosWeights is not None:
        return False
    indices = component._sosSet
    if indices is None:
        return order.is_hashed(component._sosVars)
    return is_hashed_set(indices[constraint.index()] if component.is_indexed() else indices)
