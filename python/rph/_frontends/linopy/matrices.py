"""A linopy model's numbers in the user's units, and where its named arrays lie among them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rph._errors import ModelError
from rph._program.coordinates import Coordinate, Grid, texts_of
from rph._program.flat import INFINITE
from rph._program.layout import element_names
from rph._types import Bools, Floats, Ints


class Array(NamedTuple):
    """A variable or a constraint."""

    name: str
    axes: tuple[Coordinate, ...]
    places: Ints
    """The column or the row of each entry, or -1 where it is masked."""

    def axis(self, dimension: str) -> int | None:
        return next((k for k, own in enumerate(self.axes) if own.dimension == dimension), None)


@dataclass(frozen=True, eq=False)
class Matrices:
    """Optimise `cost @ x + constant + x @ hessian @ x / 2`, within the bounds on `matrix @ x` and
    on x. Rows and columns that no array has are left out."""

    variables: list[Array]
    constraints: list[Array]
    matrix: Any
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    cost: Floats
    hessian: Any
    maximize: bool
    column_labels: Ints
    row_labels: Ints
    """linopy's own numbers for them."""
    column_scales: Floats
    row_scales: Floats
    """A solver's values and rows are so many times the user's."""
    constant: float = 0.0

    @classmethod
    def of(cls, model: Any) -> Matrices:
        given = model.matrices
        width, height = len(given.vlabels), len(given.clabels)
        variables = list(_arrays(model.variables.items(), given.vlabels))
        rows = [item for item in model.constraints.items() if not item[1].is_indicator]
        constraints, row_scales = list(_arrays(rows, given.clabels)), np.ones(height)
        for (_, own), array in zip(rows, constraints, strict=True):
            is_there = array.places >= 0
            row_scales[array.places[is_there]] = own.scaling.values[is_there]
        matrix = sparse.csr_array((0, width)) if given.A is None else given.A
        hessian = sparse.csr_array((width, width)) if given.Q is None else given.Q
        scales, weight = sparse.diags_array(given.var_scaling), model.objective.scaling
        matrix = (sparse.diags_array(1 / row_scales) @ matrix @ scales).tocsr()
        sides = given.b / row_scales
        return cls(
            variables,
            constraints,
            matrix,
            row_lower=np.where(given.sense == "<", -np.inf, sides),
            row_upper=np.where(given.sense == ">", np.inf, sides),
            lower=given.lb / given.var_scaling,
            upper=given.ub / given.var_scaling,
            integer=np.isin(given.vtypes, ["B", "I"]),
            cost=given.c * given.var_scaling / weight,
            hessian=(scales @ hessian @ scales / weight).tocsr(),
            maximize=model.sense == "max",
            column_labels=given.vlabels,
            row_labels=given.clabels,
            column_scales=given.var_scaling,
            row_scales=row_scales,
        )

    @property
    def active_constraints(self) -> list[Array]:
        """With a mask on the rows that limit nothing."""
        limits = np.append((self.row_lower > -INFINITE) | (self.row_upper < INFINITE), False)
        places = (np.where(limits[own.places], own.places, -1) for own in self.constraints)
        return [Array(*own[:2], new) for own, new in zip(self.constraints, places, strict=True)]

    def digest(self) -> str:
        """It need only be the same for the same model, on the same machine."""
        digest, matrices = hashlib.sha256(repr(self.maximize).encode()), (self.matrix, self.hessian)
        parts = [self.row_lower, self.row_upper, self.lower, self.upper, self.integer, self.cost]
        parts += [part for own in matrices for part in (own.indptr, own.indices, own.data)]
        for array in self.variables + self.constraints:
            columns = [column for axis in array.axes for column in axis.columns]
            texts = [texts_of(own) for own in columns if own.dtype == object]
            digest.update(repr([array.name, [own.dimension for own in array.axes], texts]).encode())
            parts += [array.places, *(own for own in columns if own.dtype != object)]
        for part in parts:
            digest.update(part.tobytes())
        return digest.hexdigest()

    def column_name(self, column: int) -> str:
        return _name(self.variables, column)

    def row_name(self, row: int) -> str:
        return _name(self.constraints, row)

    def check_numbers(self) -> None:
        entries, squares = self.matrix.tocoo(), self.hessian.tocoo()
        remedy = "give it a finite value, or mask that entry"
        for what, faulty, name in (
            ("the cost", np.flatnonzero(~np.isfinite(self.cost)), self.column_name),
            ("a quadratic cost", squares.row[~np.isfinite(squares.data)], self.column_name),
            ("a bound", _without_room(self.lower, self.upper), self.column_name),
            ("a coefficient", entries.row[~np.isfinite(entries.data)], self.row_name),
            ("the right-hand side", _without_room(self.row_lower, self.row_upper), self.row_name),
        ):
            if len(faulty):
                raise ModelError(f"{what} of {name(faulty[0])!r} is NaN or infinite; {remedy}")


def _without_room(lower: Floats, upper: Floats) -> Ints:
    return np.flatnonzero(~((lower < INFINITE) & (upper > -INFINITE)))


def _arrays(items: Any, active: Ints) -> Iterator[Array]:
    """`active` has the label of each column or row."""
    items = [(str(name), own.labels) for name, own in items]
    last = max((own.values.max(initial=-1) for _, own in items), default=-1)
    places = np.full(int(last) + 2, -1)
    places[active] = np.arange(len(active))
    for name, labels in items:
        axes = (Coordinate.of(str(own), labels.get_index(own)) for own in labels.dims)
        yield Array(name, tuple(axes), np.asarray(places[labels.values]))


def _name(arrays: list[Array], place: int) -> str:
    array = next(own for own in arrays if (own.places == place).any())
    grid = Grid.of(array.axes, (array.places == place).reshape(1, -1))
    return element_names([(array.name, grid)])[0]
