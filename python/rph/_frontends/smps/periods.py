"""The time file: the stage of each row and column."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from rph._errors import ModelError
from rph._frontends.smps.core import COLUMN, ROW, Core
from rph._frontends.smps.limits import MAX_STAGES
from rph._frontends.smps.lp_periods import column_periods
from rph._frontends.smps.text import Line, parse_file, read_text, shown
from rph._types import Ints

PERIOD = "a period of the time file"
_IMPLICIT_LINE = "a period's first column, first row and name"
_SORT = "sort the core file by period, or use the EXPLICIT form"


@dataclass(frozen=True, eq=False)
class Periods:
    stages: dict[str, int]
    of_row: Ints
    of_column: Ints


def read_periods(path: Path, core: Core) -> Periods:
    return parse_file(path, read_text(path), lambda lines: _parse(path, lines, core))


def _parse(path: Path, lines: Iterator[Line], core: Core) -> Periods:
    sections: dict[str, list[Line]] = {"PERIODS": [], "ROWS": [], "COLUMNS": []}
    section = "PERIODS"
    # Where a row's or column's name has a blank, only fixed format can tell the fields apart.
    only_fixed = any(" " in name for name in chain(core.rows, core.columns))
    for line in lines:
        if line.header:
            section = line.header
            if section not in sections:
                raise line.error(
                    f"a time file has no {section} section; the order is core, time, stoch"
                )
        elif only_fixed and section == "PERIODS" and len(line.fields) > 3:
            raise line.expected(_IMPLICIT_LINE)
        elif section != "PERIODS" and (len(line.fields) < 2 or (only_fixed and line.fields[2:])):
            raise line.expected("a name and its period")
        else:
            sections[section].append(line)
    explicit = bool(sections["ROWS"] or sections["COLUMNS"])
    stages = _stages(sections["PERIODS"], core, explicit)
    if not stages:
        raise ModelError(f"{path} names no periods; is it the time file, and complete?")
    if not explicit:
        return Periods(stages, *_implicit(sections["PERIODS"], core))
    of_row = _explicit(sections["ROWS"], core.rows, ROW, stages)
    of_row[(np.array(core.senses) == "N") & (of_row < 0)] = 0
    of_column = _explicit(sections["COLUMNS"], core.columns, COLUMN, stages)
    for what, names, found in (("column", core.columns, of_column), ("row", core.rows, of_row)):
        if (found < 0).any():
            name = list(names)[np.argmax(found < 0)]
            raise ModelError(f"{path} gives no period for {what} {shown(name)}; add one")
    return Periods(stages, of_row, of_column)


def period_name(fields: list[str]) -> str:
    """A period's name may hold blanks, and so take several fields."""
    return " ".join(" ".join(fields).split())


def _stages(lines: list[Line], core: Core, explicit: bool) -> dict[str, int]:
    stages: dict[str, int] = {}
    for line in lines:
        if not explicit and len(line.fields) < 3:
            raise line.expected(_IMPLICIT_LINE)
        # The explicit form needs only the name, but may give the first column and row too.
        fields = line.fields
        has_start = len(fields) > 2 and (
            not explicit or fields[0] in core.columns or fields[1] in core.rows
        )
        name = period_name(fields[2:] if has_start else fields)
        if name in stages:
            raise line.error(f"period {shown(name)} is declared twice")
        if len(stages) == MAX_STAGES:
            raise line.error(f"there are more periods than the limit of {MAX_STAGES:,}")
        stages[name] = len(stages)
    return stages


def _implicit(lines: list[Line], core: Core) -> tuple[Ints, Ints]:
    """Each period runs from the row and column that it names to those of the next."""
    of_row = np.zeros(len(core.rows), dtype=np.int64)
    of_column = np.zeros(len(core.columns), dtype=np.int64)
    last_row, last_column = 0, 0
    for stage, line in enumerate(lines):
        column = line.look_up(line.fields[0], core.columns, COLUMN)
        row = line.look_up(line.fields[1], core.rows, ROW)
        # The objective belongs to no period, so its place among the rows says nothing.
        if row != core.objective:
            of_row[row:] = stage
        else:
            row = last_row
        if row < last_row or (column < last_column and not core.lp_format):
            raise line.error(
                f"this period starts before the previous one in the core file; {_SORT}"
            )
        of_column[column:] = stage
        last_row, last_column = row, column
    return of_row, column_periods(lines, core, of_row) if core.lp_format else of_column


def _explicit(lines: list[Line], names: dict[str, int], what: str, stages: dict[str, int]) -> Ints:
    found = np.full(len(names), -1)
    for line in lines:
        index = line.look_up(line.fields[0], names, what)
        stage = line.look_up(period_name(line.fields[1:]), stages, PERIOD)
        if found[index] not in (-1, stage):
            raise line.error(f"{shown(line.fields[0])} is in two periods")
        found[index] = stage
    return found
