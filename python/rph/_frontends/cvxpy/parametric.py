"""One compilation for all scenarios, where their numbers are affine in the parameters."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.utilities.scopes import dpp_scope

from rph._frontends.cvxpy.evaluation import Point
from rph._frontends.cvxpy.expressions import (
    Rewriter,
    find,
    listed_expressions,
    listed_variables,
    roots_of,
    walk,
)
from rph._frontends.cvxpy.general import general_form
from rph._frontends.cvxpy.parameters import as_constant, with_definiteness
from rph._frontends.cvxpy.reference import ReferenceModel
from rph._frontends.cvxpy.tables import Table
from rph._frontends.cvxpy.template import Template, make_template
from rph._frontends.subproblem import Subproblem
from rph._program.family import Family
from rph._program.flat import sparse
from rph._types import Floats, Ints

_MOST_KEPT = 2_000
"""A vector that does not vary stays a parameter if it has at most so many entries."""


class _Datum(NamedTuple):
    """A parameter, or a function of parameters alone, as it was compiled."""

    node: Any
    stand_in: Any
    """The plain parameter in its place, or None if it became a constant."""
    table: Table


@dataclass(frozen=True, eq=False)
class Parametric:
    """A compiled model, which takes other values of its parameters too."""

    template: Template
    reference: ReferenceModel
    """Without values."""
    _data: list[_Datum]

    @property
    def ordering(self) -> tuple[bool, ...]:
        """Which of the data became constants."""
        return tuple(datum.stand_in is None for datum in self._data)

    def family(self, tables: Mapping[int, Table], scenarios: int) -> Family | None:
        """None if the compilation relied on something that these values change: a constant, a
        sign, or where a sparse value has entries."""
        values = {}
        for node, stand_in, before in self._data:
            with np.errstate(all="ignore"):
                table = _table_of(node, tables, scenarios)
            if stand_in is None:
                if table.varies or not np.array_equal(table.value(0), before.value(0)):
                    return None
            elif (own := _values_for(node, stand_in, table, before.entries)) is None:
                return None
            else:
                values[stand_in.id] = np.broadcast_to(own, (scenarios, own.shape[1]))
        return self.template.family(np.arange(scenarios), values)


def compile_together(
    subproblem: Subproblem, tables: Mapping[int, Table], scenarios: int
) -> tuple[Parametric, Family] | None:
    """All scenarios. None if they must be compiled one by one.

    Where it can, it also keeps the parameters that do not vary, since tomorrow's values may
    differ. One in a variable's bounds is not kept, as that would turn the bounds into rows.
    """
    roots = roots_of(subproblem)
    bounding = {p.id for p in find(cp.Parameter, find(cp.Variable, roots))}
    kept = {
        key
        for key, table in tables.items()
        if len(table.shape) <= 1 and table.values.shape[1] <= _MOST_KEPT and key not in bounding
        if not table.varies and np.isfinite(table.values).all()
    }
    for attempt in [kept, set()] if kept else [kept]:
        stand_ins = _StandIns(tables, scenarios, attempt)
        # Whatever fails here is tried scenario by scenario, which reports any real mistake.
        with suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            copy = stand_ins.subproblem(subproblem)
            if not copy.model.is_dcp():
                continue
            conic = general_form(copy.model, listed_variables(copy))
            if np.isnan(conic.entries.value).any() or np.isnan(conic.hessian.value).any():
                continue
            template = make_template(conic, listed_expressions(copy))
            family = template.family(np.arange(scenarios), stand_ins.values)
            reference = ReferenceModel(subproblem, {}, conic.columns)
            return Parametric(template, reference, stand_ins.data), family
    return None


class _StandIns(Rewriter):
    """Puts plain parameters without values in place of the data that vary between scenarios, and
    of the `kept` parameters.

    An atom that would use one scenario's value for all then fails, and cannot mislead.
    """

    def __init__(self, tables: Mapping[int, Table], scenarios: int, kept: set[int]) -> None:
        super().__init__()
        self._tables, self._scenarios, self._kept = tables, scenarios, kept
        self.data: list[_Datum] = []
        self.values: dict[int, Floats] = {}
        """By stand-in's id, a row for each scenario."""

    def replace(self, node: Any) -> Any:
        if not isinstance(node, cp.Parameter):
            copy = super().replace(node)
            # A function of the data, such as a square, is data too.
            if copy is node or not isinstance(node, cp.Expression) or not _is_nonlinear_data(copy):
                return copy
        table = _table_of(node, self._tables, self._scenarios)
        if np.isnan(table.values).any():
            raise ValueError("the data are outside the function's domain")
        if not table.varies and not any(p.id in self._kept for p in find(cp.Parameter, [node])):
            self.data.append(_Datum(node, None, table))
            return as_constant(node, table.value(0))
        return self._stand_in(node, table)

    def _stand_in(self, node: Any, table: Table) -> Any:
        if np.iscomplexobj(table.values):
            raise NotImplementedError("complex data")
        values = _with_declared_sign(node, table)
        signs = {"nonneg": node.is_nonneg(), "nonpos": node.is_nonpos()}
        if table.varies:
            signs = {"nonneg": bool((values >= 0).all()), "nonpos": bool((values <= 0).all())}
        if table.entries is None:
            stand_in = parameter = cp.Parameter(table.shape, **signs)
        else:
            count = len(table.entries)
            parameter = cp.Parameter(count, **signs)
            places = sparse(np.ones(count), table.entries, np.arange(count), node.size, count)
            stand_in = cp.reshape(places @ parameter, table.shape, order="C")
        self.data.append(_Datum(node, parameter, table))
        self.values[parameter.id] = np.broadcast_to(values, (self._scenarios, values.shape[1]))
        if node.ndim == 2 and node.is_symmetric() and not (node.is_psd() or node.is_nsd()):
            return cp.symmetric_wrap(stand_in)
        return with_definiteness(node, stand_in)


