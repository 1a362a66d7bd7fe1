"""A core file in CPLEX's LP format. Statements on whose meaning readers disagree are refused."""

import math
import re
from collections import defaultdict
from pathlib import Path

from rph._errors import ModelError
from rph._frontends.smps.core import Core, check_bound, check_rhs, check_semicontinuous
from rph._frontends.smps.lp_tokens import Section, read_sections
from rph._frontends.smps.quadratic import Quadratic
from rph._frontends.smps.text import Line, shown

# Statements, in the kinds of `lp_tokens`: label, sign, number, variable, relation, power, half.
_PRODUCT = r"n?v(?:p|\*v)"
_TERM = rf"(?:n?v|n|\[s?{_PRODUCT}(?:s{_PRODUCT})*h)"
_OBJECTIVE = re.compile(rf"l?(?:s?{_TERM}(?:s{_TERM})*)?")
_ONE_TERM = re.compile(
    r"(?=[s\[nv])(?P<sign>s)?(?:(?P<bracket>\[)|(?P<number>n)?(?:v(?P<product>p|\*v)?)?)"
)
_LEFT_SIDE = re.compile(r"l?(?:s?n?v(?:sn?v)*)?")
_RIGHT_SIDE = re.compile(r"rs?n")
_BOUND = re.compile(r"(?:(?P<before>s?n)r)?(?P<column>v)(?:r(?P<after>s?n))?")
_LIKELY_CAUSES = {
    r"s?nrs?n?v": "a constraint with two sides is not supported; write one for each side",
    r"s?n[sr]": "a constraint has a constant on its left; move it to the right-hand side",
    r"s?\[": "quadratic constraints are not supported",
    r"rs?v": "a constraint has a column on its right; move it to the left-hand side",
}


def read_lp_core(path: Path, text: str) -> Core:
    parser = _Parser(read_sections(path, text))
    core, names = parser.core, list(parser.core.columns)
    if not names:
        raise ModelError(f"{path} has no columns; is it the core file, and complete?")
    for column, line in parser.last_lines.items():
        _settle_bounds(line, core, names[column], column in parser.binary)
    return core


