"""One scenario's Pyomo model as arrays, with Pyomo's names for the rows and columns."""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import maximize, value

from rph._errors import ModelError
from rph._frontends.pyomo.across import ExcessRow, hidden_names
from rph._frontends.pyomo.checks import check_against_model, check_numbers
from rph._frontends.pyomo.components import Components, NameCache
from rph._frontends.pyomo.cones import Epigraph
from rph._frontends.pyomo.order import SetOrder
from rph._frontends.pyomo.sos import OrderedSet, member_bounds
from rph._frontends.pyomo.squares import Centred, centred
from rph._frontends.pyomo.standard_form import StandardForm
from rph._program.family import Cone, Family, Pattern, Structure
from rph._program.quadratic import Triangle, is_semidefinite
from rph._tree.inputs import as_float
from rph._types import Bools, Floats, Ints

_ROUNDING = 1e-7
"""By so much a constraint may be missed that has no variable left in it."""


_WHOLE = 1e-5
"""By so much a fixed integer may miss a whole number, as it does in solvers' answers."""


class Compiler:
    """One scenario, which can be compiled with its squares multiplied out or centred."""

    def __init__(
        self,
        model: Any,
        listed: Sequence[Any],
        names: NameCache,
        is_checked: bool,
        excesses: Sequence[ExcessRow] = (),
    ) -> None:
        """`is_checked` compares the numbers with the expressions."""
        self.order = SetOrder()
        self.parts = Components.of(model, self.order)
        self.form = form = StandardForm(model, self.parts, excesses)
        sets = (OrderedSet.of(own, form, self.order) for own in self.parts.sets)
        self.sets = [own for own in sets if len(own.columns) > own.level]
        check_numbers(form)
        if is_checked:
            check_against_model(form)
        for variable in listed:
            if not form.has(variable) and variable.model() is not model.model():
                raise ModelError(
                    f"the listed variable {variable.name!r} belongs to another model; list this "
                    "scenario's own"
                )
        self.listed = [form.column(variable) for variable in listed]
        self.sign = -1.0 if form.sources[-1].sense == maximize else 1.0
        self.squares = {row: own for row in sorted(form.hessians) if (own := self._centred(row))}
        self.column_names = _distinct(names(form.variables))
        self.row_names = _distinct(names(form.constraints))
        columns = {*self.listed, *(column for own in self.sets for column in own.columns)}
        self.domains = [self._domain_of(k, columns) for k in range(len(form.variables))]
        self.member_bounds = member_bounds(self.sets, form, self.bounds) if self.sets else None

    @property
    def bounds(self) -> Floats:
        """The columns' lower ones, and then their upper ones."""
        return np.reshape(self.domains, (-1, 3)).T[:2].astype(float)

    def used_by(self, is_counted: Bools) -> Bools:
        """For each column, whether it is in one of these rows or in a special ordered set."""
        form, is_used = self.form, np.zeros(len(self.domains), dtype=bool)
        is_used[form.columns[is_counted[form.rows] & (form.values != 0)]] = True
        pairs = [pair for row, own in form.hessians.items() if is_counted[row] for pair in own]
        is_used[[k for own in (*pairs, *(own.columns for own in self.sets)) for k in own]] = True
        return is_used

    @property
    def needs_centring(self) -> bool:
        """Whether multiplying out its squares costs too many digits."""
        if not self.squares:
            return False
        form, (lower, upper) = self.form, self.bounds
        is_linear = ~np.isin(np.arange(len(form.lower) - 1), list(form.hessians))
        sides = np.r_[lower, -upper, form.lower[:-1][is_linear], -form.upper[:-1][is_linear]]
        products = (product for own in self.squares.values() for product in own.products)
        forced = float(sides.max(initial=0.0))
        return any(product.is_far(forced) for product in products)

    def family(self, scenario: int, is_centred: bool, units: dict[str, float]) -> Family:
        """`units` has that of each quadratic constraint's square in the earlier scenarios, and gets
        any new ones. Scenarios that share them have a mean."""
        program = _Program(self, units)
        program.list_columns(self.listed)
        if self.member_bounds is not None:
            program.add_sets(self.sets, self.member_bounds, self.bounds)
        for row, squares in self.squares.items() if is_centred else ():
            program.centre(row, squares)
        return program.family(scenario)

    def _centred(self, row: int) -> Centred | None:
        form = self.form
        _, body, upper = form.relation(row)
        sign = self.sign if row == len(form.sources) - 1 else 1.0 if upper < math.inf else -1.0
        return centred(body, sign, form.column, form.is_hashed)

    def _domain_of(self, column: int, needed: set[int]) -> tuple[float, float, float]:
        """Pyomo's solvers never see a variable that nothing uses, so its faults do not count."""
        try:
            domain = _domain(self.form.variables[column])
            if domain[0] <= domain[1] or column in needed or self.form.uses(column):
                return domain
        except ModelError:
            if column in needed or self.form.uses(column):
                raise
        return 0.0, 0.0, 0.0


