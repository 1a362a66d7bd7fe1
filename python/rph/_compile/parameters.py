"""CVXPY parameters: checking their values, lending them values, and replacing them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from rph._errors import ModelError
from rph._model.subproblem import Subproblem, variable_of

_SIGNS = {"nonneg": np.greater_equal, "pos": np.greater, "nonpos": np.less_equal, "neg": np.less}


def listed_variables(subproblem: Subproblem) -> list[Any]:
    variables = (variable_of(item) for stage in subproblem.stages for item in stage.values())
    return list({variable.id: variable for variable in variables if variable.size}.values())


def parameters_of(subproblem: Subproblem) -> list[Any]:
    """Those of the model, and those that bound a listed variable which it never mentions."""
    owners = [subproblem.model, *listed_variables(subproblem)]
    return list({item.id: item for owner in owners for item in owner.parameters()}.values())


def dense_value(parameter: Any) -> NDArray[Any]:
    value = parameter.value if parameter.sparse_idx is None else parameter.value_sparse
    if value is None:
        raise ModelError(
            f"the parameter {parameter.name()} has no value; set its .value, or give it one for "
            "each scenario in Problem.from_parameters"
        )
    return np.array(value.toarray() if issparse(value) else value)


def checked_table(parameter: Any, values: Any, scenarios: int) -> NDArray[Any]:
    """A copy of the values, as scenarios by the parameter's entries."""
    name, shape = f"the parameter {parameter.name()}", (scenarios, *parameter.shape)
    try:
        table = np.array(values)
        if np.iscomplexobj(table) and not parameter.is_complex():
            raise TypeError("they are complex")
        table = table.astype(complex if parameter.is_complex() else float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"the values of {name} must be numbers of shape {shape}: {error}"
        ) from None
    if table.shape != shape and not (parameter.size == 1 and table.shape[:1] == (table.size,)):
        raise ModelError(
            f"the values of {name} have shape {table.shape}, not {shape}; give one value of "
            f"shape {parameter.shape} for each of the {scenarios} scenarios"
        )
    if len(table) != scenarios:
        raise ModelError(
            f"{name} has {len(table)} values; give one for each of {scenarios} scenarios"
        )
    table = table.reshape(scenarios, parameter.size)
    if np.isnan(table).any():
        scenario = np.isnan(table).any(axis=1).argmax()
        raise ModelError(f"scenario {scenario}: {name} is NaN; give it a number")
    _check_attributes(parameter, table)
    return table


def _check_attributes(parameter: Any, table: NDArray[Any]) -> None:
    """Convexity may rest on them, and CVXPY checks only what is assigned to `.value`."""
    declared = {
        key for key, on in parameter.attributes.items() if on is not None and on is not False
    }
    suspect = np.zeros(len(table), dtype=bool)
    for sign in declared & _SIGNS.keys():
        suspect |= ~_SIGNS[sign](table, 0).all(axis=1)
    if declared - _SIGNS.keys():
        suspect[np.unique(table, axis=0, return_index=True)[1]] = True
    for scenario in np.flatnonzero(suspect):
        try:
            parameter._validate_value(table[scenario].reshape(parameter.shape))
        except ValueError as error:
            raise ModelError(
                f"scenario {scenario}: the value of the parameter {parameter.name()} contradicts "
                f"its declaration ({error}); correct one or the other"
            ) from None


@contextmanager
def lent(values: Mapping[Any, NDArray[Any] | None]) -> Iterator[None]:
    """Parameters have these values, which were checked, and afterwards their own again."""
    own = {parameter: parameter._value for parameter in values}
    try:
        for parameter, value in values.items():
            sparse = value is not None and parameter.sparse_idx is not None
            parameter._value = np.asarray(value)[parameter.sparse_idx] if sparse else value
        yield
    finally:
        for parameter, value in own.items():
            parameter._value = value


def with_constants(subproblem: Subproblem) -> Subproblem:
    """A copy in which each parameter has become its present value."""
    swaps = {id(item): cp.Constant(dense_value(item)) for item in parameters_of(subproblem)}
    if not swaps:
        return subproblem
    model = subproblem.model
    for variable in [*model.variables(), *listed_variables(subproblem)]:
        if id(variable) not in swaps and variable.parameters():
            bounds = [getattr(bound, "value", bound) for bound in variable.bounds]
            attributes = variable.attributes | {"bounds": bounds}
            swaps[id(variable)] = cp.Variable(variable.shape, variable.name(), **attributes)
            swaps[id(variable)].save_value(variable.value)
    return Subproblem(
        cp.Problem(
            _swapped(model.objective, swaps), [_swapped(c, swaps) for c in model.constraints]
        ),
        [
            {name: _swapped(item, swaps) for name, item in stage.items()}
            for stage in subproblem.stages
        ],
    )


def _swapped(node: Any, swaps: dict[int, Any]) -> Any:
    """Unlike `tree_copy`, this reaches exponents and the like, which atoms keep as data."""
    if id(node) in swaps:
        return swaps[id(node)]
    if not node.parameters():
        return node
    args = [_swapped(arg, swaps) for arg in node.args]
    data = node.get_data() or []
    if not any(isinstance(item, cp.Expression) and item.parameters() for item in data):
        return node.copy(args)
    data = [
        item.value if isinstance(item, cp.Expression) and item.parameters() else item
        for item in data
    ]
    return type(node)(*args, *data)
