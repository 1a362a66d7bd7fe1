"""Walking and copying CVXPY expressions, with the parts that CVXPY's own methods overlook.

`args`, `parameters()` and `tree_copy` miss a variable's bounds, exponents, and what transforms
such as `perspective` hold. Everything in rph that visits a model does so through `parts`.
"""

import operator
from collections.abc import Iterable, Iterator
from functools import singledispatch
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.huber import huber
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from numpy.typing import NDArray
from scipy.sparse import issparse

from rph._frontends.subproblem import Subproblem, variable_of


def dense(value: Any) -> NDArray[Any]:
    return np.asarray(value.toarray() if issparse(value) else value)


def listed_expressions(subproblem: Subproblem) -> list[Any]:
    """In the layout's order."""
    return [item for stage in subproblem.stages for item in stage.values()]


def listed_variables(subproblem: Subproblem) -> list[Any]:
    variables = map(variable_of, listed_expressions(subproblem))
    return list({variable.id: variable for variable in variables if variable.size}.values())


def roots_of(subproblem: Subproblem) -> list[Any]:
    """With the listed variables, since the model need not mention them."""
    model = subproblem.model
    return [model.objective, *model.constraints, *listed_variables(subproblem)]


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Each node once, depth first, before its parts."""
    pending, seen = list(roots)[::-1], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            pending += reversed(parts(node))


def find(kind: Any, roots: Iterable[Any]) -> list[Any]:
    """The nodes of this class, in the order of `walk`."""
    # CVXPY's classes are abstract, which makes `isinstance` slow.
    return [node for node in walk(roots) if kind in type(node).__mro__]


class Rewriter:
    """Copies expressions with some nodes replaced. What does not change is shared."""

    def __init__(self) -> None:
        # The original is kept so that no other object can get its id.
        self._done: dict[int, tuple[Any, Any]] = {}

    def rewrite(self, node: Any) -> Any:
        if id(node) not in self._done:
            self._done[id(node)] = node, self.replace(node)
        return self._done[id(node)][1]

    def replace(self, node: Any) -> Any:
        """Subclasses deal with the nodes that concern them, and leave the others to this."""
        old = parts(node)
        new = list(map(self.rewrite, old))
        return node if all(map(operator.is_, old, new)) else rebuilt(node, new)

    def subproblem(self, subproblem: Subproblem) -> Subproblem:
        model = subproblem.model
        return Subproblem(
            cp.Problem(self.rewrite(model.objective), list(map(self.rewrite, model.constraints))),
            [
                {name: self.rewrite(item) for name, item in stage.items()}
                for stage in subproblem.stages
            ],
        )


def twin(variable: Any, bounds: Any, **changes: Any) -> Any:
    """The same variable to CVXPY, with other bounds or attributes and no value."""
    attributes = variable.attributes | {"bounds": bounds} | changes
    return cp.Variable(variable.shape, variable.name(), variable.id, **attributes)


@singledispatch
def parts(node: Any) -> list[Any]:
    """The expressions, constraints and objectives that the node is directly made of."""
    arguments: list[Any] = node.args
    return arguments


@singledispatch
def rebuilt(node: Any, new: list[Any]) -> Any:
    """A copy of the node with these in place of its `parts`."""
    copy = node.copy(new)
    # Copies of `norm1` and `norm_inf` forget `keepdims`.
    if getattr(node, "keepdims", False) and copy.shape != node.shape:
        return cp.reshape(copy, node.shape, order="F")
    return copy


@parts.register(cp.Variable)
def _bounds(node: Any) -> list[Any]:
    return [bound for bound in node.bounds or () if isinstance(bound, cp.Expression)]


@rebuilt.register(cp.Variable)
def _with_bounds(node: Any, new: list[Any]) -> Any:
    fresh = iter(new)
    bounds = [next(fresh) if isinstance(old, cp.Expression) else old for old in node.bounds]
    # Bounds that cross stay expressions: CVXPY refuses them as numbers, but they only make the
    # scenario infeasible.
    if not find(cp.Parameter, new):
        lower, upper = (
            np.broadcast_to(dense(getattr(bound, "value", bound)), node.shape or (1,))
            for bound in bounds
        )
        if np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            bounds = [lower.reshape(node.shape), upper.reshape(node.shape)]
    copy = twin(node, bounds)
    # It is where a nonconvex model's solver starts.
    copy.save_value(node.value)
    return copy


parts.register(Power, lambda node: [*node.args, node.p])
parts.register(huber, lambda node: [*node.args, node.M])
rebuilt.register(huber, lambda node, new: type(node)(*new))


@rebuilt.register(Power)
def _with_power(node: Any, new: list[Any]) -> Any:
    base, exponent = new
    if exponent is node.p:
        return node.copy([base])
    return type(node)(base, float(exponent.value), node.max_denom)


@parts.register(cp.PowCone3D)
@parts.register(cp.PowConeND)
def _cone_parts(node: Any) -> list[Any]:
    return [*node.args, node.alpha]


@rebuilt.register(cp.PowCone3D)
@rebuilt.register(cp.PowConeND)
def _with_exponents(node: Any, new: list[Any]) -> Any:
    exponents = np.asarray(dense(new[-1].value), float)
    if np.isnan(exponents).any():
        raise ValueError("an exponent is not a number")
    return type(node)(*new[:-1], exponents, *node.get_data()[1:])


@parts.register(cp.perspective)
def _perspective_parts(node: Any) -> list[Any]:
    recession = [] if node.f_recession is None else [node.f_recession]
    return [node.f, node.args[0], *recession]


@parts.register(PartialProblem)
def _inner_problem(node: Any) -> list[Any]:
    return [node.args[0].objective, *node.args[0].constraints]


@rebuilt.register(PartialProblem)
def _with_inner_problem(node: Any, new: list[Any]) -> Any:
    return PartialProblem(cp.Problem(new[0], new[1:]), *node.get_data())


rebuilt.register(cp.perspective, lambda node, new: cp.perspective(*new))
rebuilt.register(indicator, lambda node, new: indicator(new, node.err_tol))
rebuilt.register(SuppFuncAtom, lambda node, new: node._parent(*new))
