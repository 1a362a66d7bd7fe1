"""The variables that a `Subproblem` lists, and the constraints that it names, as scalars."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from rph._errors import ModelError
from rph._frontends.pyomo.blocks import BlockReader, is_block
from rph._frontends.pyomo.components import check_model
from rph._frontends.pyomo.order import SetOrder
from rph._program.across import Across
from rph._program.indices import as_grid, as_key, split_name
from rph._program.layout import Shape
from rph._tree.labels import labels_of


class Indexed(NamedTuple):
    """What one name stands for."""

    shape: Shape
    members: list[Any]
    """In C order."""
    keys: list[Hashable] | None = None
    """Their indices, if they are an indexed component, a slice or a dict."""

    def like(self, keys: list[Hashable] | None, shape: Shape, name: str) -> Indexed:
        """In the order of scenario 0's indices, since a Pyomo set may have them in any."""
        if self.keys is None or keys is None or self.keys == keys:
            return self
        if odd := set(self.keys) ^ set(keys):
            raise ModelError(
                f"{name!r} has other indices than in scenario 0, such as {min(odd, key=str)!r}; "
                "give it the same ones in all scenarios, or list its members in a Python list"
            )
        by_key = dict(zip(self.keys, self.members, strict=True))
        return Indexed(shape, [by_key[key] for key in keys], keys)


class ListedModel(NamedTuple):
    model: Any
    stages: list[dict[str, Indexed]]
    duals: dict[str, Indexed]
    across: dict[Across, Indexed]
    """`across.py` finds them."""

    @classmethod
    def of(cls, model: Any, stages: Sequence[Any], duals: object) -> ListedModel:
        check_model(model)
        if not isinstance(duals, Mapping | None):
            raise ModelError(
                f"duals must be a dict from name to constraint, not {type(duals).__name__}; or "
                "leave it out, since every Pyomo constraint has a dual under its own name"
            )
        named = _named(duals or {}, Constraint, "in duals")
        return cls(model, _stages(stages), named, {})


def _stages(given: Sequence[Any]) -> list[dict[str, Indexed]]:
    blocks, stages, referred = BlockReader(), list[dict[str, Indexed]](), list[set[int]]()
    # From the last, so that a Block can leave out those inside it that later stages list.
    for stage in reversed(range(len(given))):
        stages.insert(0, _stage(stage, given[stage], blocks))
        referred.insert(0, blocks.finish_stage(stage, members_of(stages[:1])))
    # A Block's Reference to an earlier decision is not to show that a second time in the result.
    for stage, ids in enumerate(referred):
        if ids and not isinstance(given[stage], Mapping):
            ids = ids.intersection(map(id, members_of(stages[:stage])))
            stages[stage] = {n: v for n, v in stages[stage].items() if id(v.members[0]) not in ids}
    return stages


def members_of(stages: Sequence[Mapping[str, Indexed]]) -> list[Any]:
    return [member for stage in stages for indexed in stage.values() for member in indexed.members]


def _stage(stage: int, listed: object, blocks: BlockReader) -> dict[str, Indexed]:
    """One that is no dict lists each scalar under its Pyomo name."""
    if isinstance(listed, Mapping):
        return _named(listed, Var, f"in stage {stage}", blocks)
    variables = indexed_of(listed, Var, f"stage {stage}", blocks).members
    if (order := SetOrder()).has_hashed(variables):
        # The list itself may have been made by going through such a set.
        variables = sorted(variables, key=lambda own: (split_name(own.name)[0], order.rank(own)))
    return {variable.name: Indexed((), [variable]) for variable in variables}


def _named(
    items: Mapping[Any, Any], kind: Any, where: str, blocks: BlockReader | None = None
) -> dict[str, Indexed]:
    for name in items:
        if not isinstance(name, str):
            raise ModelError(f"there is the name {name!r} {where}; names must be strings")
    return {
        name: indexed_of(item, kind, f"{name!r} {where}", blocks) for name, item in items.items()
    }


