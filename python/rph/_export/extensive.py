"""The extensive form as one MPS file."""

from dataclasses import replace

import numpy as np

from rph._export.mps import mps_lines, write_lines
from rph._export.names import by_first_scenario, distinct, named_families, writable
from rph._export.output import replacing_compressed
from rph._frontends.smps.files import PathLike
from rph._problem import Problem, compiled_of
from rph._program.extensive_form import assemble
from rph._program.flat import FlatProgram
from rph._results.atomic import as_path, check_writable


def write_mps(problem: Problem, path: PathLike) -> None:
    """Write the extensive form as one MPS file, which is compressed if its name ends in `.gz`.

    An earlier file stays whole until the new one is.
    """
    check_writable(path := as_path(path))
    compiled = compiled_of(problem)
    families, tree, layout = named_families(compiled), problem.tree, compiled.layout
    form = assemble(families, layout.widths, tree.probabilities, tree._nodes)
    program, shapes = form.program.normalised(), [family.structure for family in families]
    height, width = program.matrix.shape
    columns = by_first_scenario(families, form.columns, [s.column_names for s in shapes], width)
    rows = by_first_scenario(families, form.rows(), [s.row_names for s in shapes], height)
    program, rows = _with_plain_rows(program, rows)
    title = writable([path.name.partition(".")[0]])[0]
    with replacing_compressed(path) as file:
        write_lines(file, mps_lines(title, program, layout.sign, columns, rows))


def _with_plain_rows(program: FlatProgram, names: list[str]) -> tuple[FlatProgram, list[str]]:
    """Without free rows. One whose bounds cross becomes two, since no range can state it."""
    lower, upper = program.row_lower, program.row_upper
    kept, crossed = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)), lower > upper
    rows = np.r_[kept, np.flatnonzero(crossed)]
    plain = replace(
        program,
        matrix=program.matrix[rows],
        row_lower=np.r_[lower[kept], np.full(crossed.sum(), -np.inf)],
        row_upper=np.r_[np.where(crossed, np.inf, upper)[kept], upper[crossed]],
    )
    return plain, distinct([names[row] for row in rows.tolist()])
