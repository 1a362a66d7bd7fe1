"""Constraints and bounds that cannot hold together."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from rph._results.summary import printable

_SHOWN = 3
"""Of the elements of one constraint or variable."""
_FEW_LINES, _MOST_LINES = 40, 120
"""Beyond the first, stages are not shown apart."""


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
        detail = self._detail
        joint = ", " if self.element else ": " * bool(detail)
        return printable(
            f"scenario {self.scenario}, stage {self.stage}, {self._subject}{joint}{detail}"
        )

    @property
    def _subject(self) -> str:
        if self.kind != "constraint":
            return self.kind
        return f"{self.name} `{self.text}`" if self.text else self.name

    @property
    def _detail(self) -> str:
        element = f"element {list(self.element)}" if self.element else ""
        return ": ".join(filter(None, [element, self.rule]))


@dataclass(frozen=True, repr=False)
class Conflict:
    members: tuple[Member, ...]
    is_irreducible: bool
    """Whether the rest is proved feasible without any one member."""
    _domains: tuple[str, ...] = ()
    """The atoms whose domains hold throughout, and may be part of the cause."""

    @property
    def scenarios(self) -> tuple[int, ...]:
        return tuple(sorted({member.scenario for member in self.members}))

    def __iter__(self) -> Iterator[Member]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __repr__(self) -> str:
        lines = self._lines(by_stage=True)
        if len(lines) > _FEW_LINES:
            lines = self._lines(by_stage=False)
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = ["  and more; iterate over the conflict for them all"]
        return "\n".join([self._heading(), *lines, *self._notes()])

    def _lines(self, by_stage: bool) -> list[str]:
        """The elements of one constraint, or the bounds of one variable, stand together."""
        groups = defaultdict(list)
        for member in self.members:
            name = member.name if member.kind == "constraint" else member.name.partition("[")[0]
            groups[member.scenario, member.stage * by_stage, member.kind, name].append(member)
        lines = []
        for (scenario, _, kind, name), own in groups.items():
            if len(own) == 1 or (kind != "constraint" and len(own) <= _SHOWN):
                lines += [f"  {member}" for member in own]
                continue
            first, last = own[0].stage, own[-1].stage
            stages = f"stage {first}" if first == last else f"stages {first} to {last}"
            subject = own[0]._subject if kind == "constraint" else f"{kind}s in {name}"
            lines.append(f"  {printable(f'scenario {scenario}, {stages}, {subject}')}")
            lines += [f"      {printable(member._detail)}" for member in own[:_SHOWN]]
            lines += [f"      and {len(own) - _SHOWN:,} more"] * (len(own) > _SHOWN)
        return lines

    def _heading(self) -> str:
        if len(self) <= 1:
            return (
                "This cannot hold:" if self.members else "The model's atoms have no common domain."
            )
        return f"These {len(self):,} constraints and bounds cannot hold together:"

    def _notes(self) -> Iterator[str]:
        if len(self.scenarios) > 1:
            yield "The scenarios must take the same decisions at the nodes that they share."
        if self._domains:
            atoms = ", ".join(self._domains[:_SHOWN]) + " and others" * (
                len(self._domains) > _SHOWN
            )
            yield printable(f"These atoms also keep their arguments within their domains: {atoms}.")
        if not self.is_irreducible:
            yield "The search did not finish, so some of these may be innocent."
