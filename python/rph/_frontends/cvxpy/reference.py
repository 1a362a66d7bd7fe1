"""A scenario's model as the user wrote it, kept to test an answer that came from its arrays."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rph._frontends.cvxpy.checks import describe
from rph._frontends.cvxpy.conic import Columns
from rph._frontends.cvxpy.evaluation import Point
from rph._frontends.cvxpy.expressions import find, roots_of, walk
from rph._frontends.subproblem import Subproblem, variable_of
from rph._types import Floats

_SHAKES, _MARGIN = 3, 10.0
"""A mismatch must exceed `_MARGIN` times the effect of `_SHAKES` random perturbations."""


class Trial(NamedTuple):
    """A solution of a scenario's arrays."""

    x: Floats
    """NaN where it is unknown."""
    least: float
    most: float
    """The arrays put its cost, which is minimised, between `least` and `most`."""
    error: float
    """By how much an entry of `x` may be off."""
    share: float
    """By what share of its size an expression may be off."""


class ReferenceModel:
    def __init__(
        self, subproblem: Subproblem, values: Mapping[int, Any], columns: dict[int, Columns]
    ) -> None:
        """`values` are the parameters', and `columns` the variables', by id."""
        self.subproblem, self.columns, self._values = subproblem, columns, values
        model, roots = subproblem.model, roots_of(subproblem)
        self.variables = [item for item in find(cp.Variable, roots) if item.id in columns]
        self._rules = [(f"constraint {i}", rule) for i, rule in enumerate(model.constraints)]
        self._rules += [("a constraint inside an atom", rule) for rule in _inner_rules(roots)]
        self._rules += [
            (f"the declaration of {variable.name()}", rule)
            for variable in self.variables
            for rule in variable.domain
        ]

    def under(self, values: Mapping[int, Any]) -> ReferenceModel:
        """With other values of the parameters."""
        other = copy.copy(self)
        other._values = values
        return other

    def mismatch(self, trial: Trial) -> str | None:
        """How the solution contradicts the user's model, or None."""
        x, objective = trial.x, self.subproblem.model.objective
        shakes = np.random.default_rng(0).uniform(-1, 1, (_SHAKES, len(x)))
        point, *shaken = map(self._point, [x, *(x + shakes * (trial.error + 1e-6 * abs(x)))])
        sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0

        def breach(measure: Callable[[Point], tuple[Any, Any]]) -> float:
            excess, size = measure(point)
            allowed = trial.share * size + _MARGIN * trial.error
            if np.any(excess > allowed):
                changes = [abs(measure(other)[0] - excess) for other in shaken]
                allowed = allowed + _MARGIN * np.max(changes, axis=0)
            return float(np.max(excess, where=excess > allowed, initial=0.0))

        def cost(at: Point) -> float:
            return float(sign * at.value(objective.expr).real.item())

        with np.errstate(all="ignore"):
            for name, rule in self._rules:
                if amount := breach(partial(Point.excess, constraint=rule)):
                    return f"breaks {name}, {describe(rule)}, by {amount:.6g}"
            claimed = float(np.clip(cost(point), trial.least, trial.most))
            if breach(lambda at: (np.abs(cost(at) - claimed), abs(claimed))):
                return f"gives the objective {sign * cost(point):.8g}, not {sign * claimed:.8g}"
        return None

    def name_of(self, variable: Any) -> str:
        """A variable's name for a message. An unnamed one is described by its shape and place."""
        for listed in self.subproblem.stages:
            for name, expression in listed.items():
                if variable_of(expression) is variable:
                    return f"part of {name!r}"
        if variable.name() != f"var{variable.id}":
            return repr(variable.name())
        rules = (name for name, rule in self._rules if any(v is variable for v in walk([rule])))
        return f"{variable.name()} (of shape {variable.shape}, in {next(rules, 'the objective')})"

    def _point(self, x: Floats) -> Point:
        values = {item.id: self.columns[item.id].values(x) for item in self.variables}
        values |= self._values
        return Point(lambda leaf: leaf.value if isinstance(leaf, cp.Constant) else values[leaf.id])


def _inner_rules(roots: list[Any]) -> list[Any]:
    """Those of indicators and partial optima, except in a perspective, which scales them."""
    perspectives = find(cp.perspective, roots)
    left_out = {id(root) for root in roots} | {id(node) for node in walk(perspectives)}
    return [rule for rule in find(cp.Constraint, roots) if id(rule) not in left_out]
