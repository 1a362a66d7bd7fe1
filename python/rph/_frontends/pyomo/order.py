"""The order of a Pyomo model's indices, which must never be that of their hashes."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, KeysView, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from pyomo.common.sorting import sorted_robust
from pyomo.core.base.set import SetData, SetOf, SetOperator, SortedSetData

from rph._program.indices import Key, as_key

Rank = tuple[int, ...]


class _Factor(NamedTuple):
    """One of the sets whose product indexes a component."""

    width: int | None
    ranks: dict[Key, int]
    is_known: bool
    """Whether the user can know the order."""


class SetOrder:
    """An ordered set has its own order, and one that was made from a dict has the dict's. Any other
    is sorted. It remembers what it finds, and so serves a model only as that now stands."""

    def __init__(self) -> None:
        self._hashed: dict[int, tuple[Any, bool]] = {}
        self._factors: dict[int, tuple[Any, list[_Factor]]] = {}
        self._sets: dict[int, tuple[Any, _Factor]] = {}

    def is_hashed(self, component: Any) -> bool:
        """Whether Pyomo goes through it in the order of hashes."""
        if not component.is_indexed():
            return False
        if id(indices := component.index_set()) not in self._hashed:
            self._hashed[id(indices)] = indices, _is_hashed(indices)
        return self._hashed[id(indices)][1]

    def has_hashed(self, items: Iterable[Any]) -> bool:
        return any(map(self.is_hashed, _components(items)))

    def is_known(self, items: Iterable[Any]) -> bool:
        hashed = filter(self.is_hashed, _components(items))
        return all(factor.is_known for own in hashed for factor in self._factors_of(own))

    def sorted_places(self, items: Sequence[Any]) -> Sequence[int]:
        """Of the members of one component, or of one slice."""
        if not any(self.is_hashed(own) or _is_sparse(own) for own in _components(items)):
            return range(len(items))
        return sorted(range(len(items)), key=lambda place: self.rank(items[place]))

    def members(self, component: Any) -> list[Any]:
        return sorted(component.values(), key=self.rank)

    def rank(self, item: Any) -> Rank:
        return tuple(factor.ranks.get(part, -1) for factor, part in self.parts(item))

    def parts(self, item: Any) -> list[tuple[_Factor, Key]]:
        """Its index in each of its sets, after those of the blocks around it."""
        found = []
        for data in _lineage(item):
            if (component := data.parent_component()).is_indexed():
                rest = as_key(data.index())
                for factor in self._factors_of(component):
                    found.append((factor, rest[: factor.width]))
                    rest = rest[factor.width :]
        return found

    def _factors_of(self, component: Any) -> list[_Factor]:
        if id(component) not in self._factors:
            indices = component.index_set()
            sets = (
                list(indices.subsets(expand_all_set_operators=False)) if indices.isfinite() else []
            )
            if sets and all(isinstance(own.dimen, int) for own in sets):
                factors = [self._factor(own) for own in sets]
            else:
                is_hashed = self.is_hashed(component)
                keys = sorted_robust(component) if is_hashed else component
                factors = [_Factor(None, _ranks(keys), not is_hashed)]
            self._factors[id(component)] = component, factors
        return self._factors[id(component)][1]

    def _factor(self, indices: Any) -> _Factor:
        if id(indices) not in self._sets:
            members = _as_written(indices)
            is_known = members is not None or all(isinstance(own, Real) for own in indices)
            ranks = _ranks(sorted_robust(indices) if members is None else members)
            self._sets[id(indices)] = indices, _Factor(indices.dimen, ranks, is_known)
        return self._sets[id(indices)][1]


class NameOrder:
    """The order of the scalars' names over all scenarios, whose sets may differ."""

    def __init__(self) -> None:
        self._parts: dict[str, tuple[str, list[Key]]] = {}
        """For each name, its component's and its index in each set."""
        self._sets: dict[tuple[str, int], list[tuple[Key, ...]]] = defaultdict(list)
        self._stems: dict[str, int] = {}

    def add(self, items: Sequence[Any], names: Sequence[str], order: SetOrder) -> None:
        """One scenario's."""
        if self._parts.keys() >= set(names):
            return
        factors: dict[tuple[str, int, int], _Factor] = {}
        for item, name in zip(items, names, strict=True):
            stem = ".".join(data.parent_component().local_name for data in _lineage(item))
            parts = order.parts(item)
            self._parts.setdefault(name, (stem, [part for _, part in parts]))
            self._stems.setdefault(stem, len(self._stems))
            factors |= {(stem, k, id(factor)): factor for k, (factor, _) in enumerate(parts)}
        for (stem, level, _), factor in factors.items():
            self._sets[stem, level].append(tuple(factor.ranks))

    def sorted(self, names: Iterable[str]) -> list[str]:
        """Component by component, each in the order of its sets. Unknown names come last."""
        ranks = {place: _ranks(_merged(orders)) for place, orders in self._sets.items()}

        def rank(name: str) -> Rank:
            if name not in self._parts:
                return (len(self._stems),)
            stem, parts = self._parts[name]
            return self._stems[stem], *(ranks[stem, k].get(own, -1) for k, own in enumerate(parts))

        return sorted(names, key=rank)

    def within_components(self, names: Sequence[str]) -> list[str]:
        """Each component's names are sorted among the places that they have."""
        queues = defaultdict(list)
        for name in reversed(self.sorted(names)):
            queues[self._parts.get(name, (name,))[0]].append(name)
        return [queues[self._parts.get(name, (name,))[0]].pop() for name in names]


