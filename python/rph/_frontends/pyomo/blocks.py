"""The variables for which a Pyomo Block stands where it is listed."""

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core import Block, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr

from rph._errors import ModelError
from rph._frontends.pyomo.order import SetOrder


def is_block(item: object) -> bool:
    return isinstance(item, Block | BlockData)


class BlockReader:
    """It sees a model's stages from the last to the first.

    A variable in two stages is tied at the earlier. So a Block must not bring one into its stage
    unnoticed, if the user has meant it for a later one.
    """

    def __init__(self) -> None:
        self._order = SetOrder()
        self._later_blocks: set[int] = set()
        self._later: dict[int, int] = {}
        """By a variable's id, a later stage that has it by more than a Reference."""
        self._blocks: dict[int, Any] = {}
        self._owned: dict[int, tuple[Any, Any]] = {}
        self._referred: dict[int, tuple[Any, Any]] = {}
        """These three are the present stage's. A variable comes with its listed block."""

    def variables(self, block: Any) -> dict[str, Any]:
        """By their names within it. Those of deactivated parts count, since the active constraints
        may use them, as they do a Disjunct's indicator."""
        self._blocks[id(block)] = block
        found: dict[int, tuple[str, Any]] = {}
        for name, variable in self._walk(block, "", {id(block)}):
            found.setdefault(id(variable), (name, variable))
            store = self._owned if _lies_in(variable, block) else self._referred
            store[id(variable)] = variable, block
        return dict(found.values())

    def finish_stage(self, stage: int, variables: Sequence[Any]) -> set[int]:
        """Returns the ids of those of its variables that it has only by a Reference."""
        for key, (variable, block) in (self._referred | self._owned).items():
            if key in self._later:
                raise ModelError(
                    f"the Block {block.name!r} in stage {stage} holds {variable.name!r}, which "
                    f"stage {self._later[key]} lists too; list it only in the stage that decides "
                    "it, if need be by listing the Block's other variables in the Block's place"
                )
        referred = self._referred.keys() - self._owned.keys()
        self._later |= {key: stage for key in map(id, variables) if key not in referred}
        self._later_blocks |= self._blocks.keys()
        self._blocks, self._owned, self._referred = {}, {}, {}
        return referred

    def _walk(self, block: Any, prefix: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
        for component in block.component_objects(descend_into=False):
            if not (is_block(component) or isinstance(component, Var)):
                continue
            for index, member in self._items(component):
                name = prefix + component.local_name + index
                if not is_block(member):
                    yield name, member
                elif id(member) not in seen and id(member) not in self._later_blocks:
                    seen.add(id(member))
                    yield from self._walk(member, f"{name}.", seen)

    def _items(self, component: Any) -> list[tuple[str, Any]]:
        """Each member with the text of its index, in the order of the sets."""
        if not component.is_indexed():
            return [("", component)]
        pairs = [(index_repr(index), member) for index, member in component.items()]
        return [pairs[k] for k in self._order.sorted_places([member for _, member in pairs])]


def _lies_in(item: Any, block: Any) -> bool:
    while item is not None and item is not block:
        item = item.parent_block()
    return item is not None
