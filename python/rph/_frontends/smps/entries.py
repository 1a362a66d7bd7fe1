"""The numbers of the core file that a stoch file can make random, and how its lines name them."""

import math
from difflib import get_close_matches
from typing import Literal, NamedTuple

from rph._frontends.smps.core import BOUND_TYPES, COLUMN, ROW, Core, check_bound, check_rhs
from rph._frontends.smps.periods import Periods
from rph._frontends.smps.text import Line, shown

Mode = Literal["REPLACE", "ADD", "MULTIPLY"]
MODES: tuple[Mode, ...] = ("REPLACE", "ADD", "MULTIPLY")


class Entry(NamedTuple):
    """`fixed` stands for both bounds. The objective's row holds the costs and the constant."""

    kind: Literal["matrix", "rhs", "range", "lower", "upper", "fixed"]
    row: int = -1
    column: int = -1


_BOUNDS: dict[str, Literal["lower", "upper", "fixed"]] = {
    "LO": "lower",
    "LI": "lower",
    "UP": "upper",
    "UI": "upper",
    "FX": "fixed",
}


class Entries:
    """Reads the names and values on a stoch file's lines."""

    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self._known: dict[tuple[str, str], Entry] = {}
        self._rhs_names = self._set_names("RHS")
        self._range_names = self._set_names("RANGES") - self._rhs_names

    def _set_names(self, section: str) -> set[str]:
        sets = self.core.sets
        return {sets[key].upper() for key in (section, section + " header") if key in sets}

    def is_coefficient(self, fields: list[str]) -> bool:
        """Whether a line starts with a column and a row, even if the column is called SC or UP."""
        return len(fields) > 2 and fields[0] in self.core.columns and fields[1] in self.core.rows

    def first(self, line: Line) -> tuple[Entry, list[str]]:
        """The entry that a line starts with, and the fields from its value on."""
        fields = line.fields
        if len(fields) < 3:
            raise line.expected("a column, a row and a value")
        if entry := self._known.get((fields[0], fields[1])):
            return entry, fields[2:]
        kind = fields[0].upper()
        if kind in BOUND_TYPES and not self.is_coefficient(fields) and kind not in self._rhs_names:
            columns = self.core.columns
            has_set = len(fields) > 3 and (fields[2] in columns or fields[1] not in columns)
            return self._bound(line, kind, fields[1 + has_set]), fields[2 + has_set :]
        return self.named(line, fields[0], fields[1]), fields[2:]

    def named(self, line: Line, name: str, row_name: str) -> Entry:
        if (name, row_name) not in self._known:
            self._known[name, row_name] = self._in_bound_set(line, name, row_name) or self._in_row(
                line, name, line.look_up(row_name, self.core.rows, ROW)
            )
        return self._known[name, row_name]

    def _in_bound_set(self, line: Line, first: str, second: str) -> Entry | None:
        """The bound that a column and a BOUNDS set name, in either order."""
        core = self.core
        if second not in core.rows:
            for column, name in ((first, second), (second, first)):
                if column in core.columns and name in core.bound_sets:
                    return self._bound(line, core.bound_sets.only_type(line, name, column), column)
        return None

    def _in_row(self, line: Line, name: str, row: int) -> Entry:
        core, word = self.core, name.upper()
        if name in core.columns:
            if name != core.sets.get("RHS"):
                return Entry("matrix", row, core.columns[name])
            if (row, core.columns[name]) in core.matrix:
                raise line.error(f"{shown(name)} is both a column and the RHS set; rename one")
        if word in self._rhs_names:
            return Entry("rhs", row)
        if word in self._range_names or word in ("RANGES", "RANGE", "RNG"):
            if core.senses[row] == "N":
                raise line.error("a row of type N cannot have a range")
            return Entry("range", row)
        if word.startswith("RHS") or word == "RIGHT":
            return Entry("rhs", row)
        # Any other name may be a misspelt column, unless the core file leaves the set unnamed.
        if not self._rhs_names and row != core.objective and not self._is_like_column(word):
            self._rhs_names.add(word)
            return Entry("rhs", row)
        rhs = shown(core.sets.get("RHS", "RHS"))
        return Entry("matrix", row, line.look_up(name, core.columns, f"{COLUMN} or its set {rhs}"))

    def _is_like_column(self, word: str) -> bool:
        columns = [name.upper() for name in self.core.columns]
        return bool(get_close_matches(word, columns, n=1, cutoff=0.8))

    def _bound(self, line: Line, kind: str, name: str) -> Entry:
        if kind not in _BOUNDS:
            raise line.error(f"a bound of type {kind} cannot be random; use LO, UP or FX")
        column = line.look_up(name, self.core.columns, COLUMN)
        if column in self.core.semicontinuous:
            raise line.error("random bounds on a semi-continuous column are not supported")
        return Entry(_BOUNDS[kind], column=column)

    def stage(self, entry: Entry) -> int:
        """The stage whose data the entry is part of."""
        has_row = entry.row not in (-1, self.core.objective)
        if entry.column < 0 and not has_row:
            # The objective's constant affects no decision, so it may be revealed last.
            return len(self.periods.stages) - 1
        return max(
            int(self.periods.of_row[entry.row]) if has_row else 0,
            int(self.periods.of_column[entry.column]) if entry.column >= 0 else 0,
        )

    def core_value(self, entry: Entry) -> float:
        """What the core file says; NaN for the range of a row that has none."""
        core = self.core
        match entry.kind:
            case "matrix":
                return core.matrix.get((entry.row, entry.column), 0.0)
            case "rhs":
                return core.rhs.get(entry.row, 0.0)
            case "range":
                return core.ranges.get(entry.row, math.nan)
            case "upper":
                return core.upper.get(entry.column, math.inf)
            case _:
                return core.lower.get(entry.column, 0.0)

    def affine(self, line: Line, entry: Entry, mode: Mode) -> tuple[float, float]:
        """The offset and factor that turn a value on a line into the entry's value."""
        if mode == "REPLACE":
            return 0.0, 1.0
        base = self.core_value(entry)
        if not math.isfinite(base):
            raise line.error(f"{mode} needs a finite value for this entry in the core file")
        return (base, 1.0) if mode == "ADD" else (0.0, base)

    def value(self, line: Line, entry: Entry, text: str, mode: Mode) -> float:
        if mode != "REPLACE":
            offset, factor = self.affine(line, entry, mode)
            return offset + factor * line.finite(text)
        if entry.kind == "matrix":
            return line.finite(text)
        value = line.limit(text)
        if entry.kind == "rhs":
            check_rhs(line, self.core.senses[entry.row], value)
        elif entry.kind != "range":
            check_bound(line, entry.kind, value)
        return value


def sides(entry: Entry) -> tuple[Entry, ...]:
    """The entry itself, or the two bounds that it fixes."""
    if entry.kind == "fixed":
        return entry._replace(kind="lower"), entry._replace(kind="upper")
    return (entry,)
