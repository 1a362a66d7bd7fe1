"""What a Pyomo model consists of, and what its parts are called."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from operator import methodcaller
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective, SOSConstraint, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from rph._errors import ModelError
from rph._frontends.pyomo.order import SetOrder

_TO_GDP = "apply TransformationFactory('gdp.bigm') or 'gdp.hull' to the model first"
_DISCRETISE = "discretise the model first, as with TransformationFactory('dae.finite_difference')"
_REMEDIES = {
    "Suffix": "state its sets with SOSConstraint",
    "Disjunct": _TO_GDP,
    "Disjunction": _TO_GDP,
    "LogicalConstraint": "apply TransformationFactory('core.logical_to_linear') first",
    "Complementarity": "apply TransformationFactory('mpec.simple_disjunction'), then 'gdp.bigm'",
    "Arc": "apply TransformationFactory('network.expand_arcs') first",
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
}


class Components(NamedTuple):
    """Those of the active blocks."""

    variables: list[Any]
    constraints: list[Any]
    sets: list[Any]
    """The special ordered ones."""
    objective: Any
    suffixes: list[Any]
    is_hashed: bool
    """Whether any has a set that Pyomo goes through in the order of hashes."""

    @classmethod
    def of(cls, model: Any, order: SetOrder) -> Components:
        found: dict[Any, dict[int, Any]] = {
            kind: {} for kind in (Var, Constraint, SOSConstraint, Objective)
        }
        suffixes = []
        kinds = Var, Constraint, Block
        is_hashed = any(map(order.is_hashed, model.component_objects(kinds, active=True)))
        members = order.members if is_hashed else methodcaller("values")
        for block in _blocks(model, members):
            for component in block.component_objects(active=True, descend_into=False):
                if component.ctype in found:
                    # A Reference shows the same object a second time.
                    found[component.ctype] |= {id(data): data for data in members(component)}
                elif component.ctype is Suffix:
                    suffixes.append(component)
                elif component.ctype is not Block:
                    _check_supported(component)
        for suffix in suffixes:
            if suffix.local_name == "sosno" and len(suffix):
                raise _refusal(suffix, "Suffix")
        constraints, sets, objectives = (
            [data for data in found[kind].values() if data.active]
            for kind in (Constraint, SOSConstraint, Objective)
        )
        sets.sort(key=lambda own: own.name)
        objective = _the_objective(objectives)
        return cls(list(found[Var].values()), constraints, sets, objective, suffixes, is_hashed)


def _blocks(block: Any, members: Callable[[Any], Iterable[Any]]) -> Iterator[Any]:
    """The active ones, each before those inside it."""
    if block.active:
        yield block
        for component in block.component_objects(Block, active=True, descend_into=False):
            for inner in members(component):
                yield from _blocks(inner, members)


def check_model(model: object) -> None:
    if not isinstance(model, BlockData):
        kind = f"{type(model).__module__}.{type(model).__name__}".removeprefix("builtins.")
        raise ModelError(f"a Pyomo model must be a pyomo.environ.ConcreteModel, not {kind}")
    if not model.parent_component().is_constructed():
        raise ModelError("the Pyomo model is abstract; give model.create_instance(data)")


def _check_supported(component: Any) -> None:
    kind = component.ctype.__name__
    if issubclass(component.ctype, ActiveComponent):
        for data in component.values():
            if data.active:
                raise _refusal(data, kind)
    elif kind in _REMEDIES:
        raise _refusal(component, kind)


def _refusal(component: Any, kind: str) -> ModelError:
    remedy = _REMEDIES.get(kind, "deactivate it, or state it with linear constraints")
    return ModelError(f"{component.name!r} is of type {kind}, which is not supported; {remedy}")


def _the_objective(objectives: list[Any]) -> Any:
    if not objectives:
        raise ModelError("the model has no active Objective; add one, or activate one")
    if len(objectives) > 1:
        names = ", ".join(repr(objective.name) for objective in objectives[:5])
        raise ModelError(f"the model has several active objectives ({names}); keep one active")
    return objectives[0]


class NameCache:
    """Pyomo takes longer to spell a name than to compile a short row, and names recur."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, Hashable], str] = {}

    def __call__(self, items: Iterable[Any]) -> list[str]:
        names, parent, stem = [], None, ""
        for item in items:
            if (component := item.parent_component()) is not parent:
                parent, stem = component, component.name
            if item is component:
                names.append(stem)
                continue
            if (name := self._known.get(key := (stem, item.index()))) is None:
                name = self._known[key] = item.name
            names.append(name)
        return names
