"""A parameter's values for all scenarios, checked against its shape and attributes."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._frontends.cvxpy.expressions import dense
from rph._frontends.cvxpy.integrality import marked
from rph._tree.inputs import uneven_entry
from rph._types import Bools, Ints

_BLOCK = 1 << 22
"""How many numbers are checked at a time."""

_ENTRY_TOL, _EIGENVALUE_TOL = 1e-10, 1e-8
"""What CVXPY lets pass when a value is assigned."""


class Table(NamedTuple):
    shape: tuple[int, ...]
    values: NDArray[Any]
    """A row for each scenario, or one row for all."""
    entries: Ints | None = None
    """For sparse values, each column's place in the flattened value (C order)."""

    def value(self, scenario: int) -> NDArray[Any]:
        row = scenario % len(self.values)
        return self.block(slice(row, row + 1)).reshape(self.shape)

    def block(self, scenarios: slice) -> NDArray[Any]:
        """These scenarios' values, dense, along a first axis."""
        rows = self.values[scenarios]
        if self.entries is not None:
            rows, stored = np.zeros((len(rows), math.prod(self.shape)), rows.dtype), rows
            rows[:, self.entries] = stored
        return rows.reshape(len(rows), *self.shape)

    @property
    def varies(self) -> bool:
        return bool((self.values != self.values[0]).any())


def checked_table(parameter: Any, values: Any, scenarios: int) -> Table:
    """A copy of the values that a user gave, one for each scenario."""
    name, shape = f"the parameter {parameter.name()}", (scenarios, *parameter.shape)
    try:
        given, rows = _rows(values)
        is_unwanted = np.iscomplexobj(rows) and not parameter.is_complex()
        rows = rows.astype(complex if np.iscomplexobj(rows) or parameter.is_complex() else float)
    except (TypeError, ValueError):
        where = uneven_entry(values)
        raise ModelError(f"the values of {name} must be numbers of shape {shape}{where}") from None
    if is_unwanted:
        raise ModelError(f"the values of {name} must be real numbers, but they are complex")
    if given != shape and not (parameter.size == 1 and given[:1] == (math.prod(given),)):
        raise ModelError(
            f"the values of {name} have shape {given}, not {shape}; give one value of "
            f"shape {parameter.shape} for each of the {scenarios} scenarios"
        )
    if given[0] != scenarios:
        raise ModelError(
            f"{name} has {given[0]} values; give one for each of {scenarios} scenarios"
        )
    rows = rows.reshape((scenarios, parameter.size))
    if sp.issparse(rows) or parameter.sparse_idx is not None or parameter.attributes["diag"]:
        rows = sp.csr_array(rows)
        entries = np.unique(rows.indices).astype(np.int64)
        table = Table(parameter.shape, rows[:, entries].toarray(), entries)
    else:
        table = Table(parameter.shape, rows)
    if (missing := np.isnan(table.values).any(axis=1)).any():
        raise ModelError(f"scenario {missing.argmax()}: {name} is NaN; give it a number")
    if found := contradiction(parameter, table):
        raise ModelError(f"scenario {found[0]}: {found[1]}")
    return table


def _rows(values: Any) -> tuple[tuple[int, ...], Any]:
    """The values' shape, and an array of them that is sparse if any of them is."""
    if sp.issparse(values):
        return values.shape, sp.coo_array(values)
    holds_objects = isinstance(values, list | tuple) or getattr(values, "dtype", None) == "O"
    if not (holds_objects and np.iterable(values) and any(map(sp.issparse, values))):
        array = np.asarray(values)
        return array.shape, array
    arrays = [sp.coo_array(value) for value in values]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError("their shapes differ")
    rows = sp.vstack([array.reshape((1, -1)) for array in arrays], format="coo")
    return (len(arrays), *arrays[0].shape), rows


def contradiction(parameter: Any, table: Table) -> tuple[int, str] | None:
    """A scenario whose value breaks one of the parameter's attributes, and a message.

    Convexity may rest on the attributes, and CVXPY checks none of them if there are two.
    """
    step = _BLOCK // max(parameter.size, 1) + 1
    for start in range(0, len(table.values) if parameter.num_attributes else 0, step):
        for demand, broken in _breaches(parameter, table.block(slice(start, start + step))):
            if broken.any():
                return start + int(np.nonzero(broken)[0][0]), (
                    f"the value of the parameter {parameter.name()} contradicts its declaration "
                    f"(it must be {demand}); correct one or the other"
                )
    return None


def _breaches(parameter: Any, values: NDArray[Any]) -> Iterator[tuple[str, Bools]]:
    """For each attribute, its demand and where it is broken. The first axis is the scenario."""
    has, shape = parameter.attributes, parameter.shape
    if has["nonneg"] or has["pos"]:
        yield "nonnegative" if has["nonneg"] else "positive", values < -_ENTRY_TOL
    if has["nonpos"] or has["neg"]:
        yield "nonpositive" if has["nonpos"] else "negative", values > _ENTRY_TOL
    if has["imag"]:
        yield "imaginary", abs(values.real) > _ENTRY_TOL
    if parameter.bounds is not None:
        lower, upper = map(dense, parameter.bounds)
        yield "in bounds", (values < lower - _ENTRY_TOL) | (values > upper + _ENTRY_TOL)
    kinds: tuple[Literal["integer", "boolean"], ...] = "integer", "boolean"
    for kind, limits in zip(kinds, [(-np.inf, np.inf), (0, 1)], strict=True):
        if has[kind]:
            chosen = values.reshape(-1, *shape or (1,))[:, marked(parameter, kind)]
            yield kind, _differ(chosen, np.clip(chosen.real.round(), *limits))
    if parameter.sparse_idx is not None:
        outside = np.ones(shape, dtype=bool)
        outside[parameter.sparse_idx] = False
        yield "zero outside its sparsity pattern", _differ(values[:, outside], 0)
    if has["diag"]:
        yield "diagonal", _differ(values[..., ~np.eye(shape[-1], dtype=bool)], 0)
    if has["symmetric"] or has["hermitian"]:
        mirrored = values.swapaxes(-1, -2)
        mean = (values + (mirrored if has["symmetric"] else mirrored.conj())) / 2
        yield "symmetric" if has["symmetric"] else "Hermitian", _differ(values, mean)
    if has["PSD"] or has["NSD"]:
        demand = f"{'positive' if has['PSD'] else 'negative'} semidefinite"
        yield demand, np.isinf(values)
        mean = np.nan_to_num(values + values.swapaxes(-1, -2).conj()) / 2
        yield demand, abs(values - mean) > _EIGENVALUE_TOL
        yield demand, np.linalg.eigvalsh(mean if has["PSD"] else -mean) < -_EIGENVALUE_TOL


def _differ(first: Any, second: Any) -> Bools:
    return np.asarray(~np.isclose(first, second, rtol=0, atol=_ENTRY_TOL, equal_nan=True))
