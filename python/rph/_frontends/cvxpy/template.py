"""A structure whose numbers are affine in the parameters, and its families."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rph._frontends.cvxpy.conic import Columns, Conic, Entries, Input, Row
from rph._program.family import Family, Part, Pattern, Structure
from rph._program.flat import sparse
from rph._types import Floats, Ints

_BLOCK = 1 << 22


@dataclass(frozen=True, eq=False)
class Template:
    """The flat vector is `fixed`, plus `value * parameters[slot]` at each `position`."""

    structure: Structure
    fixed: Floats
    position: Ints
    slot: Ints
    value: Floats
    inputs: list[Input]

    def family(self, scenarios: Ints, tables: Mapping[int, Floats]) -> Family:
        """`tables` has, by parameter id, a row for each scenario."""
        base = self.fixed.copy()
        positions = self.position[:0]
        values = np.zeros((len(scenarios), 0))
        if not self.inputs:
            return Family(self.structure, base, scenarios, positions, values)
        slots = sum(len(item.entries) for item in self.inputs)
        first, varies = np.zeros(slots), np.zeros(slots, dtype=bool)
        changing = []
        for item in sorted(self.inputs, key=lambda item: item.start):
            table = tables[item.parameter.id]
            span = slice(item.start, item.start + len(item.entries))
            first[span] = table[0, item.entries]
            varies[span] = (table != table[0]).any(axis=0)[item.entries]
            if varies[span].any():
                changing.append((table, item.entries[varies[span]]))

        tensor = sparse(self.value, self.position, self.slot, len(base), slots)
        base += tensor @ np.where(varies, 0, first)
        if changing:
            tensor = tensor[:, np.flatnonzero(varies)]
            positions = np.flatnonzero(np.diff(tensor.indptr))
            tensor, values = tensor[positions], np.empty((len(scenarios), len(positions)))
            step = _BLOCK // max(tensor.shape) + 1
            for start in range(0, len(scenarios), step):
                rows = slice(start, start + step)
                block = np.hstack([table[rows, entries] for table, entries in changing])
                values[rows] = (tensor @ block.T).T + base[positions]
            base[positions] = values[0]
        return Family(self.structure, base, scenarios, positions, values)


def make_template(conic: Conic, listed: list[Any]) -> Template:
    """`listed` holds the listed expressions, in the layout's order."""
    picked = [picked_columns(item, conic.columns).ravel() for item in listed if item.size]
    conic, columns = _with_copies(conic, np.concatenate([np.zeros(0, int), *picked]))
    kinds, width = conic.kinds, len(conic.integer)
    order = np.argsort(kinds, kind="stable")
    place = np.argsort(order)
    row_kinds = kinds[order][: np.count_nonzero(kinds <= Row.CONE)]

    entries = conic.entries
    kind, constant = kinds[entries.row], entries.column == width
    entries = entries._replace(row=place[entries.row])
    terms = entries.where((kind <= Row.CONE) & ~constant)
    costs = entries.where(kind == Row.OBJECTIVE)
    floors = entries.where(constant & (kind <= Row.CONE) & (kind != Row.NONPOS))
    ceilings = entries.where(constant & ((kind == Row.ZERO) | (kind == Row.NONPOS)))
    row, column, slot, value = conic.hessian
    # Halves of both triangles, since a quadratic form need not be given symmetric.
    halves = value / np.where(row == column, 1, 2)

    matrix, in_matrix = Pattern.of(terms.row, terms.column, width)
    hessian, in_hessian = Pattern.of(np.minimum(row, column), np.maximum(row, column), width)
    origins = np.column_stack([place[conic.origins[:, 0]], conic.origins[:, 1:]])
    structure = Structure(
        len(row_kinds), matrix, hessian, conic.integer, columns, conic.cones, origins=origins
    )
    # The constant follows the costs in the flat vector, as its column follows theirs.
    pieces: list[tuple[Part, Ints, Ints, Floats]] = [
        ("cost", costs.column, costs.slot, costs.value),
        ("hessian", in_hessian, slot, halves),
        ("matrix", in_matrix, terms.slot, terms.value),
        ("row_lower", floors.row, floors.slot, -floors.value),
        ("row_upper", ceilings.row, ceilings.slot, -ceilings.value),
    ]
    spans = structure.spans
    position = np.concatenate([spans[piece[0]].start + piece[1] for piece in pieces])
    slot = np.concatenate([piece[2] for piece in pieces])
    value = np.concatenate([piece[3] for piece in pieces])
    known = slot == conic.one
    fixed = np.bincount(position[known], value[known], spans["upper"].stop).astype(float)
    fixed[spans["row_lower"]][row_kinds == Row.NONPOS] = -np.inf
    fixed[spans["row_upper"]][(row_kinds == Row.NONNEG) | (row_kinds == Row.CONE)] = np.inf
    fixed[spans["lower"]], fixed[spans["upper"]] = conic.lower, conic.upper
    return Template(structure, fixed, position[~known], slot[~known], value[~known], conic.inputs)


def picked_columns(expression: Any, columns: Mapping[int, Columns]) -> Ints:
    """Apply a slice to its variable's column numbers."""
    if not expression.args:
        return columns[expression.id].real
    picked = expression.numeric([picked_columns(expression.args[0], columns)])
    return np.asarray(picked, dtype=np.int64).reshape(expression.shape)


def _with_copies(conic: Conic, listed: Ints) -> tuple[Conic, Ints]:
    """Give a column of its own to each listed scalar that repeats one or has none."""
    width = len(conic.integer)
    lacking = np.ones(len(listed), dtype=bool)
    lacking[np.unique(listed, return_index=True)[1]] = False
    lacking |= listed < 0
    # Solvers need a column even where the model is a constant.
    originals = listed[lacking] if width else np.array([-1])
    if not len(originals):
        return conic, listed
    copies = width + np.arange(len(originals))
    listed = listed.copy()
    listed[lacking] = copies[: lacking.sum()]

    tied = originals >= 0
    rows = len(conic.kinds) + np.arange(tied.sum())
    ties = Entries(
        np.tile(rows, 2),
        np.r_[copies[tied], originals[tied]],
        np.full(2 * len(rows), conic.one),
        np.repeat([1.0, -1.0], len(rows)),
    )
    column = conic.entries.column
    moved = conic.entries._replace(column=np.where(column == width, width + len(copies), column))

    def extended(array: Any) -> Any:
        """An original of -1 picks the zero that is appended here."""
        return np.r_[array, np.append(array, np.zeros(1, array.dtype))[originals]]

    return replace(
        conic,
        kinds=np.r_[conic.kinds, np.full(len(rows), Row.ZERO)],
        entries=moved.joined(ties),
        lower=extended(conic.lower),
        upper=extended(conic.upper),
        integer=extended(conic.integer),
    ), listed