def _merged(orders: list[tuple[Key, ...]]) -> list[Key]:
    """One order that keeps them all, or the earlier where they disagree. Where they leave it open,
    numbers go by their values."""
    orders = list(dict.fromkeys(orders))
    members = list(dict.fromkeys(key for order in orders for key in order))
    are_numbers = all(isinstance(part, Real) for key in members for part in key)
    if are_numbers and all(list(order) == sorted(order) for order in orders):
        return sorted(members)
    # A linked list, so that a new member can go in behind the one that it follows.
    after: dict[Key | None, Key | None] = {None: None}
    last = None
    for order in orders:
        previous = None if any(key in after for key in order) else last
        for key in order:
            if key not in after:
                after[key], after[previous] = after[previous], key
                last = key if after[key] is None else last
            previous = key
    merged, following = [], after[None]
    while following is not None:
        merged.append(following)
        following = after[following]
    return merged


def is_hashed_set(indices: Any) -> bool:
    """Of a Pyomo set, or of any collection in Python."""
    if isinstance(indices, SetData):
        return _is_hashed(indices)
    return isinstance(indices, set | frozenset)


def _is_hashed(indices: Any) -> bool:
    if not indices.isfinite() or isinstance(indices, SortedSetData):
        return False
    if isinstance(indices, SetOperator):
        return any(map(_is_hashed, indices.subsets(expand_all_set_operators=True)))
    # An ordered set keeps the order in which it found its members in a Python set.
    origin = _origin(indices)
    is_copy = (
        _is_hashed(origin) if isinstance(origin, SetData) else isinstance(origin, set | frozenset)
    )
    return is_copy or not indices.isordered()


def _as_written(indices: Any) -> list[Hashable] | None:
    """The members in the order that the user gave, if there was one."""
    if not _is_hashed(indices):
        return list(indices)
    origin = _origin(indices)
    if isinstance(origin, SetData):
        origin = _as_written(origin)
    if not isinstance(origin, Sequence | Mapping | KeysView):
        return None
    members = [indices.get(member) for member in origin if member in indices]
    return members if len(set(members)) == len(indices) else None


def _origin(indices: Any) -> Any:
    """What the set was made from, or None. Pyomo has no public way to ask."""
    if isinstance(indices, SetOf):
        return indices._ref
    initializer = getattr(indices.parent_component(), "_init_values", None)
    return getattr(getattr(initializer, "_init", None), "val", None)


def _is_sparse(component: Any) -> bool:
    """Pyomo then goes through the members in the order in which they were made."""
    indices = component.index_set()
    return component.is_indexed() and indices.isfinite() and len(component) < len(indices)


def _ranks(members: Iterable[Hashable]) -> dict[Key, int]:
    return {key: rank for rank, key in enumerate(dict.fromkeys(map(as_key, members)))}


def _lineage(item: Any) -> list[Any]:
    """The blocks around it, from the outermost within its model, and then itself."""
    lineage = [item]
    while (block := lineage[-1].parent_block()) is not None and block.parent_block() is not None:
        lineage.append(block)
    return lineage[::-1]


def _components(items: Iterable[Any]) -> list[Any]:
    """Theirs, and those of the blocks around them."""
    samples = {id(item.parent_component()): item for item in items}.values()
    return [data.parent_component() for item in samples for data in _lineage(item)]