def _table_of(node: Any, tables: Mapping[int, Table], scenarios: int) -> Table:
    """The values of a parameter, or of a function of parameters alone."""
    if isinstance(node, cp.Parameter):
        return tables[node.id]

    def value(scenario: int, leaf: Any) -> Any:
        return tables[leaf.id].value(scenario) if isinstance(leaf, cp.Parameter) else leaf.value

    count = scenarios if any(tables[p.id].varies for p in find(cp.Parameter, [node])) else 1
    rows = [Point(partial(value, scenario)).value(node).ravel() for scenario in range(count)]
    return Table(node.shape, np.array(rows))


def _with_declared_sign(node: Any, table: Table) -> Floats:
    """The values without the rounding errors that CVXPY lets pass."""
    values = table.values.astype(float, copy=False)
    if node.is_nonneg() and (values < 0).any():
        return values.clip(min=0)
    return values.clip(max=0) if node.is_nonpos() and (values > 0).any() else values


def _values_for(node: Any, stand_in: Any, table: Table, entries: Ints | None) -> Floats | None:
    """A stand-in's values from a new table, if they suit it. It has only these `entries`."""
    if np.iscomplexobj(table.values) or np.isnan(table.values).any():
        return None
    values = _with_declared_sign(node, table)
    if entries is not None or table.entries is not None:
        had, has = (
            np.arange(node.size) if own is None else own for own in (entries, table.entries)
        )
        fits, given = np.isin(has, had), values
        if given[:, ~fits].any():
            return None
        values = np.zeros((len(given), len(had)))
        values[:, np.searchsorted(had, has[fits])] = given[:, fits]
    is_broken = stand_in.is_nonneg() and (values < 0).any()
    return None if is_broken or (stand_in.is_nonpos() and (values > 0).any()) else values


def _is_nonlinear_data(expression: Any) -> bool:
    if any(isinstance(node, cp.Variable | cp.Constraint) for node in walk([expression])):
        return False
    with dpp_scope():
        return bool(find(cp.Parameter, [expression])) and not expression.is_affine()
