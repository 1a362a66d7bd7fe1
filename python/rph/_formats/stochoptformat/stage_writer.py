"""One node's program as a subproblem in MathOptFormat."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np

from rph._export.names import distinct
from rph._formats.model import NO_LOWER, NO_UPPER, ONE, ZERO, Affine, Entries
from rph._formats.stochoptformat.constraints import PSD, psd_scales
from rph._graph.program import GraphProgram, StageProgram
from rph._program.family import Cone, Part, is_own
from rph._program.flat import INFINITE, components, symmetric
from rph._program.layout import element_names
from rph._program.quadratic import square_root
from rph._types import Floats

Json = dict[str, Any]


class StageWriter:
    """The random variables are the parameters if the stage's numbers are affine in those, and
    otherwise the numbers themselves."""

    def __init__(
        self, program: GraphProgram, stage: StageProgram, states: list[str], more: Floats | None
    ) -> None:
        """`more` is the node's table in a `Validation`."""
        self._family, self._states, self._sign = stage.family, states, program.sign
        self._structure = structure = stage.family.structure
        self._columns, self._rows = _names(stage, states)
        self._taken = {*self._columns}
        self._random: dict[str, Floats] = {}
        """Each random variable's values in the outcomes, and then in the validation scenarios."""
        self._sources, self._by_values = list[str](), dict[bytes, int]()
        self._numbers = [*map(Affine, stage.family.base.tolist())]
        self._constraints: list[Json] = []
        slopes = stage.slopes if (abs(stage.outcomes) < INFINITE).all() else None
        table = stage.outcomes if slopes else stage.family.values
        table = table if more is None else np.vstack([table, more])
        values = slopes.at(table) if slopes else table
        self._values = dict(zip(stage.family.positions.tolist(), values.T, strict=True))
        self._is_affine = slopes is not None
        if slopes:
            for name, column in zip(element_names(stage.parameters), table.T, strict=True):
                self._add_random(name, column)
            terms = [defaultdict[int, float](float) for _ in slopes.offset]
            for target, source, value in zip(*(own.tolist() for own in slopes[1:]), strict=True):
                terms[target][source] += value
            for position, offset, own in zip(
                self._values, slopes.offset.tolist(), terms, strict=True
            ):
                self._numbers[position] = Affine(offset, own)

        entries: list[Entries] = [[] for _ in range(structure.rows)]
        rows, columns = (own.tolist() for own in structure.matrix.coordinates())
        for index, (row, column) in enumerate(zip(rows, columns, strict=True)):
            entries[row].append((column, self._number("matrix", index)))
        for row in range(first := structure.linear_rows):
            self._add_row(self._rows[row], entries[row], ("row_lower", "row_upper"), row)
        for index, cone in enumerate(structure.cones):
            self._add_cone(f"cone{index}", cone, entries, range(first, first := first + cone.rows))
        for column in range(structure.columns):
            self._add_bounds(column)
        self._objective = self._objective_function()

    def subproblem(self) -> Json:
        listed = [self._columns[k] for k in self._structure.listed[: 2 * len(self._states)]]
        pairs = zip(self._states, listed, listed[len(self._states) :], strict=False)
        named = [own for own in self._constraints if "name" in own]
        for own, name in zip(named, distinct([own["name"] for own in named]), strict=True):
            own["name"] = name
        return {
            "state_variables": {name: {"in": old, "out": new} for name, old, new in pairs},
            "random_variables": self._sources,
            "subproblem": {
                "version": {"major": 1, "minor": 0},
                "variables": [{"name": name} for name in (*self._columns, *self._sources)],
                "objective": {
                    "sense": "min" if self._sign > 0 else "max",
                    "function": self._objective,
                },
                "constraints": self._constraints,
            },
        }

    def support(self, row: int) -> dict[str, float]:
        return {name: float(values[row]) for name, values in self._random.items()}

    def _fresh(self, wanted: str) -> str:
        name, count = wanted or "_", 1
        while name in self._taken:
            name = f"{wanted}~{(count := count + 1)}"
        self._taken.add(name)
        return name

    def _add_random(self, name: str, values: Floats) -> int:
        self._sources.append(name := self._fresh(name))
        self._random[name] = values
        return len(self._sources) - 1

    def _add_column(self, stem: str) -> int:
        self._columns.append(self._fresh(f"{stem}{len(self._columns)}"))
        return len(self._columns) - 1

    def _varying(self, values: Floats) -> Affine:
        if (values == values[0]).all():
            return Affine(float(values[0]))
        if (key := values.tobytes()) not in self._by_values:
            self._by_values[key] = self._add_random(f"random{len(self._sources)}", values)
        return Affine(0.0, {self._by_values[key]: 1.0})

    def _position(self, part: Part, index: int) -> int:
        return int(self._structure.spans[part].start) + index

    def _number(self, part: Part, index: int) -> Affine:
        position = self._position(part, index)
        if position in self._values and not self._is_affine:
            return self._varying(self._values[position])
        return self._numbers[position]

    def _side(self, part: Part, index: int) -> tuple[Affine, Entries]:
        """JSON has no infinity. So where only some outcomes lack the bound, a free column lifts
        it in those."""
        position, is_upper = self._position(part, index), part.endswith("upper")
        values = self._values.get(position, self._family.base[position : position + 1])
        is_open = values >= INFINITE if is_upper else values <= -INFINITE
        if is_open.all():
            return NO_UPPER if is_upper else NO_LOWER, []
        if not is_open.any():
            return self._number(part, index), []
        lift = self._add_column("lift"), self._varying(is_open.astype(float))
        return self._varying(np.where(is_open, 0.0, values)), [lift]

    def _add_row(self, name: str, entries: Entries, parts: tuple[Part, Part], index: int) -> None:
        (lower, below), (upper, above) = (self._side(part, index) for part in parts)
        if lower == upper and not below and not above:
            self._add_side(name, entries, lower, "EqualTo", "value")
            return
        if lower != NO_LOWER:
            self._add_side(name, entries + below, lower, "GreaterThan", "lower")
        if upper != NO_UPPER:
            self._add_side(name, entries + above, upper, "LessThan", "upper")

    def _add_side(self, name: str, entries: Entries, side: Affine, kind: str, key: str) -> None:
        function = self._scalar(entries, Affine(0.0, side.slopes).scaled(-1.0), [])
        own = {"type": kind, key: side.constant}
        self._constraints.append({"name": name, "function": function, "set": own})

    def _add_bounds(self, column: int) -> None:
        name, sets = self._columns[column], list[Json]()
        sides: tuple[tuple[Part, str], ...] = ("lower", "GreaterThan"), ("upper", "LessThan")
        for part, kind in sides:
            side, lift = self._side(part, column)
            if self._position(part, column) in self._values and math.isfinite(side.constant):
                self._add_side(f"{name}.{part}", [(column, ONE), *lift], side, kind, part)
            elif math.isfinite(side.constant):
                sets.append({"type": kind, part: side.constant})
        sets += [{"type": "Integer"}] * bool(self._structure.integer[column])
        variable = {"type": "Variable", "name": name}
        self._constraints += [{"function": variable, "set": own} for own in sets]

    def _add_cone(self, name: str, cone: Cone, entries: list[Entries], rows: range) -> None:
        scales = psd_scales(cone.rows) if cone.kind == "psd" else [1.0] * cone.rows
        constants, affine, quadratic = [], list[Json](), list[Json]()
        for index, (row, scale) in enumerate(zip(rows, scales, strict=True), 1):
            constants.append((shift := self._number("row_lower", row).scaled(-1 / scale)).constant)
            own = self._terms([(k, value.scaled(1 / scale)) for k, value in entries[row]], shift)
            for terms, found in zip((affine, quadratic), own, strict=True):
                terms += [{"output_index": index, "scalar_term": term} for term in found]
        sets: dict[str, Json] = {
            "soc": {"type": "SecondOrderCone", "dimension": cone.rows},
            "exp": {"type": "ExponentialCone"},
            "pow": {"type": "PowerCone", "exponent": cone.exponent},
            "psd": {"type": PSD, "side_dimension": math.isqrt(2 * cone.rows)},
        }
        function = _function("Vector", affine, quadratic) | {"constants": constants}
        self._constraints.append({"name": name, "function": function, "set": sets[cone.kind]})

    def _objective_function(self) -> Json:
        columns, sign = range(self._structure.columns), self._sign
        costs = [(column, self._number("cost", column).scaled(sign)) for column in columns]
        squares = [
            _product(sign * v, self._columns[i], self._columns[j]) for i, j, v in self._squares()
        ]
        return self._scalar(costs, self._number("constant", 0).scaled(sign), squares)

    def _squares(self) -> list[tuple[int, int, float]]:
        """The format has no product of three variables. So a block of the Hessian that is random,
        F'F, becomes the sum of the squares of new columns z = Fx."""
        (rows, columns), width = self._structure.hessian.coordinates(), self._structure.columns
        if not len(rows):
            return []
        table, blocks = self._family.part("hessian"), components(rows, columns, width)[rows]
        moved = np.isin(blocks, blocks[(table != table[0]).any(axis=0)])
        fixed = rows[~moved].tolist(), columns[~moved].tolist(), table[0, ~moved].tolist()
        squares = [own for own in zip(*fixed, strict=True) if own[2]]
        factor: dict[int, dict[int, Floats]] = defaultdict(dict)
        for outcome, values in enumerate(table[:, moved] if moved.any() else ()):
            root = square_root(symmetric(values, rows[moved], columns[moved], width))
            for row, column, value in zip(*(own.tolist() for own in root), strict=True):
                if column not in factor[row]:
                    factor[row][column] = np.zeros(len(table))
                factor[row][column][outcome] = value
        for own in factor.values():
            squares.append((column := self._add_column("root"), column, 1.0))
            entries = [(column, Affine(-1.0)), *((k, self._varying(v)) for k, v in own.items())]
            self._add_side(self._columns[column], entries, ZERO, "EqualTo", "value")
        return squares

    def _terms(self, entries: Entries, shift: Affine) -> tuple[list[Json], list[Json]]:
        """The affine ones and the quadratic ones, without the shift's constant."""
        columns, sources = self._columns, self._sources
        pairs = [(columns[k], own.constant) for k, own in entries]
        pairs += [(sources[k], slope) for k, slope in shift.slopes.items()]
        return [{"variable": name, "coefficient": value} for name, value in pairs if value], [
            _product(slope, sources[source], columns[k])
            for k, own in entries
            for source, slope in own.slopes.items()
        ]

    def _scalar(self, entries: Entries, shift: Affine, squares: list[Json]) -> Json:
        affine, quadratic = self._terms(entries, shift)
        return _function("Scalar", affine, quadratic + squares) | {"constant": shift.constant + 0.0}


