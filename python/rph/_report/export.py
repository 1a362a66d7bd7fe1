"""The whole policy, or the duals, as CSV or JSON, written as it goes and without pandas."""

import csv
import functools
import io
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from rph._errors import ModelError
from rph._results.atomic import check_writable, replacing
from rph._results.result import Result
from rph._results.table import COLUMNS, DUAL_COLUMNS, Block, blocks, dual_blocks, scalar_names

_SCALARS = ("status", "message", "objective", "bound", "gap", "passes", "solves", "seconds")
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
# Names that begin with a letter, and that a spreadsheet would still take for a value.
_VALUE = re.compile(rf"(true|false|nan|inf|infinity|({_MONTH})[-/.,\s]*\d[-/.,:\d\s]*)\s*", re.I)


def report(result: Result) -> dict[str, Any]:
    """What the command line says in JSON. Numbers may still be infinite."""
    across = {name: np.asarray(value).tolist() for name, value in result.across.items()}
    if result._layout.origin:
        first = dict(zip(scalar_names(result._layout, 0), result.x[0].tolist(), strict=False))
    else:
        first = {name: value.tolist() for name, value in result.decision().items()}
    return {name: getattr(result, name) for name in _SCALARS} | {
        **({"across": across} if across else {}),
        "value_at_risk": result.value_at_risk,
        "method": result.method,
        "stats": result.stats,
        "stages": result._tree.num_stages,
        "scenarios": result._tree.num_scenarios,
        "first_stage": first,
    }


def check_output(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".json"):
        raise ModelError(f"cannot tell the format of {path}; end its name with .csv or .json")
    check_writable(path)


def write_output(result: Result, path: Path) -> None:
    _write(result, path, "policy", COLUMNS, blocks(result._tree, result._layout, result.x))


def write_duals(result: Result, path: Path) -> None:
    _write(result, path, "duals", DUAL_COLUMNS, dual_blocks(result))


def as_cell(name: str) -> str:
    """An apostrophe before whatever might be read as a formula, a number, a date or a truth."""
    plain = (name[:1].isalpha() or name[:1] == "_") and not _VALUE.fullmatch(name)
    return name if plain else f"'{name}"


def _write(
    result: Result, path: Path, title: str, columns: tuple[str, ...], table: Iterator[Block]
) -> None:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", errors="backslashreplace", newline="")
        if path.suffix.lower() == ".csv":
            _write_csv(text, columns, table)
        else:
            _write_json(text, report(result), title, columns, table)
        text.detach()


def _write_csv(file: TextIO, columns: tuple[str, ...], table: Iterator[Block]) -> None:
    file.write(",".join(columns) + "\r\n")
    # The name comes first and in quotes, so it stays one cell where the separator is a semicolon.
    writer, cell = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC), functools.cache(as_cell)
    writer.writerows(
        [cell(own) if type(own) is str else own for own in row] for row in _rows(table)
    )


def _write_json(
    file: TextIO,
    facts: dict[str, Any],
    title: str,
    columns: tuple[str, ...],
    table: Iterator[Block],
) -> None:
    file.write("{\n")
    for key, value in facts.items():
        file.write(f'  "{key}": {json.dumps(_finite(value), allow_nan=False)},\n')
    file.write(f'  "{title}": [')
    for index, row in enumerate(_rows(table)):
        file.write(f"{',' * (index > 0)}\n    {json.dumps(dict(zip(columns, row, strict=True)))}")
    file.write("\n  ]\n}\n")


def _rows(table: Iterator[Block]) -> Iterator[tuple[Any, ...]]:
    for *columns, values in table:
        yield from zip(*(c.tolist() for c in columns), _finite(values.tolist()), strict=True)


def _finite(value: Any) -> Any:
    """None in the place of infinity and NaN, which neither format has."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
