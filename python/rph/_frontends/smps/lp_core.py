"""A core file in LP format, whose numbers HiGHS reads."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from rph._errors import ModelError
from rph._frontends.smps.core import Core, check_semicontinuous
from rph._frontends.smps.lp_check import SMALLEST, CheckedText
from rph._frontends.smps.lp_tokens import read_sections
from rph._frontends.smps.quadratic import Quadratic
from rph._frontends.smps.text import INFINITY, Line, shown


def read_lp_core(path: Path, text: str) -> Core:
    sections = read_sections(path, text)
    checked = CheckedText(sections)
    core = checked.core
    if not core.columns:
        raise ModelError(f"{path} has no columns; is it the core file, and complete?")
    model = _read_with_highs(path, checked.text)
    program = model.lp_
    # HiGHS has an order of its own for the columns, and no row for the objective.
    columns = [int(name.removeprefix("x")) for name in program.col_names_]
    core.matrix = {(0, j): float(c) for j, c in zip(columns, program.col_cost_, strict=True) if c}
    core.matrix |= {(i + 1, columns[j]): value for i, j, value in _entries(program.a_matrix_)}
    core.rhs[0] = -program.offset_
    for row, (low, high) in enumerate(zip(program.row_lower_, program.row_upper_, strict=True), 1):
        core.rhs[row] = high if core.senses[row] == "L" else low
    core.lower = dict(zip(columns, program.col_lower_, strict=True))
    core.upper = dict(zip(columns, program.col_upper_, strict=True))
    quadratic = Quadratic()
    for i, j, value in _entries(model.hessian_):
        quadratic.add(sections[0].header, "QUADOBJ", columns[i], columns[j], value)
    core.hessian = quadratic.triangle(core.maximize)
    names = list(core.columns)
    for column, line in checked.last_lines.items():
        _settle_bounds(line, core, names[column], column in checked.binary)
    # With no name for the set, a misspelt column in the stoch file would be taken for it.
    core.sets["RHS"] = "RHS"
    core.lp_format = True
    return core


def _read_with_highs(path: Path, text: str) -> Any:
    import highspy

    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", SMALLEST)
    highs.setOptionValue("large_matrix_value", INFINITY)
    # HiGHS reads only from a file, and chooses the format by its extension.
    with tempfile.TemporaryDirectory(prefix="rph-") as folder:
        copy = Path(folder, "core.lp")
        copy.write_text(text, encoding="utf-8")
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise ModelError(
                f"HiGHS {highs.version()} cannot read {path} in LP format; "
                "upgrade highspy, or give the core file in MPS format"
            )
    return highs.getModel()


def _entries(matrix: Any) -> Iterator[tuple[int, int, float]]:
    """The row, column and value of each entry of a matrix that HiGHS stores by columns."""
    rows, values = matrix.index_, matrix.value_
    for column, (start, stop) in enumerate(pairwise(matrix.start_)):
        for position in range(start, stop):
            yield rows[position], column, values[position]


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
