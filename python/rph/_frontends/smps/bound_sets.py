"""The named sets of a core file's BOUNDS section."""

from rph._frontends.smps.text import Line, shown


class BoundSets:
    """Which set gives which bound. Set names are compared in any letter case.

    In the MPS standard several sets are alternatives, but some writers use the name as a label for
    each bound. So all sets apply together, unless two of them give the same bound.
    """

    def __init__(self) -> None:
        self._types: dict[str, dict[str, tuple[str, ...]]] = {}
        """The types of the bounds, by set and column."""
        self._owners: dict[tuple[str, str], tuple[str, int]] = {}
        """The set and the line that first gave a column's lower or upper bound."""

    def __contains__(self, name: str) -> bool:
        return name.upper() in self._types

    def add(self, line: Line, name: str, column: str, kind: str, sides: list[str]) -> None:
        for side in sides:
            owner, number = self._owners.setdefault((column, side), (name, line.number))
            if owner.upper() != name.upper():
                raise line.error(
                    f"the BOUNDS sets {shown(owner)} (line {number}) and {shown(name)} both give "
                    f"the {side} bound of {shown(column)}; if the sets are alternatives, delete "
                    "every line of those that you do not want, and if all sets apply, delete one "
                    "of these two lines"
                )
        types = self._types.setdefault(name.upper(), {})
        if kind not in types.setdefault(column, ()):
            types[column] += (kind,)

    def only_type(self, line: Line, name: str, column: str) -> str:
        """The type of bound that a stoch file means by a set and a column alone."""
        types = self._types[name.upper()].get(column, ())
        if len(types) != 1:
            given = f"bounds of types {' and '.join(types)}" if types else "no bound"
            raise line.error(
                f"it is not clear which bound this is, since the core file's set {shown(name)} "
                f"gives {shown(column)} {given}; write LO, UP or FX, then the set and the column"
            )
        return types[0]
