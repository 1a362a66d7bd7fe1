"""Constraints and bounds that cannot hold together."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from rph._results.summary import printable

_SHOWN = 3
"""Of the elements of one constraint or variable."""
_FEW_LINES, _MOST_LINES = 40, 120
"""Beyond the first, stages are not shown apart."""


@dataclass(frozen=True)
class Member:
    kind: Literal["constraint", "bound", "integer", "across"]
    name: str
    """Such as `row DEMAND`, `constraint 2`, a variable's `level[0]`, or a key of `across`."""
    scenario: int
    stage: int
    element: tuple[int, ...] = ()
    """Of a CVXPY constraint, or of one across scenarios."""
    text: str = ""
    """The whole CVXPY constraint."""
    rule: str = ""
    """This member with its scenario's numbers, if that is short."""
    _others: tuple[int, ...] = field(default=(), repr=False)
    """The further scenarios that it stands for."""
    _title: str = field(default="", repr=False, compare=False)
    """Of its scenario."""

    def __str__(self) -> str:
        detail = self._detail
        joint = ", " if self.element else ": " * bool(detail)
        return printable(f"{self._place(self.stage)}, {self._subject}{joint}{detail}")

    def _place(self, last: int) -> str:
        """For the stages from its own to this one."""
        if self.kind == "across":
            return "across the scenarios"
        more = f" and {len(self._others):,} more" * bool(self._others)
        stages = f"stage {last}" if self.stage == last else f"stages {self.stage} to {last}"
        return f"{self._title or f'scenario {self.scenario}'}{more}, {stages}"

    @property
    def _subject(self) -> str:
        if self.kind != "constraint":
            return repr(self.name) if self.kind == "across" else self.kind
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
        return tuple(sorted({s for own in self.members for s in (own.scenario, *own._others)}))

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
            is_named = member.kind in ("constraint", "across")
            name = member.name if is_named else member.name.partition("[")[0]
            place = () if member.kind == "across" else (member.scenario, len(member._others))
            groups[place, member.stage * by_stage, member.kind, name, is_named].append(member)
        lines = []
        for (*_, kind, name, is_named), own in groups.items():
            if len(own) == 1 or (not is_named and len(own) <= _SHOWN):
                lines += [f"  {member}" for member in own]
                continue
            subject = own[0]._subject if is_named else f"{kind}s in {name}"
            lines.append(f"  {printable(f'{own[0]._place(own[-1].stage)}, {subject}')}")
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
        if any(own._others and own.rule for own in self.members):
            yield "Where several scenarios are meant, the numbers are those of the first."
        if self._domains:
            atoms = ", ".join(self._domains[:_SHOWN]) + " and others" * (
                len(self._domains) > _SHOWN
            )
            yield printable(f"These atoms also keep their arguments within their domains: {atoms}.")
        if not self.is_irreducible:
            yield "The search did not finish, so some of these may be innocent."