class _Parser:
    def __init__(self, sections: list[Section]) -> None:
        maximize = sections[0].header.header == "maximize"
        # With no name for the set, a misspelt column in the stoch file would be taken for it.
        self.core = Core(objective=0, maximize=maximize, sets={"RHS": "RHS"}, lp_format=True)
        self.binary: set[int] = set()
        self.last_lines: dict[int, Line] = {}
        """For messages: the last line that bounds a column or gives its type."""
        self._products: dict[tuple[int, int], float] = defaultdict(float)
        readers = {"st": self._constraint, "bounds": self._bound}
        self._objective(sections[0])
        for section in sections[1:]:
            read = readers.get(section.header.header, self._typed_column)
            kinds, position = "".join(section.kinds), 0
            while position < len(kinds):
                position = read(section, kinds, position)
        for section in sections:
            if (word := section.header.fields[0]) in self.core.columns:
                raise section.header.error(f"{shown(word)} is both a keyword and a column")

    def _objective(self, section: Section) -> None:
        kinds = "".join(section.kinds)
        end = _end(_OBJECTIVE, kinds, 0)
        if re.match(r"s?\[", kinds[end:]):
            raise section.line(end).error("write quadratic terms as [ 2 x ^ 2 + 4 x * y ] / 2")
        if end < len(kinds):
            raise _unexpected(section, end, "a term such as + 2 x, or 'subject to' on a new line")
        named = kinds.startswith("l")
        self.core.rows[section.texts[0] if named else "obj"] = 0
        self.core.senses.append("N")
        self.core.rhs[0] = -self._terms(section, kinds, int(named), end, 0)
        self.core.columns_in_objective = len(self.core.columns)
        quadratic = Quadratic()
        for (first, second), value in self._products.items():
            quadratic.add(section.header, "QUADOBJ", first, second, value)
        self.core.hessian = quadratic.triangle(self.core.maximize)

    def _constraint(self, section: Section, kinds: str, start: int) -> int:
        middle = _end(_LEFT_SIDE, kinds, start)
        end = _end(_RIGHT_SIDE, kinds, middle)
        line = section.line(middle)
        if end == middle:
            for pattern, cause in _LIKELY_CAUSES.items():
                if re.compile(pattern).match(kinds, middle):
                    raise line.error(cause)
            raise _unexpected(section, middle, "a term such as + 2 x, or <=, >= or = and a number")
        if kinds.startswith("i", end):
            raise line.error("indicator constraints are not supported")
        same_line = end < len(kinds) and section.numbers[end] == section.numbers[end - 1]
        if same_line and kinds[end] != "l":
            raise _unexpected(section, end, "a new line after the right-hand side's one number")
        core, named = self.core, kinds[start] == "l"
        row = len(core.rows)
        # No label has a colon, so a made-up name cannot clash with one.
        name = section.texts[start] if named else f"unnamed:{row}"
        if core.rows.setdefault(name, row) != row:
            raise section.line(start).error(f"row {shown(name)} is declared twice")
        sense = _sense(section.texts[middle])
        core.senses.append(sense)
        core.rhs[row] = line.limit("".join(section.texts[middle + 1 : end]))
        check_rhs(line, sense, core.rhs[row])
        self._terms(section, kinds, start + named, middle, row)
        return end

    def _terms(self, section: Section, kinds: str, start: int, end: int, row: int) -> float:
        """Takes the terms of a row, whose form has been checked. Returns their constant."""
        texts, constant, bracket_sign, seen = section.texts, 0.0, 1.0, set()
        for term in _ONE_TERM.finditer(kinds, start, end):
            value = -1.0 if term["sign"] and texts[term.start()] == "-" else 1.0
            if term["number"]:
                value *= section.line(at := term.start("number")).finite(texts[at])
            places = [k for k in range(*term.span()) if kinds[k] == "v"]
            columns = sorted(self._column(texts[k]) for k in places)
            if term["bracket"]:
                bracket_sign = value
            elif term["product"]:
                share = 1.0 if columns[0] == columns[-1] else 0.5
                self._products[columns[0], columns[-1]] += bracket_sign * share * value
            elif not columns:
                constant += value
            elif columns[0] in seen:
                raise section.line(places[0]).error(
                    f"column {shown(texts[places[0]])} has two terms in one row; add them up"
                )
            else:
                seen.add(columns[0])
                if value:
                    self.core.matrix[row, columns[0]] = value
        return constant

    def _bound(self, section: Section, kinds: str, start: int) -> int:
        texts, line = section.texts, section.line(start)
        if kinds.startswith("vv", start) and texts[start + 1].lower() == "free":
            column = self._column(texts[start], line)
            self.core.lower[column], self.core.upper[column] = -math.inf, math.inf
            return start + 2
        match = _BOUND.match(kinds, start)
        if not match or not (match["before"] or match["after"]):
            raise _unexpected(section, start, "a bound such as x <= 5, 0 <= x <= 5 or x free")
        at, end = match.start("column"), match.end()
        if end < len(kinds) and kinds[end] != "v" and section.numbers[end] == line.number:
            raise _unexpected(section, end, "a new line after the bound")
        limits = []
        if match["before"]:
            mirrored = {"L": "G", "G": "L", "E": "E"}[_sense(texts[at - 1])]
            limits.append((mirrored, line.limit("".join(texts[start : at - 1]))))
        if match["after"]:
            limits.append((_sense(texts[at + 1]), line.limit("".join(texts[at + 2 : end]))))
        if len(limits) == 2 and {sense for sense, _ in limits} != {"L", "G"}:
            raise line.error("a bound with two sides needs <= on both, or >= on both")
        column = self._column(texts[at], line)
        for sense, value in limits:
            for side in {"L": ["upper"], "G": ["lower"], "E": ["lower", "upper"]}[sense]:
                check_bound(line, side, value)
                (self.core.lower if side == "lower" else self.core.upper)[column] = value
        return end

    def _typed_column(self, section: Section, kinds: str, position: int) -> int:
        if kinds[position] != "v":
            raise _unexpected(section, position, "a column's name")
        column = self._column(section.texts[position], section.line(position))
        keyword = section.header.header
        (self.core.semicontinuous if keyword == "semi" else self.core.integer).add(column)
        if keyword == "binary":
            self.binary.add(column)
        return position + 1

    def _column(self, name: str, line: Line | None = None) -> int:
        column = self.core.columns.setdefault(name, len(self.core.columns))
        if line:
            self.last_lines[column] = line
        return column


def _end(pattern: re.Pattern[str], kinds: str, start: int) -> int:
    match = pattern.match(kinds, start)
    return match.end() if match else start


def _sense(relation: str) -> str:
    return "L" if "<" in relation else "G" if ">" in relation else "E"


def _unexpected(section: Section, position: int, expected: str) -> ModelError:
    found = " ".join(section.texts[position : position + 3])
    return section.line(position).error(
        f"expected {expected}, but found {shown(found) if found else 'the end of the section'}"
    )


def _settle_bounds(line: Line, core: Core, name: str, binary: bool) -> None:
    """Refuse the bounds on whose meaning the readers of LP format disagree."""
    column = core.columns[name]
    lower, upper = core.lower.setdefault(column, 0.0), core.upper.setdefault(column, math.inf)
    if binary:
        core.lower[column] = lower = 0.0 if math.isinf(lower) else lower
        core.upper[column] = upper = 1.0 if math.isinf(upper) else upper
        if lower < 0 or upper > 1:
            raise line.error(
                f"{shown(name)} is binary but has a bound outside [0, 1]; "
                "remove the bound, or list the column under 'general'"
            )
    if upper < 0 and lower == 0:
        raise line.error(
            f"{shown(name)} has a negative upper bound and the lower bound 0; "
            f"for no lower bound, write -inf <= {name} <= {upper:g}"
        )
    check_semicontinuous(line, core, column)
