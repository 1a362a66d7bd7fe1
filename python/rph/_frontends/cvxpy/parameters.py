"""CVXPY parameters: reading their values, lending them others, and making constants of them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nsd_wrap
from numpy.typing import NDArray

from rph._errors import ModelError, in_scenario
from rph._frontends.cvxpy.checks import describe
from rph._frontends.cvxpy.expressions import Rewriter, dense, find, roots_of
from rph._frontends.cvxpy.tables import Table, checked_table, contradiction
from rph._frontends.subproblem import Subproblem


def parameter_tables(
    subproblem: Subproblem, values: Mapping[Any, Any], scenarios: int, known: Mapping[Any, Table]
) -> dict[Any, Table]:
    """The values of all the model's parameters, from those that the user gave. Any other has its
    `known` values, or else its present one."""
    parameters = find(cp.Parameter, roots_of(subproblem))
    used = {parameter.id for parameter in parameters}
    has_callbacks = any(isinstance(parameter, cp.CallbackParam) for parameter in parameters)
    for parameter in values:
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(f"the key {parameter!r} is not a cp.Parameter; use the object itself")
        # A callback may read a parameter that the model does not mention.
        if parameter.id not in used and not has_callbacks:
            raise ModelError(
                f"the model does not use the parameter {parameter.name()}; use it, or leave "
                "its values out"
            )
    tables = {**known, **{key: checked_table(key, own, scenarios) for key, own in values.items()}}
    others = [parameter for parameter in parameters if parameter not in tables]
    called: dict[Any, list[Any]] = {p: [] for p in others if isinstance(p, cp.CallbackParam)}
    for scenario in range(scenarios if called else 0):
        with lent({key: own.value(scenario) for key, own in tables.items()}), in_scenario(scenario):
            for parameter, results in called.items():
                results.append(present_value(parameter))
    for parameter in others:
        if parameter in called:
            tables[parameter] = checked_table(parameter, called[parameter], scenarios)
        else:
            tables[parameter] = Table(parameter.shape, present_value(parameter).reshape(1, -1))
    return tables


def present_value(parameter: Any) -> NDArray[Any]:
    """A dense copy."""
    if isinstance(parameter, cp.CallbackParam):
        try:
            value = parameter.value
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"the callback of the parameter {parameter.name()} failed ({error}); it must "
                "return a value that suits the parameter's shape and attributes"
            ) from error
    else:
        value = parameter.value if parameter.sparse_idx is None else parameter.value_sparse
    if value is None:
        raise ModelError(
            f"the parameter {parameter.name()} has no value; set its .value, or give it one for "
            "each scenario in Problem.from_parameters"
        )
    value = dense(value).copy()
    # CVXPY has checked a lone attribute.
    if parameter.num_attributes > 1 and (
        found := contradiction(parameter, Table(parameter.shape, value.reshape(1, -1)))
    ):
        raise ModelError(found[1])
    return value


@contextmanager
def lent(values: Mapping[Any, NDArray[Any]]) -> Iterator[None]:
    """Within this context the parameters have these values, which must have been checked."""
    own = {parameter: dict(vars(parameter)) for parameter in values}
    try:
        for parameter, value in values.items():
            parameter.save_value(value.copy())
            if isinstance(parameter, cp.CallbackParam):
                parameter._callback = value.copy
        yield
    finally:
        for parameter, state in own.items():
            vars(parameter).update(state)


def with_constants(subproblem: Subproblem, values: Mapping[int, NDArray[Any]]) -> Subproblem:
    """A copy in which each parameter has become its value, given by id."""
    return _Constants(values).subproblem(subproblem) if values else subproblem


def as_constant(parameter: Any, value: NDArray[Any]) -> Any:
    """It keeps the sign and definiteness that were declared, whatever the rounding errors."""
    if parameter.is_nonneg():
        value = np.maximum(value, 0)
    if parameter.is_nonpos():
        value = np.minimum(value, 0)
    return with_definiteness(parameter, cp.Constant(value))


def with_definiteness(parameter: Any, replacement: Any) -> Any:
    if parameter.is_psd():
        return cp.psd_wrap(replacement)
    return nsd_wrap(replacement) if parameter.is_nsd() else replacement


class _Constants(Rewriter):
    def __init__(self, values: Mapping[int, NDArray[Any]]) -> None:
        super().__init__()
        self._values = values

    def replace(self, node: Any) -> Any:
        if isinstance(node, cp.Parameter):
            return as_constant(node, self._values[node.id])
        try:
            return super().replace(node)
        except ModelError:
            raise
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ModelError(
                f"the parameters' values do not suit {describe(node)}: {error}"
            ) from error
