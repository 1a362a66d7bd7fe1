"""From a file's bytes to lines of fields, in free or fixed format."""

import bz2
import gzip
import io
import lzma
import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from rph._errors import ModelError
from rph._frontends.smps.limits import MAX_BYTES, MAX_LINE_LENGTH, MAX_LINES

T = TypeVar("T")

INFINITY = 1e20
"""MPS writers spell an absent bound as 1e20, 1e30 or more."""

READ_ERRORS = OSError, EOFError, zlib.error, lzma.LZMAError

SENSES = ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE")
_TITLES = ("NAME", "TIME", "STOCH")
_ENDS = ("ENDATA", "ENDDATA")
# The most fields that each header can have: a longer line is data that starts with such a name.
_HEADERS = {
    **dict.fromkeys(["ROWS", "COLUMNS", "COLS", "QUADOBJ", "QMATRIX", *_ENDS], 1),
    **dict.fromkeys(["RHS", "RANGES", "BOUNDS", "OBJSENSE", "OBJSENS", "OBJNAME"], 2),
    **dict.fromkeys(["QSECTION", "QCMATRIX", "SOS", "INDICATORS", "PERIODS", *_TITLES], 2),
    **dict.fromkeys(["CHANCE", "ICC", "SIMPLE", "ROBUST", "PLINQUAD", "NODES", "DISTRIB"], 2),
    **dict.fromkeys(["INDEP", "BLOCKS", "SCENARIOS"], 3),
}
KEYWORDS = frozenset([*_HEADERS, *SENSES])
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
_FORTRAN = str.maketrans("dD\N{MINUS SIGN}", "ee-")


class Line(NamedTuple):
    path: Path
    number: int
    fields: list[str]
    header: str
    """The keyword in upper case if the line opens a section, and otherwise empty."""

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self.path}, line {self.number}: {message}")

    def expected(self, form: str) -> ModelError:
        return self.error(f"expected {form}, but found {shown(' '.join(self.fields))}")

    def limit(self, field: str) -> float:
        """A number that may be infinite."""
        value = _to_float(field)
        if math.isnan(value):
            hint = "; write decimals with a point and no separators" if "," in field else ""
            raise self.error(f"{shown(field)} is not a number{hint}")
        return value if abs(value) < INFINITY else math.copysign(math.inf, value)

    def finite(self, field: str) -> float:
        value = self.limit(field)
        if math.isinf(value):
            raise self.error(f"{shown(field)} must be finite: below {INFINITY:g} in size")
        return value

    def look_up(self, name: str, known: Mapping[str, T], what: str) -> T:
        if name in known:
            return known[name]
        twin = next((other for other in known if other.lower() == name.lower()), None)
        hint = f"; names are case-sensitive: write {shown(twin)}" if twin else ""
        raise self.error(f"{shown(name)} is not {what}{hint}")


def shown(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def is_number(field: str) -> bool:
    return not math.isnan(_to_float(field))


def _to_float(field: str) -> float:
    if "_" in field:
        return math.nan
    try:
        return float(field)
    except ValueError:
        try:
            return float(field.translate(_FORTRAN))
        except ValueError:
            return math.nan


def parse_file(path: Path, text: str, parse: Callable[[Iterator[Line]], T]) -> T:
    """Parse in free format or, failing that, by columns, where names may contain blanks."""
    texts = text.split("\n")
    reached = [0, 0]

    def tracked(fixed: bool) -> Iterator[Line]:
        for line in _lines(path, texts, fixed):
            reached[fixed] = line.number
            yield line
        reached[fixed] = len(texts) + 1

    try:
        return parse(tracked(False))
    except ModelError as free_error:
        try:
            return parse(tracked(True))
        except ModelError as fixed_error:
            raise (fixed_error if reached[True] > reached[False] else free_error) from None


def has_end_line(text: str) -> bool:
    """Whether a file says ENDATA, and so was not cut short."""
    return any(line.upper().split()[:1] in [[end] for end in _ENDS] for line in text.split("\n"))


def _lines(path: Path, texts: list[str], fixed: bool) -> Iterator[Line]:
    """The lines that carry something, without the title and ENDATA."""
    first, ended = True, False
    for number, text in enumerate(texts, 1):
        if len(text) > MAX_LINE_LENGTH:
            problem = f"the line is over the limit of {MAX_LINE_LENGTH:,} characters"
            raise Line(path, number, [], "").error(problem)
        fields = text.split()
        if not fields or (fields[0][0] in "*#" and _is_comment(text, fields)):
            continue
        if "$" in fields[1:]:
            fields = fields[: fields.index("$", 1)]
        word = fields[0].upper()
        title = first and word in _TITLES
        # Some writers put the OBJSENSE section above the title.
        first = first and (word.startswith("OBJSENS") or (len(fields) == 1 and word in SENSES))
        if title:
            continue
        header = len(fields) <= _HEADERS.get(word, 0) and word not in _TITLES
        if header and text[0].isspace():
            header = not is_number(fields[-1])
        if fixed and not header and (match := _FIXED.fullmatch(text.ljust(61))):
            fields = [field.strip() for field in match.groups() if not field.isspace()]
        keyword = "COLUMNS" if word == "COLS" else word
        line = Line(path, number, fields, keyword if header else "")
        if line.header in _ENDS:
            ended = True
        elif ended:
            raise line.error("there is more after ENDATA; move it up, or start the line with *")
        else:
            yield line


def _is_comment(text: str, fields: list[str]) -> bool:
    # An indented line that ends in a number is data for a name such as *X1.
    return not text[0].isspace() or not fields[0].strip("*#") or not is_number(fields[-1])


def read_text(path: Path) -> str:
    """A file's text with plain line ends, whatever its compression and encoding."""
    from bs4 import UnicodeDammit

    try:
        with path.open("rb") as file:
            data = bytes(_read_bytes(file))
    except (*READ_ERRORS, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {path}: {reason}") from None
    # A byte-order mark comes before these, and Latin-1 takes any bytes.
    text = (data and UnicodeDammit(data, user_encodings=["utf-8", "latin-1"]).unicode_markup) or ""
    if "\0" in text:
        raise ModelError(f"cannot read {path}: it is not a text file; save it as UTF-8")
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise ModelError(f"cannot read {path}: it has more than the limit of {MAX_LINES:,} lines")
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    # DOS editors end a file with Ctrl-Z.
    return text.rstrip("\x1a\n")


def decompressed(file: io.BufferedReader) -> Any:
    """By its first bytes, whatever its name."""
    start = file.peek(6)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if start.startswith(b"BZh"):
        return bz2.BZ2File(file)
    return lzma.LZMAFile(file) if start.startswith(b"\xfd7zXZ") else file


def _read_bytes(file: io.BufferedReader) -> bytearray:
    stream, data = decompressed(file), bytearray()
    while chunk := stream.read(2**20):
        data += chunk
        if len(data) > MAX_BYTES:
            raise ValueError(f"it holds more than the limit of {MAX_BYTES // 2**20} MiB")
    return data
