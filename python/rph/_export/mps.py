"""One program as the lines of an MPS file."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO

import numpy as np

from rph._export.names import BOUNDS, OBJECTIVE, RANGES, RHS
from rph._program.flat import FlatProgram


def write_lines(file: IO[bytes], lines: Iterable[str]) -> None:
    rest = iter(lines)
    while block := list(islice(rest, 10_000)):
        file.write("\n".join([*block, ""]).encode())


def padded(name: str) -> str:
    """Fields stand where the fixed format has them, as far as they fit. Otherwise SCIP can take a
    line for one in that format, and two fields for one name with a blank."""
    return name + " " * (8 - len(name.encode()))


def number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(float(value) + 0.0).removesuffix(".0")


def line(kind: str, first: str, second: str, last: str = "") -> str:
    return f" {kind:<2} {padded(first)}  {padded(second)}  {last}".rstrip()


def mps_lines(
    title: str, program: FlatProgram, sign: float, columns: list[str], rows: list[str]
) -> Iterator[str]:
    """The file's objective is the program's times `sign`. Each row has a finite bound, and none has
    crossed ones. Stored zeros are written."""
    lower, upper = program.row_lower, program.row_upper
    # Of a range, the side nearer to 0 is the one that keeps all its digits.
    senses = np.where(lower == upper, "E", np.where(abs(upper) < abs(lower), "L", "G"))
    yield f"NAME          {title}"
    if sign < 0:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", f" N  {OBJECTIVE}")
    yield from (f" {sense}  {name}" for sense, name in zip(senses.tolist(), rows, strict=True))
    yield "COLUMNS"
    yield from _entries(program, sign, columns, rows)
    yield "RHS"
    if program.constant:
        yield line("", RHS, OBJECTIVE, number(-sign * program.constant))
    sides = np.where(senses == "L", upper, lower)
    yield from (line("", RHS, rows[k], number(sides[k])) for k in np.flatnonzero(sides))
    if len(ranged := np.flatnonzero(np.isfinite(upper - lower) & (senses != "E"))):
        yield "RANGES"
        yield from (line("", RANGES, rows[k], number(upper[k] - lower[k])) for k in ranged)
    yield "BOUNDS"
    for k in np.flatnonzero((program.lower != 0) | (program.upper < math.inf) | program.integer):
        yield from _bounds(columns[k], program.lower[k], program.upper[k], program.integer[k])
    if program.hessian.nnz:
        yield "QUADOBJ"
        squares = program.hessian.tocoo()
        for i, j, value in zip(squares.row, squares.col, squares.data, strict=True):
            if i <= j:
                yield line("", columns[i], columns[j], number(sign * value))
    yield "ENDATA"


def _entries(
    program: FlatProgram, sign: float, columns: list[str], rows: list[str]
) -> Iterator[str]:
    matrix, rows, in_marker = program.matrix.tocsc(), list(map(padded, rows)), False
    values, kinds = np.unique(matrix.data, return_inverse=True)
    texts, starts = list(map(number, values.tolist())), matrix.indptr.tolist()
    traits = zip(columns, program.cost.tolist(), program.integer.tolist(), strict=True)
    for column, (name, cost, is_integer) in enumerate(traits):
        if is_integer != in_marker:
            yield _marker(in_marker := is_integer)
        start, end = starts[column : column + 2]
        if cost or start == end:
            yield line("", name, OBJECTIVE, number(sign * cost))
        head = f"    {padded(name)}  "
        pairs = zip(matrix.indices[start:end].tolist(), kinds[start:end].tolist(), strict=True)
        yield from (f"{head}{rows[row]}  {texts[kind]}" for row, kind in pairs)
    if in_marker:
        yield _marker(False)


def _marker(opens: bool) -> str:
    return line("", "MARKER", "'MARKER'", " " * 15 + ("'INTORG'" if opens else "'INTEND'"))


def _bounds(name: str, lower: float, upper: float, is_integer: bool) -> Iterator[str]:
    """Readers differ in an integer's default bounds, and in what a negative upper bound implies."""
    if lower == upper:
        yield line("FX", BOUNDS, name, number(lower))
    elif lower == -math.inf and upper == math.inf:
        yield line("FR", BOUNDS, name)
    else:
        if lower == -math.inf:
            yield line("MI", BOUNDS, name)
        elif lower or is_integer or upper < 0:
            yield line("LO", BOUNDS, name, number(lower))
        if upper < math.inf:
            yield line("UP", BOUNDS, name, number(upper))
        elif is_integer:
            yield line("PL", BOUNDS, name)
