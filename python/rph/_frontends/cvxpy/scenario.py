"""One scenario's CVXPY model as arrays, or the atom that stands in the way."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from rph._errors import ModelError
from rph._frontends.cvxpy import checks
from rph._frontends.cvxpy.conic import Columns, Conic
from rph._frontends.cvxpy.expressions import listed_expressions, listed_variables, parts
from rph._frontends.cvxpy.general import general_form
from rph._frontends.cvxpy.linear import linear_form
from rph._frontends.cvxpy.template import make_template
from rph._frontends.subproblem import Subproblem
from rph._program.family import Family


def compile_scenario(
    subproblem: Subproblem, scenario: int, merges: bool = True
) -> tuple[Family, dict[int, Columns]] | str:
    """A model without parameters as arrays, with its variables' columns; or why it is nonconvex."""
    with np.errstate(invalid="ignore"):
        conic = _conic(subproblem.model, listed_variables(subproblem), merges)
        if isinstance(conic, str):
            return conic
        template = make_template(conic, listed_expressions(subproblem))
        return template.family(np.array([scenario]), {}), conic.columns


def _conic(model: Any, listed: list[Any], merges: bool) -> Conic | str:
    try:
        conic = linear_form(model, listed)
    except MemoryError:
        raise
    except Exception:
        # The reductions know more atoms than the matrix builder alone.
        conic = None
    if conic is not None:
        return conic
    try:
        return checks.why_nonconvex(model) or general_form(model, listed, merges)
    except (ModelError, MemoryError):
        raise
    except RecursionError:
        raise ModelError(
            "an expression is nested too deeply for CVXPY; build it from vectors, or tie each "
            "step of its recursion to a variable"
        ) from None
    except Exception as error:
        checks.check_constants(model)
        culprit = _culprit([model.objective, *model.constraints, *listed])
        what = "the model" if culprit is None else checks.describe(culprit)
        raise ModelError(
            f"CVXPY cannot compile {what} ({type(error).__name__}: {error}); write it another way"
        ) from error


def _culprit(nodes: list[Any]) -> Any:
    """The innermost of these nodes and their parts that fails alone, if any does."""
    if not nodes or not _fails(nodes):
        return None
    if len(nodes) == 1:
        inner = _culprit(parts(nodes[0]))
        return nodes[0] if inner is None else inner
    first = _culprit(nodes[: len(nodes) // 2])
    return _culprit(nodes[len(nodes) // 2 :]) if first is None else first


def _fails(nodes: list[Any]) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            general_form(cp.Problem(cp.Minimize(0), list(map(_as_constraint, nodes))), [])
    except Exception:
        return True
    return False


def _as_constraint(node: Any) -> Any:
    if isinstance(node, cp.Constraint):
        return node
    expression = node if isinstance(node, cp.Expression) else node.expr
    free = cp.Variable(expression.shape)
    if expression.is_affine():
        return expression == free
    return expression <= free if expression.is_convex() else expression >= free
