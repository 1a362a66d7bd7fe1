"""What two CVXPY models must share for their arrays to mean the same, place by place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom

from rph._frontends.cvxpy.expressions import listed_variables, walk
from rph._frontends.subproblem import Subproblem


class Outline(NamedTuple):
    """A model without its numbers. The listed variables come first, and the others in the order
    of their first mention."""

    shapes: list[Hashable]
    names: list[str]
    """Those that the user gave to one unlisted variable each."""
    parts: list[Hashable]
    """For the objective and then each constraint: its kind, and what each of its sides holds."""

    @classmethod
    def of(cls, subproblem: Subproblem) -> Outline:
        model, listed = subproblem.model, {v.id: v for v in listed_variables(subproblem)}
        variables = [*listed.values(), *(v for v in model.variables() if v.id not in listed)]
        places = {variable.id: place for place, variable in enumerate(variables)}

        def contents(side: Any) -> tuple[Any, ...]:
            atoms = (n for n in walk([side]) if isinstance(n, Atom) and not isinstance(n, AffAtom))
            kinds = tuple(type(atom) for atom in atoms if atom.variables())
            return frozenset(places[variable.id] for variable in side.variables()), kinds

        named = (v for v in variables[len(listed) :] if v.name() != f"var{v.id}")
        return cls(
            [variable.shape for variable in variables],
            [name for name, count in Counter(v.name() for v in named).items() if count == 1],
            [
                (type(part), *map(contents, part.args))
                for part in (model.objective, *model.constraints)
            ],
        )

    def difference(self, other: Outline) -> str | None:
        """The first thing that both have and that differs. One may have more at the end."""
        if any(one != two for one, two in zip(self.shapes, other.shapes, strict=False)):
            return "their variables' shapes or order"
        # A name that only one of them has, such as `sold_3`, says nothing.
        common = set(self.names) & set(other.names)
        if [n for n in self.names if n in common] != [n for n in other.names if n in common]:
            return "the order of their named variables"
        for place, (one, two) in enumerate(zip(self.parts, other.parts, strict=False)):
            if one != two:
                return f"the terms of {f'constraint {place - 1}' if place else 'the objective'}"
        return None
