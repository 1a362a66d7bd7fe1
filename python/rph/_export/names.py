"""Names for the rows and columns of a file."""

import re
from collections.abc import Iterable

import numpy as np

from rph._compiled import CompiledProblem
from rph._errors import ModelError
from rph._frontends.base import ArraySource
from rph._frontends.smps.text import KEYWORDS
from rph._naming import Naming
from rph._program.family import Family
from rph._program.layout import index_text, index_texts

OBJECTIVE, RHS, RANGES, BOUNDS = "OBJ", "RHS", "RNG", "BND"

_RESERVED = {*KEYWORDS, OBJECTIVE, RHS, RANGES, BOUNDS, "MARKER", "'MARKER'", "SC", "BL", "RIGHT"}
_RESERVED |= {"CSECTION", "DELAYEDROWS", "MODELCUTS", "USERCUTS", "SETS", "GENCONS", "PWLOBJ"}
_MOST_BYTES = 200
"""Most readers take 255, and a name may yet get a suffix."""


def named(problem: CompiledProblem) -> CompiledProblem:
    """The same problem, with a name for each row and column but those of its risk measure. A
    column that is not the user's is in angle brackets, so that no message names it."""
    if not (model_class := problem.model_class).has_arrays:
        cause = model_class.reason.partition(";")[0]
        raise ModelError(f"{cause}; only a linear, quadratic or integer model can be written")
    plain = problem.risk_neutral
    for families, what in (plain.families, "the model"), (problem.families, "the risk measure"):
        if any(family.structure.cones for family in families):
            raise ModelError(
                f"{what} needs conic or quadratic constraints, which MPS does not have; only "
                "linear constraints, with a linear or quadratic objective, can be written"
            )
    return problem.with_source(
        ArraySource(plain.layout, [_named(plain, f) for f in plain.families])
    )


def writable_families(problem: CompiledProblem) -> list[Family]:
    """Of one from `named`, which may since have got more rows and columns. They have any risk
    measure, and their names are distinct."""
    return [_writable(problem.risk_neutral, family) for family in problem.families]


def _named(plain: CompiledProblem, family: Family) -> Family:
    own = family.structure
    naming = Naming(plain, int(family.scenarios[0]), own)
    # CVXPY's own names, such as var81, change from one run to the next.
    given = {k: name for k, name in naming.columns.items() if not re.match(r"var\d+(\[|$)", name)}
    given |= {k: naming.columns[k] for k in own.listed.tolist()}
    given |= {k: f"{given[k]}.t{stage}" for k, stage in naming.recurring.items()}
    columns = [given.get(k) or f"<column{k}>" for k in range(own.columns)]
    rows = [naming.rows.get(k) or _row_name(naming, k) for k in range(own.rows)]
    owners = [(c.name, index) for c in plain.layout.across for index in index_texts(c.shape)]
    for column, row, (name, index) in zip(own.excess, own.defining_rows, owners, strict=True):
        columns[column] = f"<{name}.excess{index}>"
        rows[row] = f"{name}.definition{index}"
    return family.with_structure(column_names=tuple(columns), row_names=tuple(rows))


def _writable(plain: CompiledProblem, family: Family) -> Family:
    own = plain.source.families(family.scenarios[:1])[0].structure
    columns, rows = (
        [name[1:-1] if name[:1] + name[-1:] == "<>" else name for name in names]
        for names in (own.column_names, own.row_names)
    )
    if family.structure.columns > own.columns:
        columns, rows = [*columns, "cvar_threshold", "cvar_excess"], [*rows, "cvar_tail"]
        columns += [f"nested_column{k}" for k in range(family.structure.columns - len(columns))]
        rows += [f"nested_row{k}" for k in range(family.structure.rows - len(rows))]
    return family.with_structure(
        column_names=tuple(writable(columns)), row_names=tuple(writable(rows))
    )


def _row_name(naming: Naming, row: int) -> str:
    if (found := naming.constraint_of(row)) is None:
        return f"row{row}"
    return f"constraint{found[0]}{index_text(found[1])}"


def writable(names: Iterable[str]) -> list[str]:
    """The same names as far as a reader can take them, and all different."""
    return distinct([_field(name) for name in names])


def _field(name: str) -> str:
    """A blank would end it, and some first characters would make the line a comment."""
    if " " in name or not name.isprintable():
        name = "".join(c if c.isprintable() and c != " " else "_" for c in name)
    name = name.encode()[:_MOST_BYTES].decode(errors="ignore")
    return "_" * (name[:1] in "*#$") + name + "_" * (name.upper() in _RESERVED)


def distinct(names: list[str]) -> list[str]:
    """A name's later uses get `~2`, `~3` and so on."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    uses, result = dict[str, int](), []
    for name in names:
        own, uses[name] = name, uses.get(name, 0) + 1
        while uses[name] > 1 and (own := f"{name}~{uses[name]}") in taken:
            uses[name] += 1
        taken.add(own)
        result.append(own)
    return result


def by_first_scenario(
    families: list[Family], places: list[np.ndarray], names: list[tuple[str, ...]], size: int
) -> list[str]:
    """For an extensive form's rows or columns. `places` has each family's, by member. One that
    not all scenarios share is named after the first that has it."""
    count = sum(len(family.scenarios) for family in families)
    owners, users = np.full(size, count), np.zeros(size, dtype=np.int64)
    stems = np.empty(size, dtype=object)
    for family, table, own in zip(families, places, names, strict=True):
        indices, first, uses = np.unique(table, return_index=True, return_counts=True)
        member, own_index = np.unravel_index(first, table.shape) if table.size else (first, first)
        is_earlier = family.scenarios[member] < owners[indices]
        owners[indices[is_earlier]] = family.scenarios[member[is_earlier]]
        stems[indices[is_earlier]] = np.array(own, dtype=object)[own_index[is_earlier]]
        users[indices] += uses
    lines_of = zip(stems.tolist(), owners.tolist(), (users < count).tolist(), strict=True)
    return distinct([f"{stem}@s{owner}" if is_own else stem for stem, owner, is_own in lines_of])
