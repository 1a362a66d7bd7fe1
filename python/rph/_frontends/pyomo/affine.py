"""A Pyomo model's numbers as affine functions of its parameters, from one compilation."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from rph._errors import ModelError
from rph._frontends.pyomo.polynomial import NONE, Expansion, NotAffineError, parameters_in
from rph._frontends.pyomo.scenario import Compiler
from rph._frontends.pyomo.sos import member_bounds
from rph._program.family import Family, Part
from rph._program.merging import union_pattern
from rph._program.quadratic import Triangle, is_semidefinite
from rph._types import Floats, Ints

_ROUNDING = 1e-12
"""By this share of a number's terms, two ways to compute it may differ."""

Place = tuple[Part, int, int]
"""Of a number: its part, and its row and column. One that it lacks is 0."""

Affine = dict[int, float]
"""By parameter, with the constant under `NONE`."""


class AffineFamily(NamedTuple):
    """At `positions` it has `offset`, plus `slope * parameter[source]` at each `target`."""

    family: Family
    positions: Ints
    offset: Floats
    target: Ints
    source: Ints
    slope: Floats
    signs: dict[int, float]
    """Those that parameters must keep, for the objective to be convex."""


class RandomParts:
    """The rows and the bounds that hold any of these parameters, which go by their ids."""

    def __init__(self, compiled: Compiler, random: Mapping[int, int]) -> None:
        self._compiled, self._form, self._random = compiled, compiled.form, random
        self.used: set[int] = set()
        """The parameters that the model has anywhere."""
        self._rows = [k for k, row in enumerate(self._form.sources) if self._holds(row.expr)]
        self._columns = [
            column
            for column, variable in enumerate(self._form.variables)
            if self._holds(variable.lower) | self._holds(variable.upper) and not variable.fixed
        ]
        self._expand = Expansion(random, self._column)
        self._numbers: dict[Place, Affine] = defaultdict(dict)
        self._added: dict[Place, tuple[str, int]] = {}
        """For each bound that has become the side of a row: the row's name, and the column."""

    def affine(self, point: Floats) -> AffineFamily:
        """`point` has the parameters' present values, under which the model was compiled."""
        for row in self._rows:
            if row == len(self._form.sources) - 1:
                self._read_objective()
            else:
                self._read_row(row)
        signs, is_centred = self._convex_signs(), self._compiled.needs_centring
        if signs and is_centred:
            raise NotAffineError
        if self._compiled.sets:
            self._bound_sets()
        family = self._compiled.family(0, is_centred, {})
        fixed, places = self._read_all_bounds(family), self._random_places()
        family = self._widened(family, places)
        family.base[_positions(family, list(fixed))] = list(fixed.values())
        order = np.argsort(positions := _positions(family, places))
        places, positions = [places[k] for k in order], positions[order]
        terms = self._terms(places, family.base[positions], point)
        return AffineFamily(family, positions, *terms, signs)

    def _bound_sets(self) -> None:
        """The rows of special ordered sets must hold under all values of the parameters, so their
        members' bounds may come only from what has none."""
        compiled, bounds = self._compiled, self._compiled.bounds
        for column in self._columns:
            variable = self._form.variables[column]
            for side, bound in enumerate((variable.lower, variable.upper)):
                if parameters_in(bound, self._random):
                    bounds[side, column] = math.inf if side else -math.inf
        try:
            compiled.member_bounds = member_bounds(compiled.sets, self._form, bounds, self._rows)
        except ModelError as error:
            raise NotAffineError from error

    def _terms(
        self, places: list[Place], compiled: Floats, point: Floats
    ) -> tuple[Floats, Ints, Ints, Floats]:
        """They must give the numbers that Pyomo compiled."""
        numbers = [self._numbers[place] for place in places]
        pairs = [(k, p) for k, own in enumerate(numbers) for p in own if p != NONE]
        (target, source), slope = _pairs(pairs), np.array([numbers[k][p] for k, p in pairs])
        offset, rises = np.array([own.get(NONE, 0.0) for own in numbers]), slope * point[source]
        sizes = abs(offset) + np.bincount(target, abs(rises), len(places))
        shifts = compiled - offset - np.bincount(target, rises, len(places))
        for k in np.flatnonzero(abs(shifts) > _ROUNDING * sizes).tolist():
            if places[k] not in self._added:
                if not self._is_quadratic(places[k]):
                    raise NotAffineError
                offset[k] += shifts[k]
        return offset, target, source, slope

    def _holds(self, expression: Any) -> bool:
        self.used |= (found := parameters_in(expression, self._random))
        return bool(found)

    def _column(self, variable: Any) -> int:
        if not self._form.has(variable):
            raise NotAffineError
        return self._form.column(variable)

    def _add(self, place: Place, parameter: int, factor: float) -> None:
        own = self._numbers[place]
        own[parameter] = own.get(parameter, 0.0) + factor

    def _random_places(self) -> list[Place]:
        return [place for place, own in self._numbers.items() if own.keys() != {NONE}]

    def _read_objective(self) -> None:
        for (parameter, columns), factor in self._expand(self._form.sources[-1].expr).items():
            place: Place = ("cost", 0, columns[0]) if columns else ("constant", 0, 0)
            if len(columns) == 2:
                place, factor = ("hessian", *columns), factor * (1 + (columns[0] == columns[1]))
            self._add(place, parameter, self._compiled.sign * factor)

    def _read_row(self, row: int) -> None:
        lower, body, upper = self._form.sources[row].to_bounded_expression()
        bounds: dict[Place, Any] = {("row_lower", row, 0): lower, ("row_upper", row, 0): upper}
        sides = {place: terms for place, own in bounds.items() if (terms := self._bound(own))}
        self._numbers |= sides
        for (parameter, columns), factor in self._expand(body).items():
            if len(columns) == 2 and parameter != NONE:
                # A cone holds the square root of these terms.
                raise NotAffineError
            if len(columns) == 1:
                self._add(("matrix", row, columns[0]), parameter, factor)
            for place in () if columns else sides:
                self._add(place, parameter, -factor)

    def _bound(self, expression: Any) -> Affine | None:
        """None if there is none."""
        if expression is None:
            return None
        terms = {parameter: own for (parameter, _), own in self._expand(expression).items()}
        return None if math.isinf(terms.setdefault(NONE, 0.0)) else terms

    def _read_all_bounds(self, family: Family) -> dict[Place, float]:
        """Returns the fixed numbers that this changes. The bounds of an unused variable do not
        count, as in `Compiler`."""
        compiled, form = self._compiled, self._form
        entered = [column for part, _, column in self._numbers if part in ("cost", "matrix")]
        entered += [k for part, *pair in self._numbers if part == "hessian" for k in pair]
        squared = [column for own in form.hessians.values() for pair in own for column in pair]
        used = {*form.columns.tolist(), *compiled.listed, *entered, *squared}
        used |= {column for own in compiled.sets for column in own.columns}
        copies, fixed = defaultdict(set), dict[Place, float]()
        for column, copy in zip(compiled.listed, family.structure.listed.tolist(), strict=True):
            copies[column].add(copy)
        for column in filter(used.__contains__, self._columns):
            for side in "lower", "upper":
                row = family.structure.linear_rows + len(self._added)
                fixed |= self._read_bound(side, column, {column, *copies[column]}, row)
        return fixed

    def _read_bound(
        self, side: Part, column: int, copies: set[int], row: int
    ) -> dict[Place, float]:
        """Pyomo joins a bound with that of the domain by `max` or `min`. The column then keeps the
        domain's, and the other becomes this new row."""
        bound = getattr(self._form.variables[column], side)
        if not parameters_in(bound, self._random):
            return {}
        is_joined = isinstance(bound, MaxExpression if side == "lower" else MinExpression)
        own, *others = map(self._bound, bound.args if is_joined else [bound])
        domains = [terms for terms in others if terms]
        if not own or len(domains) > 1 or any(len(terms) > 1 for terms in domains):
            raise NotAffineError
        if not domains:
            self._numbers |= {(side, 0, copy): own for copy in copies}
            return {}
        place: Place = "row_lower" if side == "lower" else "row_upper", row, 0
        self._numbers[place] = own
        self._added[place] = f"<{side} bound of {self._compiled.column_names[column]}>", column
        fixed = {place: own[NONE], ("matrix", row, column): 1.0}
        return fixed | {(side, 0, copy): domains[0][NONE] for copy in copies}

    def _convex_signs(self) -> dict[int, float]:
        """The Hessian is a sum of semidefinite matrices if its parameters have these signs."""
        triangles: dict[int, Triangle] = defaultdict(dict)
        for (part, i, j), own in self._numbers.items():
            for parameter, factor in own.items() if part == "hessian" else ():
                triangles[parameter][i, j] = factor
        if triangles.keys() <= {NONE}:
            return {}
        signs = {p: 1.0 if is_semidefinite(own, 1.0) else -1.0 for p, own in triangles.items()}
        is_definite = all(is_semidefinite(own, signs[p]) for p, own in triangles.items())
        if signs.pop(NONE, 1.0) < 0 or not is_definite:
            raise NotAffineError
        return signs

    def _widened(self, family: Family, places: list[Place]) -> Family:
        """With the added rows, and with the entries that are 0 under the present values."""
        old, count = family.structure, len(self._added)
        rows = np.arange(old.rows) + count * (np.arange(old.rows) >= old.linear_rows)
        added = [(place[1], column) for place, (_, column) in self._added.items()]
        i, j = old.matrix.coordinates()
        entries = [(rows[i], j), _pairs(added + [own[1:] for own in places if own[0] == "matrix"])]
        squares = [old.hessian.coordinates(), _pairs([k[1:] for k in places if k[0] == "hessian"])]
        matrix, (moved_entries, _) = union_pattern(entries, old.columns)
        hessian, (moved_squares, _) = union_pattern(squares, old.columns)
        names = (*old.row_names, *(name for name, _ in self._added.values()))
        new = replace(old, rows=old.rows + count, matrix=matrix, hessian=hessian, row_names=names)
        return family.moved(new, rows, np.arange(old.columns), moved_entries, moved_squares)

    def _is_quadratic(self, place: Place) -> bool:
        """Completing a row's squares shifts its other numbers, by the same under all values."""
        is_objective = place[0] in ("cost", "constant")
        row = len(self._form.sources) - 1 if is_objective else place[1]
        return place[0] not in ("hessian", "lower", "upper") and row in self._form.hessians


def _pairs(pairs: list[tuple[int, int]]) -> tuple[Ints, Ints]:
    rows, columns = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return rows, columns


def _positions(family: Family, places: list[Place]) -> Ints:
    structure, positions = family.structure, np.zeros(len(places), dtype=np.int64)
    rows, columns = _pairs([place[1:] for place in places])
    parts, height = np.array([place[0] for place in places]), max(structure.rows, structure.columns)
    for part in {place[0] for place in places}:
        own = parts == part
        within = rows[own] + columns[own]
        if part in ("matrix", "hessian"):
            i, j = getattr(structure, part).coordinates()
            within = np.searchsorted(j * height + i, columns[own] * height + rows[own])
        positions[own] = structure.spans[part].start + within
    return positions