def indexed_of(item: Any, kind: Any, what: str, blocks: BlockReader | None = None) -> Indexed:
    """`kind` is the type of component that is wanted, and `what` names the item in errors. A Block
    stands for its variables."""
    if isinstance(item, IndexedComponent_slice):
        try:
            pairs = list(item.wildcard_items())
        except (AttributeError, KeyError, IndexError) as error:
            raise ModelError(f"{what} is a slice that Pyomo cannot expand: {error}") from error
        if kind is Var and pairs and all(is_block(own) for _, own in pairs):
            return _of_blocks(pairs, blocks or BlockReader())
        return _indexed(pairs, kind, what)
    if kind is Var and is_block(item):
        return _of_blocks([((), item)], blocks or BlockReader())
    if getattr(item, "ctype", None) is kind:
        return (
            _indexed(list(item.items()), kind, what) if item.is_indexed() else Indexed((), [item])
        )
    parts = [indexed_of(part, kind, what, blocks) for part in _parts(item, kind, what)]
    return stacked(parts, labels_of(item))


def _indexed(pairs: list[tuple[Hashable, Any]], kind: Any, what: str) -> Indexed:
    """A slice over blocks can end at components that have indices of their own."""
    flat = []
    for key, item in pairs:
        if getattr(item, "ctype", None) is not kind:
            raise _wrong_kind(item, kind, what)
        inner = item.items() if item.is_indexed() else [((), item)]
        flat += [(as_key(key) + as_key(index), member) for index, member in inner]
    flat = [flat[place] for place in SetOrder().sorted_places([member for _, member in flat])]
    grid = as_grid([key for key, _ in flat])
    ordered = [flat[place] for place in np.ravel(grid).tolist()]
    return Indexed(grid.shape, [member for _, member in ordered], [key for key, _ in ordered])


def _of_blocks(pairs: list[tuple[Hashable, Any]], reader: BlockReader) -> Indexed:
    """A block's variables are one axis, the last, and go by their names within it."""
    flat = [
        (as_key(key) + as_key(index), block)
        for key, item in pairs
        for index, block in (item.items() if item.is_indexed() else [((), item)])
    ]
    flat = [flat[place] for place in SetOrder().sorted_places([block for _, block in flat])]
    grid = as_grid([key for key, _ in flat]) if len(flat) != 1 or flat[0][0] else np.array(0)
    parts = [(flat[k][0], reader.variables(flat[k][1])) for k in np.ravel(grid).tolist()]
    members = [variable for _, own in parts for variable in own.values()]
    is_even = len({tuple(own) for _, own in parts}) == 1
    shape = (*grid.shape, len(parts[0][1])) if is_even else (len(members),)
    return Indexed(shape, members, [(*key, name) for key, own in parts for name in own])


def stacked(parts: list[Indexed], labels: Sequence[Hashable]) -> Indexed:
    """`labels` are those of a dict or a Series; a list has none."""
    members, shapes = [m for part in parts for m in part.members], {part.shape for part in parts}
    shape = (len(parts), *shapes.pop()) if len(shapes) == 1 else (len(members),)
    if not labels and all(part.keys is None for part in parts):
        return Indexed(shape, members)
    keys = [
        (label, key)
        for label, part in zip(labels or range(len(parts)), parts, strict=True)
        for key in part.keys or range(len(part.members))
    ]
    return Indexed(shape, members, list(keys))


def _parts(item: Any, kind: Any, what: str) -> Iterable[Any]:
    is_pyomo = type(item).__module__.startswith("pyomo.")
    if (
        is_pyomo
        or isinstance(item, str | bytes | set | frozenset)
        or not isinstance(item, Iterable)
    ):
        raise _wrong_kind(item, kind, what)
    return item.values() if isinstance(item, Mapping) else item


def _wrong_kind(item: object, kind: Any, what: str) -> ModelError:
    named = f" {item.name!r}" if hasattr(item, "ctype") and hasattr(item, "name") else ""
    remedy = ", or a Block; tie any expression to a Var with an equality constraint" * (kind is Var)
    return ModelError(
        f"{what} holds the {type(item).__name__}{named}, but must be a {kind.__name__}, a slice of "
        f"one, or a list of those{remedy}"
    )
