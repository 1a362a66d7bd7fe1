"""The short way for linear programs: straight to CVXPY's matrix builder.

Its chain of reductions copies and checks every expression several times, and has nothing to
reduce here.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from rph._frontends.cvxpy.conic import Columns, Conic, Entries, Row, column_attributes
from rph._frontends.cvxpy.expressions import parts

_KINDS = {
    Equality: Row.ZERO,
    Zero: Row.ZERO,
    NonNeg: Row.NONNEG,
    Inequality: Row.NONPOS,
    NonPos: Row.NONPOS,
}


def _coefficients(
    expressions: list[Any], starts: dict[int, int], width: int, backend: str | None
) -> Entries:
    """The expressions' rows, stacked. `starts` has each variable's first column, by id."""
    operators = [expression.canonical_form[0] for expression in expressions]
    height = sum(expression.size for expression in expressions)
    tensor = get_problem_matrix(
        operators, width, dict(starts), {CONSTANT_ID: 1}, {CONSTANT_ID: 0}, height, backend
    )
    return Entries.of(tensor, height)


def linear_form(
    model: Any,
    listed: list[Any],
    coefficients: Callable[[list[Any], dict[int, int], int, str | None], Entries] = _coefficients,
) -> Conic | None:
    """None unless the model is affine throughout, with real variables and no parameters."""
    if any(type(constraint) not in _KINDS for constraint in model.constraints):
        return None
    expressions = [model.objective.expr, *(constraint.expr for constraint in model.constraints)]
    # Listed variables come first so that scenarios number their columns alike.
    walk = _Walk()
    if not all(map(walk.accepts, listed + expressions)):
        return None
    variables = list(walk.variables.values())
    sizes = [variable.size for variable in variables]
    starts = dict(zip(walk.variables, np.cumsum([0, *sizes]).tolist(), strict=False))
    heights = np.array([expression.size for expression in expressions], dtype=np.int64)
    own = np.array([Row.OBJECTIVE, *(_KINDS[type(constraint)] for constraint in model.constraints)])
    kinds, signs = np.repeat(own, heights), np.where(own == Row.NONNEG, 1, -1)
    origins = np.column_stack([np.cumsum(heights) - heights, heights, signs])[1:]
    backend = None if walk.suits_cpp else cp.SCIPY_CANON_BACKEND
    entries = coefficients(expressions, starts, sum(sizes), backend)
    if isinstance(model.objective, cp.Maximize):
        entries.value[entries.row == 0] *= -1

    columns = {
        item.id: Columns((starts[item.id] + np.arange(item.size)).reshape(item.shape, order="F"))
        for item in variables
    }
    attributes = column_attributes(variables)
    return Conic(kinds, entries, Entries.of(None, 0), *attributes, columns, origins=origins)


class _Walk:
    """One pass over the expressions, which checks them and finds their variables."""

    def __init__(self) -> None:
        self.variables: dict[int, Any] = {}
        self.suits_cpp = True
        self._seen: set[int] = set()

    def accepts(self, root: Any) -> bool:
        pending = [root]
        while pending:
            node = pending.pop()
            if id(node) in self._seen:
                continue
            self._seen.add(id(node))
            if 0 in node.shape:
                return False
            self.suits_cpp &= len(node.shape) <= 2
            if isinstance(node, AffAtom) and type(node) not in CANON_METHODS:
                # A product is affine only with a constant factor. Asking each atom is much
                # quicker than CVXPY's `is_affine`, which works out signs and monotonicity too.
                if not (node.is_atom_convex() and node.is_atom_concave()):
                    return False
                self.suits_cpp &= node._supports_cpp()
                pending += reversed(node.args)
            elif not isinstance(node, cp.Variable | cp.Constant) or node.is_complex():
                return False
            elif isinstance(node, cp.Variable):
                if node._has_dim_reducing_attr or parts(node):
                    return False
                self.variables[node.id] = node
        return True
