"""From the text of a file in CPLEX's LP format to sections of tokens."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from rph._frontends.smps.text import Line, shown

_KEYWORDS = {
    "minimize": r"min(?:imi[sz]e|imum)?",
    "maximize": r"max(?:imi[sz]e|imum)?",
    "st": r"subject\s+to|such\s+that|s\.t\.?|st\.?",
    "unsupported": r"sos|lazy\s+constraints|user\s+cuts|general\s+constraints|pwl(?:obj)?",
    "bounds": r"bounds?",
    "general": r"gen(?:erals?)?|int(?:egers?)?",
    "binary": r"bin(?:ary|aries)?",
    "semi": r"semi-continuous|semis?",
    "end": r"end",
}
_HEADER = re.compile(
    r"\s*(?:" + "|".join(f"(?P<{name}>{words})" for name, words in _KEYWORDS.items()) + r")"
    r"(?!\S)(?!\s*[:<>=]|\s+free\b)",
    re.IGNORECASE,
)
_START = re.compile(rf"\s*(?:\\|(?:{_KEYWORDS['minimize']}|{_KEYWORDS['maximize']})\b)", re.I)

_LETTER = r"[^-+*/^:;<>=\[\]\s]"
_NAME = rf"{_LETTER}(?:{_LETTER}|\[[^\[\]\s]*\])*"
# Each group's name is the kind of its tokens. Any other character is its own kind.
_TOKEN = re.compile(
    rf"(?P<l>{_NAME})\s*:"  # a row's label
    r"|(?P<n>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"  # a number
    rf"|(?i:inf(?:inity)?)(?!{_LETTER}|\[))"
    r"|(?P<i><?->)"  # the arrow of an indicator constraint
    r"|(?P<s>[-+])"  # a sign
    r"|(?P<r>[<>]=?|=[<>=]?)"  # a relation
    r"|(?P<p>\^\s*2(?![0-9.]))"  # the power 2
    r"|(?P<h>\]\s*/\s*2(?![0-9.]))"  # the bracket and halving that end the quadratic terms
    rf"|(?![.,])(?P<v>{_NAME})"  # a variable
    r"|\S"
)


@dataclass
class Section:
    """A section's tokens, as parallel lists."""

    header: Line
    kinds: list[str] = field(default_factory=list)
    """One character a token, so that a regular expression can describe a statement."""
    texts: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    """The line that each token is on."""

    def line(self, position: int) -> Line:
        """The line of a token, or of the last one."""
        number = self.numbers[min(position, len(self.numbers) - 1)]
        return Line(self.header.path, number, [], "")

    def add(self, number: int, text: str) -> None:
        for match in _TOKEN.finditer(text):
            kind, token = match.lastgroup or match[0], match[match.lastgroup or 0]
            if kind == "s" and self.kinds[-1:] == ["s"]:
                self.texts[-1] = "+" if token == self.texts[-1] else "-"
            else:
                self.kinds.append(kind)
                self.texts.append(token)
                self.numbers.append(number)


def is_lp_format(text: str) -> bool:
    """Whether a file starts with an LP comment or the objective's sense, as no MPS file does."""
    return _START.match(text) is not None


def read_sections(path: Path, text: str) -> list[Section]:
    """The objective and the sections that follow it, without `end`."""
    sections: list[Section] = []
    line = Line(path, 1, [], "")
    for number, whole in enumerate(text.split("\n"), 1):
        rest = whole.partition("\\")[0].replace("\N{MINUS SIGN}", "-")
        if not rest.strip():
            continue
        match = _HEADER.match(rest)
        keyword = str(match.lastgroup) if match else ""
        line = Line(path, number, [match[keyword] if match else rest.strip()], keyword)
        _check_order(line, sections)
        if match:
            sections.append(Section(line))
        sections[-1].add(number, rest[match.end() :] if match else rest)
    if not sections or sections[-1].header.header != "end" or sections[-1].kinds:
        raise line.error("a file in LP format must finish with the word 'end'; is it complete?")
    return sections[:-1]


def _check_order(line: Line, earlier: list[Section]) -> None:
    is_objective = line.header in ("minimize", "maximize")
    if not earlier and not is_objective:
        raise line.expected("'minimize' or 'maximize', with which CPLEX's LP format starts")
    if earlier and earlier[-1].header.header == "end":
        raise line.error("there is more after 'end'; move it up, or start the line with \\")
    if earlier and is_objective:
        raise line.error("there is a second objective")
    if line.header == "unsupported":
        raise line.error(f"the section {shown(line.fields[0])} is not supported")
