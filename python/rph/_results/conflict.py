"""Constraints and bounds that cannot hold together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from rph._results.summary import printable

_SHOWN = 3
"""Of the elements of one constraint or variable in one scenario and stage."""
_MOST_LINES = 120


@dataclass(frozen=True)
class Member:
    kind: Literal["constraint", "bound", "integer"]
    name: str
    """Such as `row DEMAND`, `constraint 2`, or a variable's `level[0]`."""
    scenario: int
    stage: int
    element: tuple[int, ...] = ()
    """Of a CVXPY constraint."""
    text: str = ""
    """The whole CVXPY constraint."""
    rule: str = ""
    """This member with its scenario's numbers, if that is short."""

    def __str__(self) -> str:
        place = f"scenario {self.scenario}, stage {self.stage}"
        if self.kind != "constraint":
            return printable(
                f"{place}, {'bound' if self.kind == 'bound' else 'integer'}: {self.rule}"
            )
        element = f", element {list(self.element)}" if self.element else ""
        text = f" `{self.text}`" if self.text else ""
        return printable(f"{place}, {self.name}{text}{element}{': ' * bool(self.rule)}{self.rule}")


@dataclass(frozen=True, repr=False)
class Conflict:
    members: tuple[Member, ...]
    is_irreducible: bool
    """Whether the rest is proved feasible without any one member."""
    _has_domains: bool = False

    @property
    def scenarios(self) -> tuple[int, ...]:
        return tuple(sorted({member.scenario for member in self.members}))

    def __iter__(self) -> Iterator[Member]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __repr__(self) -> str:
        groups = defaultdict(list)
        for member in self.members:
            name = member.name if member.kind == "constraint" else member.name.partition("[")[0]
            groups[member.scenario, member.stage, member.kind, name].append(member)
        lines = []
        for (*_, name), own in groups.items():
            shown = own if len(own) <= _SHOWN + 1 else own[:_SHOWN]
            lines += [f"  {member}" for member in shown]
            lines += [f"    and {len(own) - _SHOWN:,} more of {printable(name)}"] * (
                shown is not own
            )
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = ["  and more; iterate over the conflict for them all"]
        return "\n".join([self._heading(), *lines, *self._notes()])

    def _heading(self) -> str:
        if len(self) <= 1:
            return (
                "This cannot hold:" if self.members else "The model's atoms have no common domain."
            )
        return f"These {len(self):,} constraints and bounds cannot hold together:"

    def _notes(self) -> Iterator[str]:
        if len(self.scenarios) > 1:
            yield "The scenarios must take the same decisions at the nodes that they share."
        if self._has_domains:
            yield "Atoms such as log and sqrt also keep their arguments within their domains."
        if not self.is_irreducible:
            yield "The search did not finish, so some of these may be innocent."