class _Program:
    """The standard form, and the rows and columns that rph adds to it."""

    def __init__(self, scenario: Compiler, units: dict[str, float]) -> None:
        form, self._units, self.sign = scenario.form, units, scenario.sign
        self._form, self._objective = form, len(form.sources) - 1
        self._column_names, self._row_names = [*scenario.column_names], [*scenario.row_names]
        self._row_names += [hidden_names(own.name, own.place)[1] for own in form.excesses.values()]
        self._domains, self._hessians = [*scenario.domains], dict(form.hessians)
        self._entries = [(form.rows, form.columns, form.values)]
        self._drop_row(self._objective)
        self._lower, self._upper = form.lower[:-1].tolist(), form.upper[:-1].tolist()
        self._constant = -form.upper[-1]
        self._centred: dict[int, tuple[list[int], list[float]]] = {}
        """The linear terms of the rows whose squares are centred."""
        self._listed: list[int] = []
        self._cones: list[Cone] = []

    def centre(self, row: int, squares: Centred) -> None:
        """Gives each residual a column, and a row that defines it. Both are named after its
        variables, so that they are the same ones in all scenarios."""
        first, uses = len(self._domains), Counter[str]()
        owner = "the objective" if row == self._objective else self._row_names[row]
        for columns, factors, offset in squares.residuals:
            names = [self._column_names[column] for column in columns]
            uses[stem := f"{names[0]} {zlib.crc32(repr(names).encode()):08x}"] += 1
            name = f"<residual {uses[stem]} of {stem} in {owner}>"
            residual = self._add_column(name, (-math.inf, math.inf, 0))
            self._add_row(name, [*columns, residual], [*factors, -1.0], -offset, -offset)
        self._hessians[row] = {(first + i, first + j): v for (i, j), v in squares.hessian.items()}
        columns, factors, constant = squares.rest
        residuals = range(first, len(self._domains))
        self._centred[row] = [*columns, *residuals], [*factors, *squares.slopes]
        if row == self._objective:
            self._constant = constant
        else:
            lower, _, upper = self._form.relation(row)
            self._lower[row], self._upper[row] = lower - constant, upper - constant

    def list_columns(self, columns: list[int]) -> None:
        """A column that is listed again gets a copy, and a row that ties the two."""
        seen = set()
        for place, column in enumerate(columns):
            if column in seen:
                name = f"<{self._column_names[column]} listed again, {place}>"
                copy = self._add_column(name, self._domains[column])
                self._add_row(name, [column, copy], [1.0, -1.0], 0.0, 0.0)
                column = copy
            seen.add(column)
            self._listed.append(column)

    def add_sets(self, sets: Sequence[OrderedSet], bounds: Floats, own: Floats) -> None:
        for each in sets:
            binaries = [self._add_column(name, (0.0, 1.0, 1)) for name in each.binaries]
            for row in each.rows(bounds, own, binaries[0]):
                self._add_row(*row)

    def family(self, scenario: int) -> Family:
        sign, triangle = self.sign, self._hessians.get(self._objective, {})
        if triangle:
            self._check_convex(self._objective, sign)
        for row in sorted(self._hessians.keys() - {self._objective}):
            self._add_cone(row, self._hessians[row])
        for row, excess in self._form.excesses.items():
            self._add_excess(row, excess)
        width, (lower, upper, integer) = len(self._domains), np.reshape(self._domains, (-1, 3)).T
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix, entries = Pattern.of(rows, columns, width)
        left, right = np.array(list(triangle), dtype=np.int64).reshape(-1, 2).T
        hessian, squares = Pattern.of(left, right, width)
        structure = Structure(
            rows=len(self._lower),
            matrix=matrix,
            hessian=hessian,
            integer=integer > 0,
            listed=np.array(self._listed, dtype=np.int64),
            cones=tuple(self._cones),
            column_names=tuple(self._column_names),
            row_names=tuple(self._row_names),
        )
        sides = np.array([self._lower, self._upper])
        is_empty = np.bincount(rows, minlength=structure.rows) == 0
        sides[is_empty & (abs(sides) <= _ROUNDING)] = 0.0
        base = structure.pack(
            {
                "cost": sign * self._linear_terms(self._objective),
                "constant": np.array([sign * self._constant]),
                "hessian": sign * np.bincount(squares, list(triangle.values())).astype(float),
                "matrix": np.bincount(entries, values).astype(float),
                "row_lower": sides[0],
                "row_upper": sides[1],
                "lower": lower,
                "upper": upper,
            }
        )
        return Family(structure, base + 0.0, np.array([scenario]), rows[:0], np.zeros((1, 0)))

    def _add_excess(self, row: int, excess: ExcessRow) -> None:
        name = hidden_names(excess.name, excess.place)[0]
        column = self._add_column(name, (-math.inf, math.inf, 0))
        self._add_entries([row], [column], [excess.factor])
        if row not in self._hessians:
            side = self._upper[row] if excess.factor < 0 else self._lower[row]
            self._lower[row] = self._upper[row] = side

    def _add_cone(self, row: int, hessian: Triangle) -> None:
        sides = [
            (s, b) for s, b in ((1, self._upper[row]), (-1, self._lower[row])) if math.isfinite(b)
        ]
        if len(sides) == 2:
            raise ModelError(
                f"{self._form.describe(row)} is a quadratic equality or range, and so not convex; "
                "keep only the side that binds, or reformulate it"
            )
        for sign, bound in sides:
            self._check_convex(row, sign)
            name = self._row_names[row]
            q = self._add_column(f"<square in {name}>", (-math.inf, math.inf, 0))
            cone = Epigraph.of(
                hessian,
                sign,
                sign * self._linear_terms(row),
                sign * bound,
                q,
                self._units.get(name),
            )
            self._units.setdefault(name, cone.unit)
            self._drop_row(row)
            cone.linear[q] = cone.unit
            used = np.flatnonzero(cone.linear)
            self._add_entries(np.full(len(used), row), used, sign * cone.linear[used])
            (self._upper if sign > 0 else self._lower)[row] = sign * cone.bound
            self._add_entries(len(self._lower) + cone.entries[0], *cone.entries[1:])
            self._lower += cone.offsets.tolist()
            self._upper += [math.inf] * len(cone.offsets)
            self._cones.append(Cone("soc", len(cone.offsets)))

    def _check_convex(self, row: int, sign: float) -> None:
        if not is_semidefinite(self._hessians[row], sign):
            shape = "convex" if sign > 0 else "concave"
            raise ModelError(
                f"{self._form.describe(row)} has quadratic terms that are not {shape}; "
                "reformulate it, or write the model in CVXPY, which has norms and takes "
                'oracle="ipopt" for a local answer'
            )

    def _linear_terms(self, row: int) -> Floats:
        form = self._form
        own = form.rows == row
        columns, values = self._centred.get(row, (form.columns[own], form.values[own]))
        return np.bincount(columns, values, len(self._domains)).astype(float)

    def _drop_row(self, row: int) -> None:
        """Its entries from the standard form."""
        rows, columns, values = self._entries[0]
        self._entries[0] = rows[rows != row], columns[rows != row], values[rows != row]

    def _add_column(self, name: str, domain: tuple[float, float, float]) -> int:
        self._column_names.append(name)
        self._domains.append(domain)
        return len(self._domains) - 1

    def _add_row(
        self, name: str, columns: list[int], values: list[float], lower: float, upper: float
    ) -> None:
        self._add_entries([len(self._lower)] * len(columns), columns, values)
        self._row_names.append(name)
        self._lower.append(lower)
        self._upper.append(upper)

    def _add_entries(
        self, rows: Ints | list[int], columns: Ints | list[int], values: Floats | list[float]
    ) -> None:
        self._entries.append((np.asarray(rows), np.asarray(columns), np.asarray(values)))


