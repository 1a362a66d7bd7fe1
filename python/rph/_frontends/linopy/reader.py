"""A linopy model as a tree and its scenarios' programs."""

from collections.abc import Collection
from typing import Any

import linopy
import numpy as np
from scipy import sparse

from rph._errors import ModelError
from rph._frontends.base import ArraySource
from rph._frontends.linopy.families import Numbers, families_of
from rph._frontends.linopy.matrices import Matrices
from rph._frontends.linopy.places import ALL, Columns, Rows
from rph._frontends.linopy.scenarios import Scenarios
from rph._frontends.linopy.squares import split_squares
from rph._program.dual_rows import DualRows
from rph._program.family import Family, Part, Pattern, Structure
from rph._program.layout import Layout, Origin
from rph._tree.tree import ScenarioTree
from rph._types import Floats, Ints

_MOST_GROWTH = 1e9
"""By this factor, division by a probability may make a coefficient exceed the largest beside it."""


def read_model(model: Any, dimension: str, probabilities: Any) -> tuple[ScenarioTree, ArraySource]:
    if not isinstance(model, linopy.Model):
        raise ModelError(
            f"from_linopy takes a linopy.Model, not {type(model).__name__}; for a PyPSA network, "
            "use Problem.from_pypsa"
        )
    if not isinstance(dimension, str):
        raise ModelError(f"dimension is {dimension!r}; give the name of the scenarios' dimension")
    matrices = checked_matrices(model)
    scenarios = Scenarios.of(matrices, dimension)
    tree, origin = scenarios.tree(probabilities), Origin(dimension, matrices.digest())
    return tree, split(matrices, scenarios, tree.probabilities, origin)


def checked_matrices(model: Any) -> Matrices:
    """With binary variables for any special ordered sets. The model is left as it is."""
    if model.objective.expression.empty:
        raise ModelError("the model has no objective; add one with add_objective")
    for kind, named in (
        ("a semi-continuous variable", model.semi_continuous),
        ("an indicator constraint", model.indicator_constraints),
    ):
        for name in named:
            raise ModelError(
                f"{name!r} is {kind}, which rph does not take from linopy; write it with a binary "
                "variable and the bounds"
            )
    if len(model.variables.sos):
        try:
            (model := model.copy()).apply_sos_reformulation()
        except ValueError as error:
            raise ModelError(f"a special ordered set needs bounds: {error}") from error
    (matrices := Matrices.of(model)).check_numbers()
    return matrices


def split(
    matrices: Matrices,
    scenarios: Scenarios,
    probabilities: Floats,
    origin: Origin,
    later: Collection[str] = (),
) -> ArraySource:
    """What a scenario has in the objective, or in a row across scenarios, is divided by its
    probability, so that the mean is what the model has. `later` is as in `Columns.of`."""
    columns = Columns.of(matrices, scenarios, later)
    rows = Rows(matrices, scenarios, columns)
    layout = Layout(
        columns.stages,
        matrices.maximize,
        across=tuple(rows.across),
        origin=origin,
        strays=tuple(rows.scattered.items()),
    )
    _check_weighed(matrices, scenarios, columns, rows, probabilities)
    weights = np.append(np.where(probabilities > 0, probabilities, 1.0), 1.0)
    excess = columns.width + np.arange(len(rows.defining))
    width, everyone = columns.width + len(excess), np.full(len(excess), ALL)

    def of_columns(values: Floats, of_excess: float) -> Numbers:
        own = Numbers(columns.owners, columns.places, values).select(columns.places >= 0)
        return own + Numbers(everyone, excess, np.full(len(excess), of_excess))

    def of_rows(values: Floats, other: Floats) -> Numbers:
        values = values.copy()
        values[rows.defining] = np.where(np.isinf(values), other, values)[rows.defining]
        return Numbers(rows.owners, rows.places, values).select(rows.places >= 0)

    parts: dict[Part, Numbers] = {
        "cost": of_columns(layout.sign * matrices.cost / weights[columns.owners], 0.0),
        "constant": Numbers(np.r_[ALL], np.r_[0], np.r_[layout.sign * matrices.constant]),
        "hessian": split_squares(matrices, columns, width, weights),
        "matrix": _entries(matrices, columns, rows, excess, weights),
        "row_lower": of_rows(matrices.row_lower, matrices.row_upper),
        "row_upper": of_rows(matrices.row_upper, matrices.row_lower),
        "lower": of_columns(matrices.lower, -np.inf),
        "upper": of_columns(matrices.upper, np.inf),
    }
    integer, none = np.zeros(width, dtype=bool), Pattern.of(excess[:0], excess[:0], width)[0]
    is_fixed = (matrices.lower == matrices.upper) & (matrices.lower == matrices.lower.round())
    integer[columns.places[matrices.integer & ~is_fixed & (columns.places >= 0)]] = True
    outline = Structure(rows.count, none, none, integer, np.arange(columns.width), excess=excess)
    families = families_of(outline, parts, len(probabilities))
    return ArraySource(layout, families, named_rows=_dual_rows(rows, families, layout.sign))


def _entries(
    matrices: Matrices, columns: Columns, rows: Rows, excess: Ints, weights: Floats
) -> Numbers:
    entries = matrices.matrix.tocoo()
    is_shared = rows.owners[entries.row] == ALL
    owners = np.where(is_shared, columns.owners[entries.col], rows.owners[entries.row])
    places = columns.places[entries.col] * rows.count + rows.places[entries.row]
    own = Numbers(owners, places, entries.data / np.where(is_shared, weights[owners], 1.0))
    signs = np.where(np.isinf(matrices.row_upper[rows.defining]), 1.0, -1.0)
    places = excess * rows.count + rows.places[rows.defining]
    return own.select(rows.places[entries.row] >= 0) + Numbers(0 * excess + ALL, places, signs)


def _check_weighed(
    matrices: Matrices, scenarios: Scenarios, columns: Columns, rows: Rows, probabilities: Floats
) -> None:
    """A solver's tolerances must not hide a scenario that matters."""
    shares = _MOST_GROWTH * np.append(probabilities, 1.0)[columns.owners]
    squares = abs(matrices.hessian).sum(axis=0)
    for where, rule in (
        ("the objective", sparse.coo_array(np.array([matrices.cost, squares]))),
        ("a constraint over several scenarios", matrices.matrix[rows.defining].tocoo()),
    ):
        sizes, largest = abs(rule.data), np.zeros(rule.shape[0])
        np.maximum.at(largest, rule.row, sizes)
        for column in rule.col[sizes > shares[rule.col] * largest[rule.row]][:1]:
            scenario = columns.owners[column]
            raise ModelError(
                f"{where} has {matrices.column_name(column)!r}, but the scenario "
                f"{scenarios.names[scenario]!r} has a probability of {probabilities[scenario]:g}, "
                "which is too small for that; give it a larger one"
            )


def _dual_rows(rows: Rows, families: list[Family], sign: float) -> DualRows | None:
    kinds = np.arange(sum(len(own.scenarios) for own in families))
    for kind, family in enumerate(families):
        kinds[family.scenarios] = kind
    table = np.broadcast_to(rows.elements, (len(families), len(rows.elements)))
    signs = np.broadcast_to(sign, table.shape)
    return DualRows(tuple(rows.names), kinds, table, signs, 0 * table[0]) if table.size else None
