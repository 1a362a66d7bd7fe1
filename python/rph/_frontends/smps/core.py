"""The core file: one deterministic program in MPS format."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rph._errors import ModelError
from rph._frontends.smps.bound_sets import BoundSets
from rph._frontends.smps.quadratic import Quadratic
from rph._frontends.smps.text import SENSES, Line, is_number, parse_file, shown

ROW = "a row of the core file"
COLUMN = "a column of the core file"

_VALUED_BOUNDS = ("UP", "LO", "FX", "LI", "UI", "SC")
_PLAIN_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}
BOUND_TYPES = (*_VALUED_BOUNDS, *_PLAIN_BOUNDS)


@dataclass
class Core:
    """The file's numbers by index. The objective is a row like any other, of sense N."""

    rows: dict[str, int] = field(default_factory=dict)
    senses: list[str] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    objective: int = -1
    maximize: bool = False
    matrix: dict[tuple[int, int], float] = field(default_factory=dict)
    hessian: dict[tuple[int, int], float] = field(default_factory=dict)
    """The upper triangle of Q in x'Qx / 2."""
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integer: set[int] = field(default_factory=set)
    semicontinuous: set[int] = field(default_factory=set)
    sets: dict[str, str] = field(default_factory=dict)
    """The name of the RHS and RANGES set, where the file gives one."""
    bound_sets: BoundSets = field(default_factory=BoundSets)
    lp_format: bool = False
    """If so the file has no list of columns, and they are in the order of their first mention."""
    columns_in_objective: int = 0
    """In LP format, how many columns the objective mentions. They come first."""


def read_mps_core(path: Path, text: str) -> Core:
    return parse_file(path, text, lambda lines: _Parser(path).parse(lines))


def check_rhs(line: Line, sense: str, value: float) -> None:
    """An infinite right-hand side may lift a constraint, and nothing else."""
    if math.isinf(value) and sense != ("L" if value > 0 else "G"):
        raise line.error(f"a row of type {sense} cannot have the right-hand side {value}")


def check_bound(line: Line, side: str, value: float) -> None:
    if value == (math.inf if side == "lower" else -math.inf):
        raise line.error(f"a column cannot have the {side} bound {value}")


def check_semicontinuous(line: Line, core: Core, column: int) -> None:
    if column in core.semicontinuous and not (
        0 <= core.lower.get(column, 0.0) < math.inf and 0 < core.upper[column] < math.inf
    ):
        raise line.error("a semi-continuous column needs finite bounds that are not negative")


