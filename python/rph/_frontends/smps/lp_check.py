"""Checks a file in LP format, and respells it for HiGHS.

HiGHS reads some files as another model without failing: it drops a constant on a constraint's left,
and older versions take `maximise` or a column called `bin` for something else. So it is only given
statements that have one meaning, with standard keywords and with the names x0, x1, ... and r1, ...
"""

from __future__ import annotations

import re
from collections import defaultdict

from rph._errors import ModelError
from rph._frontends.smps.core import Core, check_bound, check_rhs
from rph._frontends.smps.lp_tokens import Section
from rph._frontends.smps.text import Line, shown

SMALLEST = 1e-12
"""HiGHS drops coefficients up to this size, and cannot be told to keep them."""

# Statements, in the kinds of `lp_tokens`: label, sign, number, variable, relation, power, half.
_PRODUCT = r"n?v(?:p|\*v)"
_TERM = rf"(?:n?v|n|\[s?{_PRODUCT}(?:s{_PRODUCT})*h)"
_OBJECTIVE = re.compile(rf"l?(?:s?{_TERM}(?:s{_TERM})*)?")
_LEFT_SIDE = re.compile(r"l?(?:s?n?v(?:sn?v)*)?")
_RIGHT_SIDE = re.compile(r"rs?n")
_BOUND = re.compile(r"(?:(?P<before>s?n)r)?(?P<column>v)(?:r(?P<after>s?n))?")
_LIKELY_CAUSES = {
    r"s?nrs?n?v": "a constraint with two sides is not supported; write one for each side",
    r"s?n[sr]": "a constraint has a constant on its left; move it to the right-hand side",
    r"s?\[": "quadratic constraints are not supported",
    r"rs?v": "a constraint has a column on its right; move it to the left-hand side",
}
_RELATIONS = {"L": "<=", "G": ">=", "E": "="}


class CheckedText:
    """The text for HiGHS, and a `Core` that has the names, senses and types but no numbers."""

    def __init__(self, sections: list[Section]) -> None:
        self.core = Core(objective=0, maximize=sections[0].header.header == "maximize")
        self.binary: set[int] = set()
        self.last_lines: dict[int, Line] = {}
        """For messages: the last line that bounds a column or gives its type."""
        self._statements: dict[str, list[str]] = defaultdict(list)
        checks = {"st": self._constraint, "bounds": self._bound}
        self._objective(sections[0])
        for section in sections[1:]:
            check = checks.get(section.header.header, self._typed_column)
            kinds, position = "".join(section.kinds), 0
            while position < len(kinds):
                position = check(section, kinds, position)
        for section in sections:
            if (word := section.header.fields[0]) in self.core.columns:
                raise section.header.error(f"{shown(word)} is both a keyword and a column")

    @property
    def text(self) -> str:
        lines = []
        for keyword in ("minimize", "maximize", "st", "bounds"):
            if keyword in self._statements:
                lines += [keyword, *self._statements[keyword]]
        return "\n".join([*lines, "end\n"])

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
        terms = self._terms(section, int(named), end, smallest=0.0)
        self.core.columns_in_objective = len(self.core.columns)
        self._statements[section.header.header].append(f"obj: {terms}")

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
        rhs = line.limit("".join(section.texts[middle + 1 : end]))
        check_rhs(line, sense, rhs)
        terms = self._terms(section, start + named, middle, SMALLEST)
        self._statements["st"].append(f"r{row}: {terms} {_RELATIONS[sense]} {rhs}")
        return end

    def _terms(self, section: Section, start: int, end: int, smallest: float) -> str:
        words: list[str] = []
        linear: set[str] = set()
        quadratic = False
        for position in range(start, end):
            kind, text = section.kinds[position], section.texts[position]
            if kind == "n":
                least = SMALLEST if quadratic else smallest
                if 0 < section.line(position).finite(text) <= least:
                    raise section.line(position).error(
                        f"the coefficient {text} is too small for LP format, where HiGHS would "
                        "drop it; write 0, rescale, or give the core file in MPS format"
                    )
            elif kind == "v":
                if not quadratic:
                    if text in linear:
                        raise section.line(position).error(
                            f"column {shown(text)} has two terms in one row; add them up"
                        )
                    linear.add(text)
                text = f"x{self._column(text)}"
                # Older versions of HiGHS need a coefficient in each product.
                if quadratic and section.kinds[position - 1] in "[s":
                    text = "1 " + text
            elif kind in "[h":
                quadratic = kind == "["
                if quadratic and words[-1:] == ["-"]:
                    raise section.line(position).error("move the minus sign inside the brackets")
            words.append(text)
        return " ".join(words)

    def _bound(self, section: Section, kinds: str, start: int) -> int:
        texts, line = section.texts, section.line(start)
        if kinds.startswith("vv", start) and texts[start + 1].lower() == "free":
            self._statements["bounds"].append(f"x{self._column(texts[start], line)} free")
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
            self._statements["bounds"].append(f"x{column} {_RELATIONS[sense]} {value}")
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