def _product(coefficient: float, first: str, second: str) -> Json:
    return {"variable_1": first, "variable_2": second, "coefficient": coefficient}


def _function(shape: str, affine: list[Json], quadratic: list[Json]) -> Json:
    if not quadratic:
        return {"type": f"{shape}AffineFunction", "terms": affine}
    kind = f"{shape}QuadraticFunction"
    return {"type": kind, "affine_terms": affine, "quadratic_terms": quadratic}


def _names(stage: StageProgram, states: list[str]) -> tuple[list[str], list[str]]:
    """Of the columns and the linear rows. Where two clash, a decision keeps its name."""
    structure, count = stage.family.structure, len(states)
    listed = structure.listed.tolist()
    names = dict(zip(listed[2 * count :], element_names(stage.decisions), strict=True))
    sides = [f"{name}_{side}" for side in ("in", "out") for name in states]
    names |= zip(listed, sides, strict=False)
    names |= {k: f"column{k}" for k in range(structure.columns) if not names.get(k)}
    columns = dict(zip(names, distinct(list(names.values())), strict=True))
    rows = {k: name for k, name in enumerate(structure.row_names) if is_own(name)}
    rows |= zip(stage.dual_rows.tolist(), element_names(stage.duals), strict=True)
    return (
        [columns[k] for k in range(structure.columns)],
        [rows.get(k) or f"row{k}" for k in range(structure.linear_rows)],
    )