class _Parser:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.core = Core()
        self.quadratic = Quadratic()
        self.section = "ROWS"
        self.in_marker = False
        self.objective_name: Line | None = None

    def parse(self, lines: Iterator[Line]) -> Core:
        readers: dict[str, Callable[[Line], None]] = {
            "ROWS": self.row,
            "COLUMNS": self.column,
            "RHS": self.row_values,
            "RANGES": self.row_values,
            "BOUNDS": self.bound,
            "OBJSENSE": self.sense,
            "OBJSENS": self.sense,
            "OBJNAME": self.name_objective,
            **dict.fromkeys(["QUADOBJ", "QMATRIX", "QSECTION"], self.product),
        }
        for line in lines:
            if not line.header:
                readers[self.section](line)
            elif line.header in readers:
                self.section = line.header
                self.open_section(line, readers[line.header])
            elif line.header in ("PERIODS", "INDEP", "BLOCKS", "SCENARIOS"):
                raise line.error("this is not a core file; the order is core, time, stoch")
            else:
                raise line.error(f"the {line.header} section is not supported")
        return self.finish()

    def open_section(self, line: Line, reader: Callable[[Line], None]) -> None:
        if len(line.fields) == 1:
            return
        if self.section.startswith("OBJ"):
            reader(line._replace(fields=line.fields[1:]))
        elif self.section != "QSECTION":
            self.core.sets[self.section + " header"] = line.fields[1]
        elif line.look_up(line.fields[1], self.core.rows, ROW) != self.find_objective():
            raise line.error("quadratic constraints are not supported")

    def sense(self, line: Line) -> None:
        word = " ".join(line.fields).upper()
        if word not in SENSES:
            raise line.expected("MAX or MIN")
        self.core.maximize = word.startswith("MAX")

    def name_objective(self, line: Line) -> None:
        if len(line.fields) != 1 or self.objective_name:
            raise line.expected("the name of one row")
        self.objective_name = line

    def row(self, line: Line) -> None:
        if len(line.fields) != 2 or line.fields[0].upper() not in ("N", "L", "G", "E"):
            raise line.expected("a row's type (N, L, G or E) and name")
        sense, name = line.fields
        if name in self.core.rows:
            raise line.error(f"row {shown(name)} is declared twice")
        self.core.rows[name] = len(self.core.rows)
        self.core.senses.append(sense.upper())

    def column(self, line: Line) -> None:
        core, fields = self.core, line.fields
        if len(fields) in (2, 3) and fields[-2].strip("'\"").upper() == "MARKER":
            marker = fields[-1].strip("'\"").upper()
            if marker in ("INTORG", "INTEND"):
                self.in_marker = marker == "INTORG"
                return
            if not is_number(marker):
                raise line.error(f"the marker {shown(marker)} is not supported")
        if len(fields) < 3 or len(fields) % 2 == 0:
            raise line.expected("a column, then pairs of a row and a value")
        column = core.columns.setdefault(fields[0], len(core.columns))
        if self.in_marker:
            core.integer.add(column)
        for name, text in zip(fields[1::2], fields[2::2], strict=True):
            place = line.look_up(name, core.rows, ROW), column
            if place in core.matrix:
                raise line.error(f"column {shown(fields[0])} has two entries in row {shown(name)}")
            core.matrix[place] = line.finite(text)

    def row_values(self, line: Line) -> None:
        core, fields = self.core, line.fields
        if len(fields) < 2:
            raise line.expected("a set's name, then pairs of a row and a value")
        if len(fields) % 2:
            self.name_set(line, fields[0])
            fields = fields[1:]
        values = core.rhs if self.section == "RHS" else core.ranges
        for name, text in zip(fields[::2], fields[1::2], strict=True):
            row, value = line.look_up(name, core.rows, ROW), line.limit(text)
            if self.section == "RHS":
                check_rhs(line, core.senses[row], value)
            elif core.senses[row] == "N":
                raise line.error(f"row {shown(name)} is of type N and cannot have a range")
            if values.setdefault(row, value) != value:
                raise line.error(f"row {shown(name)} has two values in {self.section}")

    def name_set(self, line: Line, name: str) -> None:
        first = self.core.sets.setdefault(self.section, name)
        if name.upper() != first.upper():
            raise line.error(
                f"{shown(name)} is a second {self.section} set after {shown(first)}; if the sets "
                "are alternatives, delete every line of those that you do not want, and if all "
                "sets apply, give them one name"
            )

    def bound(self, line: Line) -> None:
        core, kind, rest = self.core, line.fields[0].upper(), line.fields[1:]
        if kind not in BOUND_TYPES:
            raise line.expected(f"a bound's type ({', '.join(BOUND_TYPES)})")
        # The set's name is optional, and some writers give FR, MI, PL and BV an idle value.
        valued = kind in _VALUED_BOUNDS
        has_set = len(rest) == 3 or (len(rest) == 2 and self.starts_with_set(rest, valued))
        set_name = rest.pop(0) if has_set else None
        if not 1 + valued <= len(rest) <= 2:
            raise line.expected("a bound's type, set, column and value")
        column = line.look_up(rest[0], core.columns, COLUMN)
        value = line.limit(rest[1]) if len(rest) == 2 else 0.0
        lower, upper = _PLAIN_BOUNDS.get(kind) or (
            value if kind in ("LO", "LI", "FX") else None,
            value if kind not in ("LO", "LI") else None,
        )
        if set_name is not None:
            sides = ["lower"] * (lower is not None) + ["upper"] * (upper is not None)
            core.bound_sets.add(line, set_name, rest[0], kind, sides)
        if lower is not None:
            check_bound(line, "lower", lower)
            core.lower[column] = lower
        if upper is not None:
            check_bound(line, "upper", upper)
            core.upper[column] = upper
        if kind in ("BV", "LI", "UI"):
            core.integer.add(column)
        if kind == "SC":
            core.semicontinuous.add(column)
        check_semicontinuous(line, core, column)

    def starts_with_set(self, pair: list[str], valued: bool) -> bool:
        if valued:
            return pair[0] not in self.core.columns and pair[1] in self.core.columns
        return pair[1] in self.core.columns or pair[0] not in self.core.columns

    def product(self, line: Line) -> None:
        fields, columns = line.fields, self.core.columns
        if len(fields) < 3 or len(fields) % 2 == 0:
            raise line.expected("two columns and a value")
        first = line.look_up(fields[0], columns, COLUMN)
        for name, text in zip(fields[1::2], fields[2::2], strict=True):
            second = line.look_up(name, columns, COLUMN)
            self.quadratic.add(line, self.section, first, second, line.finite(text))

    def find_objective(self) -> int:
        if line := self.objective_name:
            row = line.look_up(line.fields[0], self.core.rows, ROW)
            if self.core.senses[row] != "N":
                raise line.error("the objective must be a row of type N")
            return row
        if "N" not in self.core.senses:
            raise ModelError(f"{self.path} has no objective; add a row of type N")
        return self.core.senses.index("N")

    def finish(self) -> Core:
        core = self.core
        if not core.columns:
            raise ModelError(f"{self.path} has no columns; is it the core file, and complete?")
        core.objective = self.find_objective()
        core.hessian = self.quadratic.triangle(core.maximize)
        # Two conventions of MPS, for columns whose bounds are not all given.
        for column in core.integer - core.lower.keys() - core.upper.keys():
            core.upper[column] = 1.0
        for column, upper in core.upper.items():
            if upper < 0:
                core.lower.setdefault(column, -math.inf)
        return core
