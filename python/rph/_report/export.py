"""The whole policy as CSV or JSON, written as it goes and without pandas."""

from __future__ import annotations

import csv
import functools
import io
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from rph._errors import ModelError
from rph._results.atomic import check_writable, replacing
from rph._results.result import Result
from rph._results.table import COLUMNS, blocks

_SCALARS = ("status", "message", "objective", "bound", "gap", "passes", "solves", "seconds")
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
# Names that begin with a letter, and that a spreadsheet would still take for a value.
_VALUE = re.compile(rf"(true|false|nan|inf|infinity|({_MONTH})[-/.,\s]*\d[-/.,:\d\s]*)\s*", re.I)


def report(result: Result) -> dict[str, Any]:
    """What the command line says in JSON. Numbers may still be infinite."""
    return {name: getattr(result, name) for name in _SCALARS} | {
        "value_at_risk": result.value_at_risk,
        "method": result.method,
        "stats": result.stats,
        "stages": result._tree.num_stages,
        "scenarios": result._tree.num_scenarios,
        "first_stage": {name: value.tolist() for name, value in result.decision().items()},
    }


def check_output(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".json"):
        raise ModelError(f"cannot tell the format of {path}; end its name with .csv or .json")
    check_writable(path)


def write_output(result: Result, path: Path) -> None:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", errors="backslashreplace", newline="")
        (_write_csv if path.suffix.lower() == ".csv" else _write_json)(result, text)
        text.detach()


def as_cell(name: str) -> str:
    """An apostrophe before whatever might be read as a formula, a number, a date or a truth."""
    plain = (name[:1].isalpha() or name[:1] == "_") and not _VALUE.fullmatch(name)
    return name if plain else f"'{name}"


def _write_csv(result: Result, file: TextIO) -> None:
    file.write(",".join(COLUMNS) + "\r\n")
    # The name comes first and in quotes, so it stays one cell where the separator is a semicolon.
    writer, cell = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC), functools.cache(as_cell)
    writer.writerows((cell(name), *rest) for name, *rest in _rows(result))


def _write_json(result: Result, file: TextIO) -> None:
    file.write("{\n")
    for key, value in report(result).items():
        file.write(f'  "{key}": {json.dumps(_finite(value), allow_nan=False)},\n')
    file.write('  "policy": [')
    for index, row in enumerate(_rows(result)):
        file.write(f"{',' * (index > 0)}\n    {json.dumps(dict(zip(COLUMNS, row, strict=True)))}")
    file.write("\n  ]\n}\n")


def _rows(result: Result) -> Iterator[tuple[Any, ...]]:
    for *columns, values in blocks(result):
        yield from zip(*(c.tolist() for c in columns), _finite(values.tolist()), strict=True)


def _finite(value: Any) -> Any:
    """None in the place of infinity and NaN, which neither format has."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
