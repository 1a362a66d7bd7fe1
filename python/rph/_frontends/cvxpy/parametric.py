"""One compilation for all scenarios, where their numbers are affine in the parameters."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.utilities.scopes import dpp_scope

from rph._frontends.cvxpy.conic import Columns
from rph._frontends.cvxpy.evaluation import Point
from rph._frontends.cvxpy.expressions import (
    Rewriter,
    find,
    listed_expressions,
    listed_variables,
    walk,
)
from rph._frontends.cvxpy.general import general_form
from rph._frontends.cvxpy.parameters import as_constant, with_definiteness
from rph._frontends.cvxpy.tables import Table
from rph._frontends.cvxpy.template import make_template
from rph._frontends.subproblem import Subproblem
from rph._program.family import Family
from rph._program.flat import sparse
from rph._types import Floats


def compile_together(
    subproblem: Subproblem, tables: Mapping[int, Table], scenarios: int
) -> tuple[Family, dict[int, Columns]] | None:
    """All scenarios, and their variables' columns. None if they must be compiled one by one."""
    stand_ins = _StandIns(tables, scenarios)
    # Whatever fails here is tried scenario by scenario, which reports any real mistake.
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            copy = stand_ins.subproblem(subproblem)
            if not copy.model.is_dcp():
                return None
            conic = general_form(copy.model, listed_variables(copy))
            if np.isnan(conic.entries.value).any() or np.isnan(conic.hessian.value).any():
                return None
            template = make_template(conic, listed_expressions(copy))
            return template.family(np.arange(scenarios), stand_ins.values), conic.columns
    except Exception:
        return None


class _StandIns(Rewriter):
    """Puts plain parameters without values in place of the data that vary between scenarios.

    An atom that would use one scenario's value for all then fails, and cannot mislead.
    """

    def __init__(self, tables: Mapping[int, Table], scenarios: int) -> None:
        super().__init__()
        self._tables, self._scenarios = tables, scenarios
        self.values: dict[int, Floats] = {}
        """By stand-in's id, a row for each scenario."""

    def replace(self, node: Any) -> Any:
        if isinstance(node, cp.Parameter):
            return self._stand_in(node, self._tables[node.id])
        copy = super().replace(node)
        if copy is node or not isinstance(node, cp.Expression) or not _is_nonlinear_data(copy):
            return copy
        # A function of the data, such as a square, is data too.
        values = np.array([self._point(s).value(node).ravel() for s in range(self._scenarios)])
        if np.isnan(values).any():
            raise ValueError("the data are outside the function's domain")
        return self._stand_in(node, Table(node.shape, values))

    def _point(self, scenario: int) -> Point:
        def value(leaf: Any) -> Any:
            is_parameter = isinstance(leaf, cp.Parameter)
            return self._tables[leaf.id].value(scenario) if is_parameter else leaf.value

        return Point(value)

    def _stand_in(self, node: Any, table: Table) -> Any:
        if not table.varies:
            return as_constant(node, table.value(0))
        if np.iscomplexobj(table.values):
            raise NotImplementedError("complex data")
        values = table.values.astype(float, copy=False)
        if node.is_nonneg():
            values = values.clip(min=0) if (values < 0).any() else values
        elif node.is_nonpos():
            values = values.clip(max=0) if (values > 0).any() else values
        signs = {"nonneg": bool((values >= 0).all()), "nonpos": bool((values <= 0).all())}
        if table.entries is None:
            stand_in = parameter = cp.Parameter(table.shape, **signs)
        else:
            count = len(table.entries)
            parameter = cp.Parameter(count, **signs)
            places = sparse(np.ones(count), table.entries, np.arange(count), node.size, count)
            stand_in = cp.reshape(places @ parameter, table.shape, order="C")
        self.values[parameter.id] = values
        if node.ndim == 2 and node.is_symmetric() and not (node.is_psd() or node.is_nsd()):
            return cp.symmetric_wrap(stand_in)
        return with_definiteness(node, stand_in)


def _is_nonlinear_data(expression: Any) -> bool:
    if any(isinstance(node, cp.Variable | cp.Constraint) for node in walk([expression])):
        return False
    with dpp_scope():
        return bool(find(cp.Parameter, [expression])) and not expression.is_affine()