def _domain(variable: Any) -> tuple[float, float, float]:
    """Its bounds, and 1 if it is integer. As in Pyomo, a fixed variable ignores its bounds."""
    try:
        lower, upper = (value(variable),) * 2 if variable.fixed else variable.bounds
    except (ValueError, TypeError, ArithmeticError) as error:
        what = "value at which it is fixed" if variable.fixed else "bounds"
        cause = " ".join(str(error).split())
        raise ModelError(f"Pyomo cannot evaluate {variable.name!r}'s {what}: {cause}") from error
    lower = -math.inf if lower is None else as_float(lower)
    upper = math.inf if upper is None else as_float(upper)
    if not (lower < math.inf and upper > -math.inf):
        raise ModelError(f"{variable.name!r} has the bounds {lower} and {upper}; check the data")
    is_integer = variable.is_integer()
    if not (is_integer or variable.fixed or variable.is_continuous()):
        raise ModelError(
            f"{variable.name!r} has the domain {variable.domain}, which is no interval of real or "
            "whole numbers; state it with binary variables"
        )
    if is_integer and variable.fixed and abs(lower - round(lower)) <= _WHOLE:
        lower = upper = float(round(lower))
    return lower, upper, is_integer and not (variable.fixed and lower % 1)


def _distinct(names: list[str]) -> list[str]:
    """Components of other models can have the names of this one's."""
    if len(set(names)) == len(names):
        return names
    firsts: dict[str, int] = {}
    return [n if firsts.setdefault(n, k) == k else f"{n}#{k}" for k, n in enumerate(names)]
