"""What the names of a Pyomo stage stand for, with each name's indices in one order at all nodes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from rph._errors import ModelError
from rph._frontends.pyomo.components import NameCache, check_model
from rph._frontends.pyomo.listing import Indexed, indexed_of
from rph._frontends.pyomo.order import SetOrder
from rph._graph.indexed import IndexedNames
from rph._program.indices import Key, as_key, indices_of
from rph._program.labelled import Indices
from rph._tree.labels import labels_of, shown


class Named(NamedTuple):
    """One name's scalars."""

    indexed: Indexed
    is_component: bool
    """Whether its keys are Pyomo's indices, and not the places in a list or the keys of a dict."""
    labels: tuple[Hashable, ...] = ()
    """A dict's."""

    @classmethod
    def of(cls, item: Any, kind: Any, what: str) -> Named:
        indexed = indexed_of(item, kind, what)
        if isinstance(item, IndexedComponent_slice) or hasattr(item, "ctype"):
            return cls(indexed, True)
        return cls(indexed, False, labels_of(item))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.indexed.shape

    def indices(self, names: NameCache) -> Indices:
        """By which a user may label its values."""
        shape, members, keys = self.indexed
        is_ordered = keys is None or SetOrder().is_known(members)
        if self.is_component:
            return Indices([*map(as_key, keys or [()] * len(members))], shape, is_ordered)
        if len(self.labels) == len(members):
            return Indices([*map(as_key, self.labels)], shape)
        own = indices_of(names(members), varying=True)
        if self.labels or len(set(own)) < len(own) or not all(own):
            own = list(map(_flat, keys or np.ndindex(shape)))
        return Indices(own, shape, is_ordered)


class PyomoStage:
    """The checked arguments of a `Stage`."""

    def __init__(
        self,
        model: Any,
        states: Mapping[str, Any],
        decisions: Mapping[str, Any],
        duals: Mapping[str, Any],
    ) -> None:
        check_model(model)
        self.incoming, self.outgoing = (
            {n: Named.of(pair[k], Var, f"the {side} state {n!r}") for n, pair in states.items()}
            for k, side in enumerate(("incoming", "outgoing"))
        )
        self.decisions = {
            n: Named.of(own, Var, f"the decision {n!r}") for n, own in decisions.items()
        }
        self.duals = {n: Named.of(own, Constraint, f"{n!r} in duals") for n, own in duals.items()}
        for named in self.incoming, self.outgoing, self.decisions, self.duals:
            for name, own in named.items():
                for member in own.indexed.members:
                    if member.model() is not model.model():
                        raise ModelError(
                            f"{name!r} holds {member.name!r} of another model; give this one's"
                        )
        for name, own in self.outgoing.items():
            if name in self.decisions and _ids(self.decisions.pop(name)) != _ids(own):
                raise ModelError(f"{name!r} is both a state and a decision; rename one of them")
            self.incoming[name] = _like(self.incoming[name], _First.of(own), name, "as it goes out")


class _First(NamedTuple):
    """How a name first appeared. It holds nothing of that model."""

    named: Named
    is_hashed: bool

    @classmethod
    def of(cls, named: Named) -> _First:
        is_hashed = named.indexed.keys is not None and SetOrder().has_hashed(named.indexed.members)
        return cls(named._replace(indexed=named.indexed._replace(members=[])), is_hashed)


class Alignment:
    """It sees the nodes in order."""

    def __init__(self) -> None:
        self.names = NameCache()
        self._states: dict[str, _First] = {}
        self._lists: dict[tuple[str, bool], list[str]] = {}
        self._others: dict[Hashable, Indexed] = {}

    def states(self, stage: PyomoStage, order: Mapping[str, Any]) -> list[Any]:
        """The incoming scalars, and then the outgoing ones."""
        members = []
        for named in stage.incoming, stage.outgoing:
            for name in order:
                if name not in self._states:
                    self._states[name] = _First.of(stage.outgoing[name])
                own = _like(named[name], self._states[name], name, "in the first node").indexed
                if own.shape != order[name]:
                    raise ModelError(
                        f"the state {name!r} has shape {own.shape}, but {order[name]} in the "
                        "first node"
                    )
                if own.keys is None and len(own.members) > 1:
                    self._check_list(name, named is stage.outgoing, self.names(own.members))
                members += own.members
        return members

    def others(self, kind: str, named: Mapping[str, Named]) -> dict[str, Named]:
        """Decisions, duals and parameters may have other indices at other nodes."""
        aligned = dict(named)
        for name, own in named.items():
            if (own.is_component and own.indexed.keys) or own.labels:
                key = kind, name, frozenset(own.indexed.keys or ())
                first = self._others.setdefault(key, own.indexed._replace(members=[]))
                aligned[name] = own._replace(
                    indexed=own.indexed.like(first.keys, first.shape, name)
                )
        return aligned

    def indexed_names(self, named: Mapping[str, Named]) -> IndexedNames:
        return IndexedNames.of({name: own.indices(self.names) for name, own in named.items()})

    def _check_list(self, name: str, is_outgoing: bool, own: list[str]) -> None:
        first = self._lists.setdefault((name, is_outgoing), own)
        if own != first and sorted(own) == sorted(first):
            raise ModelError(
                f"the state {name!r} lists the first node's variables in another order; use one "
                "order, or give the indexed Var or a slice, which is matched by its indices"
            )


def _like(named: Named, first: _First, name: str, where: str) -> Named:
    """Indexed variables are matched by index, and lists by position."""
    own, other = named.indexed, first.named.indexed
    if own.keys is None or other.keys is None or len(own.keys) == len(other.keys) == 1:
        if len(own.members) > 1 and (first.is_hashed or _First.of(named).is_hashed):
            raise ModelError(
                f"the state {name!r} is matched with a list, but its Pyomo set has no order; give "
                "indexed variables throughout, or make the set from a list"
            )
        return named
    if odd := set(own.keys) ^ set(other.keys):
        raise ModelError(
            f"the state {name!r} has other indices than {where}, such as "
            f"{shown([min(odd, key=str)])}; give it the same ones, or list its members in a Python "
            "list, which is matched by position"
        )
    return named._replace(indexed=own.like(other.keys, other.shape, name))


def _flat(key: Hashable) -> Key:
    return tuple(part for own in key for part in _flat(own)) if isinstance(key, tuple) else (key,)


def _ids(named: Named) -> list[int]:
    return list(map(id, named.indexed.members))
