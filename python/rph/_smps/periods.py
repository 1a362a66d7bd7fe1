"""The time file: the stage of each row and column."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rph._arrays import Ints
from rph._errors import ModelError
from rph._smps.core import COLUMN, ROW, Core
from rph._smps.limits import MAX_STAGES
from rph._smps.text import Line, parse_file, shown

PERIOD = "a period of the time file"


@dataclass(frozen=True, eq=False)
class Periods:
    stages: dict[str, int]
    of_row: Ints
    of_column: Ints


def read_periods(path: Path, core: Core) -> Periods:
    return parse_file(path, lambda lines: _parse(path, lines, core))


def _parse(path: Path, lines: Iterator[Line], core: Core) -> Periods:
    sections: dict[str, list[Line]] = {"PERIODS": [], "ROWS": [], "COLUMNS": []}
    section = "PERIODS"
    stages: dict[str, int] = {}
    for line in lines:
        if line.header:
            section = line.header
            if section not in sections:
                raise line.error(
                    f"a time file has no {section} section; the order is core, time, stoch"
                )
            continue
        sections[section].append(line)
        if section != "PERIODS":
            if len(line.fields) != 2:
                raise line.expected("a name and its period")
        elif len(line.fields) not in (1, 3):
            raise line.expected("a period's first column, first row and name")
        elif line.fields[-1] in stages:
            raise line.error(f"period {shown(line.fields[-1])} is declared twice")
        elif len(stages) == MAX_STAGES:
            raise line.error(f"there are more periods than the limit of {MAX_STAGES:,}")
        else:
            stages[line.fields[-1]] = len(stages)
    if not stages:
        raise ModelError(f"{path} names no periods; is it the time file, and complete?")
    if not sections["ROWS"] and not sections["COLUMNS"]:
        return Periods(stages, *_implicit(sections["PERIODS"], core))
    of_row = _explicit(sections["ROWS"], core.rows, ROW, stages)
    of_row[(np.array(core.senses) == "N") & (of_row < 0)] = 0
    of_column = _explicit(sections["COLUMNS"], core.columns, COLUMN, stages)
    for what, names, found in (("column", core.columns, of_column), ("row", core.rows, of_row)):
        if (found < 0).any():
            name = list(names)[np.argmax(found < 0)]
            raise ModelError(f"{path} gives no period for {what} {shown(name)}; add one")
    return Periods(stages, of_row, of_column)


def _implicit(lines: list[Line], core: Core) -> tuple[Ints, Ints]:
    """Each period runs from the row and column that it names to those of the next."""
    of_row = np.zeros(len(core.rows), dtype=np.int64)
    of_column = np.zeros(len(core.columns), dtype=np.int64)
    last_row, last_column = 0, 0
    for stage, line in enumerate(lines):
        if len(line.fields) != 3:
            raise line.expected("a period's first column, first row and name")
        column = line.look_up(line.fields[0], core.columns, COLUMN)
        row = line.look_up(line.fields[1], core.rows, ROW)
        # The objective belongs to no period, so its place among the rows says nothing.
        if row != core.objective:
            of_row[row:] = stage
        else:
            row = last_row
        if column < last_column or row < last_row:
            raise line.error(
                "this period starts before the previous one in the core file; "
                "sort the core file by period, or use the EXPLICIT form"
            )
        of_column[column:] = stage
        last_row, last_column = row, column
    return of_row, of_column


def _explicit(lines: list[Line], names: dict[str, int], what: str, stages: dict[str, int]) -> Ints:
    found = np.full(len(names), -1)
    for line in lines:
        index = line.look_up(line.fields[0], names, what)
        stage = line.look_up(line.fields[1], stages, PERIOD)
        if found[index] not in (-1, stage):
            raise line.error(f"{shown(line.fields[0])} is in two periods")
        found[index] = stage
    return found
