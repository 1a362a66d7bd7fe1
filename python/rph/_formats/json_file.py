"""JSON files, compressed or not: whole, or one member at a time."""

import io
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO, TypeVar

from rph._errors import ModelError
from rph._formats import limits
from rph._formats.json_item import DECODER, Item
from rph._frontends.smps.text import READ_ERRORS, decompressed
from rph._results.atomic import as_path

T = TypeVar("T")

_BLANKS = re.compile(r"[ \t\n\r]*")
_STRINGS_AND_BRACKETS = re.compile(r'"(?:[^"\\]|\\.)*+"|[][{}]')


def input_path(path: object) -> Path:
    return Path(os.path.expanduser(as_path(path)))


def read_json(path: Path) -> Item:
    with scanning(path, limits.MAX_BYTES, limits.MAX_BYTES + 1) as scanner:
        if sum(map(scanner.text.count, ",[{")) > limits.MAX_VALUES:
            raise ModelError(f"{path} has more than the limit of {limits.MAX_VALUES:,} values")
        return Item(scanner.value(), path)


@contextmanager
def scanning(path: Path, most: int, window: int) -> Iterator["Scanner"]:
    """For a block that reads the file's one value. The file may have `most` characters."""
    try:
        with path.open("rb") as file:
            _check_size(path, os.fstat(file.fileno()).st_size, most)
            start = (stream := decompressed(file)).peek(512)
            if start.startswith(b"PK\3\4") or start[257:262] == b"ustar":
                kind, tool = ("ZIP", "unzip") if start.startswith(b"PK") else ("tar", "tar -xf")
                raise ModelError(
                    f"{path} is a {kind} archive; unpack it with `{tool}`, and give the "
                    ".problem.json or .sof.json file"
                )
            with io.TextIOWrapper(stream, json.detect_encoding(start), newline="") as text:
                yield (scanner := Scanner(path, text, most, window))
                scanner.end()
    except UnicodeDecodeError as error:
        near = error.object[max(error.start - 30, 0) : error.start + 10]
        raise ModelError(
            f"cannot read {path}: the bytes {near!r} are not {error.encoding}; JSON is saved as "
            "UTF-8"
        ) from None
    except READ_ERRORS as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {path}: {reason}") from None


def _check_size(path: Path, size: int, most: int) -> None:
    if size > most:
        raise ModelError(f"{path} holds more than the limit of {most / 2**20:,.4g} MiB")


class Scanner:
    """A cursor with at least `window` characters ahead of it, in which any one value must fit."""

    def __init__(self, path: Path, file: TextIO, most: int, window: int) -> None:
        self._path, self._file, self._most, self._window = path, file, most, window
        self.text, self._at, self._has_more = "", 0, True
        self._size, self._lines, self._columns = 0, 0, 0
        """All that was read; the lines before `text`, and the characters before it in its line."""
        self._seen, self._seen_size = dict[str, Any](), 0
        self._next()

    def value(self) -> Any:
        self._next()
        try:
            value, self._at = DECODER.raw_decode(self.text, self._at)
        except json.JSONDecodeError as error:
            is_cut = error.pos > len(self.text) - 10 or error.msg.startswith("Unterminated")
            if is_cut and self._has_more:
                raise self._too_long() from None
            raise self._invalid(error.msg.removesuffix(" at"), error.pos) from None
        except RecursionError:
            raise self._too_deep() from None
        return value

    def converted(self, convert: Callable[[Any], T]) -> T:
        """`convert(self.value())`, but an object whose text was seen lately is not parsed again."""
        self._next()
        start, end = self._at, self.text.find("}", self._at) + 1
        if (text := self.text[start:end]) in self._seen:
            self._at, known = end, self._seen[text]
            return known  # type: ignore[no-any-return]
        result = convert(self.value())
        if self._at == end:
            if self._seen_size > 4 * self._window:
                self._seen, self._seen_size = {}, 0
            self._seen[text], self._seen_size = result, self._seen_size + len(text)
        return result

    def keys(self) -> Iterator[str]:
        """Of the object at the cursor. The caller reads each one's value."""
        self._take("{")
        if self._next() == "}":
            self._take("}")
            return
        while True:
            if self._next() != '"':
                raise self._invalid("Expecting a key in double quotes", self._at)
            key = self.value()
            self._take(":")
            yield key
            if self._take(",}") == "}":
                return

    def end(self) -> None:
        if self._next():
            raise self._invalid("There is more after the end", self._at)

    def _take(self, characters: str) -> str:
        if not (found := self._next()) or found not in characters:
            raise self._invalid(f"Expecting {' or '.join(map(repr, characters))}", self._at)
        self._at += 1
        return found

    def _next(self) -> str:
        """Moves past blanks, to the character that it returns; none at the file's end."""
        self._fill()
        start, self._at = self._at, _BLANKS.match(self.text, self._at).end()  # type: ignore[union-attr]
        if self._at - start >= self._window:
            self._at = start
            raise self._too_long()
        self._fill()
        return self.text[self._at : self._at + 1]

    def _fill(self) -> None:
        if self._has_more and len(self.text) - self._at < self._window:
            more = self._file.read(self._window)
            self._size, self._has_more = self._size + len(more), len(more) == self._window
            _check_size(self._path, self._size, self._most)
            self._lines, self._columns = self._position(self._at)
            self.text, self._at = self.text[self._at :] + more, 0

    def _position(self, at: int) -> tuple[int, int]:
        if (last := self.text.rfind("\n", 0, at)) < 0:
            return self._lines, self._columns + at
        return self._lines + self.text.count("\n", 0, at), at - last - 1

    def _error(self, message: str, at: int) -> ModelError:
        line, column = self._position(at)
        return ModelError(f"{self._path}, line {line + 1}, column {column + 1}: {message}")

    def _invalid(self, fault: str, at: int) -> ModelError:
        if not self._has_more and at >= len(self.text):
            return self._error("the file ends before its JSON does; is it complete?", at)
        found = self.text[at : at + 20]
        return self._error(f"not valid JSON: {fault[0].lower()}{fault[1:]}, at {found!r}", at)

    def _too_long(self) -> ModelError:
        return self._error(
            f"what starts here is longer than the limit of {self._window / 2**20:.4g} MiB", self._at
        )

    def _too_deep(self) -> ModelError:
        depth, at = 0, self._at
        for token in _STRINGS_AND_BRACKETS.finditer(self.text, self._at):
            depth, at = depth + (token[0] in "[{") - (token[0] in "]}"), token.start()
            if depth > limits.MAX_DEPTH:
                break
        return self._error(f"the nesting is deeper than the limit of {limits.MAX_DEPTH}", at)
