"""A Pyomo model's constraints across scenarios, as the rows that are to define their excesses.

Nothing is added to the model. `scenario.py` gives each such row its column.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression, is_constant

from rph._errors import ModelError
from rph._frontends.across.constraints import COMPARED, Chance, Expectation
from rph._frontends.pyomo.listing import Indexed, indexed_of, stacked
from rph._program.across import Across

Stated = dict[Across, Indexed]
"""Each constraint across scenarios, with the scalar constraints of Pyomo's that it holds."""


class ExcessRow(NamedTuple):
    """One side of a constraint, or an equation. To `StandardForm` it is like any constraint."""

    name: str
    """Of the constraint across scenarios."""
    place: int
    """Among that one's excesses."""
    constraint: Any
    sides: tuple[Any, Any, Any]
    factor: float
    """Of the excess in the row."""

    @property
    def expr(self) -> Any:
        return self.constraint.expr

    @property
    def constraint_name(self) -> str:
        """Empty for a relation, which belongs to no model."""
        return "" if self.constraint.parent_block() is None else str(self.constraint.name)

    def to_bounded_expression(self) -> tuple[Any, Any, Any]:
        return self.sides


def hidden_names(name: str, place: int) -> tuple[str, str]:
    """Of an excess's column, and of its row."""
    return f"<excess {place} of {name}>", f"<definition {place} of {name}>"


def stated(across: Mapping[str, Expectation | Chance], duals: Mapping[str, Indexed]) -> Stated:
    priced = {id(member): name for name, own in duals.items() for member in own.members}
    found = {}
    for name, given in across.items():
        if isinstance(given, Chance):
            constraints = stacked(list(_parts(name, given.constraints)), ())
        else:
            constraints = _indexed(name, given.constraint)
        if twice := [priced[id(own)] for own in constraints.members if id(own) in priced]:
            raise ModelError(
                f"{twice[0]!r} in duals has a constraint of {name!r} in across, which holds in no "
                "single scenario; leave it out of duals"
            )
        found[_described(name, given, constraints)] = constraints
    return found


def indicated(model: Any, indicator: str, probability: float) -> Stated:
    """By mpi-sppy's convention: each scalar of this binary variable is 1 with that probability."""
    variable = model.find_component(indicator)
    if getattr(variable, "ctype", None) is not Var:
        raise ModelError(
            f"cc_indicator_var is {indicator!r}, but the model has no Var of that name; name the "
            "binary variable that is 1 where the scenario's requirement is met"
        )
    if not (members := indexed_of(variable, Var, "cc_indicator_var").members):
        raise ModelError(f"the indicator {indicator!r} has no entries; give it some")
    for own in members:
        lower, upper = own.bounds
        if not own.is_integer() or lower is None or upper is None or lower <= -1 or upper >= 2:
            raise ModelError(
                f"the indicator {own.name!r} is not binary, so its mean is no probability; declare "
                "it with domain=Binary"
            )
    return {
        Across(own.name, (1,), "chance", probability): _indexed(own.name, own >= 1)
        for own in members
    }


def excess_rows(constraints: Stated) -> list[ExcessRow]:
    """As the model now stands."""
    rows = []
    for across, indexed in constraints.items():
        is_split = across.kind != "equation"
        own = [(c, *side) for c in indexed.members for side in _sides(across.name, c, is_split)]
        if len(own) != across.size or not (is_split or all(c.equality for c in indexed.members)):
            raise ModelError(
                f"{across.name!r} in across has changed its form since the rph.Subproblem was "
                "made; make that again"
            )
        rows += [ExcessRow(across.name, place, *row) for place, row in enumerate(own)]
    return rows


def _described(name: str, given: Expectation | Chance, constraints: Indexed) -> Across:
    if not constraints.members:
        raise ModelError(f"{name!r} in across has no entries; leave it out")
    if isinstance(given, Chance):
        size = sum(len(_sides(name, own, True)) for own in constraints.members)
        return Across(name, (size,), "chance", given.probability)
    if any(len(_sides(name, own, False)) > 1 for own in constraints.members):
        raise ModelError(
            f"{name!r} in across is a range, which has two prices; give each side an Expectation "
            "of its own"
        )
    if len(kinds := {own.equality for own in constraints.members}) > 1:
        raise ModelError(
            f"{name!r} in across has both equations and inequalities; give each kind an "
            "Expectation of its own"
        )
    return given._described(name, constraints.shape, kinds.pop())


def _sides(name: str, constraint: Any, is_split: bool) -> list[tuple[tuple[Any, Any, Any], float]]:
    """Those of `ExcessRow`, each with its factor. `is_split` makes two of an equation."""
    expression = constraint.expr
    try:
        lower, body, upper = constraint.to_bounded_expression()
    except ValueError as error:
        raise ModelError(
            f"{name!r} in across is a range with a variable for a bound; write its sides apart"
        ) from error
    if constraint.equality and not is_split:
        left, right = expression.args[:2]
        is_turned = isinstance(expression, EqualityExpression) and body is right is not left
        return [((lower, body, upper), 1.0 if is_turned else -1.0)]
    sides = [((lower, body, None), 1.0)] * _binds(lower, -math.inf)
    sides += [((None, body, upper), -1.0)] * _binds(upper, math.inf)
    if not sides:
        raise ModelError(f"{name!r} in across has a constraint with no finite bound; leave it out")
    return sides


def _binds(bound: Any, none: float) -> bool:
    return bound is not None and not (is_constant(bound) and value(bound) == none)


def _parts(name: str, item: Any) -> Iterator[Indexed]:
    """Of a chance constraint, whose lists may hold lists."""
    if isinstance(item, Iterable) and not (_is_component(item) or isinstance(item, str | bytes)):
        for part in item.values() if isinstance(item, Mapping) else item:
            yield from _parts(name, part)
    else:
        yield _indexed(name, item)


def _is_component(item: Any) -> bool:
    return isinstance(item, IndexedComponent_slice) or hasattr(item, "ctype")


def _indexed(name: str, item: Any) -> Indexed:
    """A relation becomes a constraint that belongs to no model."""
    if isinstance(item, Constraint) and not item.is_constructed():
        raise ModelError(f"{name!r} in across is a Constraint of no model; give its relation alone")
    if isinstance(item, IndexedComponent_slice) or getattr(item, "ctype", None) is Constraint:
        return indexed_of(item, Constraint, f"{name!r} in across")
    if isinstance(item, bool | np.bool_):
        raise ModelError(
            f"{COMPARED.format(name=name, value=item)}. Make a sum that may be empty an "
            "Expression of the model"
        )
    if not isinstance(item, EqualityExpression | InequalityExpression | RangedExpression):
        raise ModelError(
            f"{name!r} in across holds an object of type {type(item).__name__}; give a relation of "
            "the Pyomo model's, such as m.emitted <= 3e6, or a Constraint, which may be indexed"
        )
    if np.any(getattr(item, "strict", False)):
        raise ModelError(f"{name!r} in across is a strict inequality; write it with <= or >=")
    return Indexed((), [as_constraint(item)])


def as_constraint(relation: Any) -> Any:
    constraint = Constraint(expr=relation)
    constraint.construct()
    return constraint
