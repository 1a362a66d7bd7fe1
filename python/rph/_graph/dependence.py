"""How a stage's compiled numbers depend on its outcome, and the model without parameters."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.pnorm import Pnorm
from numpy.typing import NDArray

from rph._frontends.cvxpy.expressions import Rewriter, find, parts, roots_of, twin
from rph._frontends.cvxpy.parameters import as_constant
from rph._frontends.subproblem import Subproblem

_PRODUCTS = MulExpression, cp.kron, cp.conv, cp.convolve
_PIECEWISE = cp.abs, cp.maximum, cp.minimum, cp.max, cp.min, cp.norm1, cp.norm_inf, cp.sum_largest


class Dependence:
    """Of a model on the parameters with these ids."""

    def __init__(self, subproblem: Subproblem, random: Collection[int]) -> None:
        self._random, self._known = random, dict[int, tuple[float, bool]]()
        self.is_curved = False
        """Whether a nonlinear atom holds variables, so that convexity may rest on a sign."""
        self.is_affine = max(self._of(root)[0] for root in roots_of(subproblem)) <= 1

    def _of(self, node: Any) -> tuple[float, bool]:
        """Its degree in the parameters, and whether it holds variables."""
        if id(node) not in self._known:
            self._known[id(node)] = self._fresh(node)
        return self._known[id(node)]

    def _fresh(self, node: Any) -> tuple[float, bool]:
        if isinstance(node, cp.CallbackParam):
            return math.inf, False
        if isinstance(node, cp.Parameter):
            return node.id in self._random, False
        degrees, holds = zip((0.0, False), *map(self._of, parts(node)), strict=True)
        highest, has_variables = max(degrees), any(holds) or isinstance(node, cp.Variable)
        if isinstance(node, _PRODUCTS):
            return sum(degrees), has_variables
        if isinstance(node, DivExpression):
            return math.inf if degrees[-1] else highest, has_variables
        is_relation = isinstance(node, cp.Minimize | cp.Maximize | cp.Constraint)
        if is_relation or isinstance(node, cp.Variable | cp.Constant) or _is_linear(node):
            return highest, has_variables
        self.is_curved |= has_variables
        keeps = has_variables and isinstance(node, (*_PIECEWISE, Pnorm))
        return highest if keeps or not highest else math.inf, has_variables


def _is_linear(node: Any) -> bool:
    return isinstance(node, AffAtom) and node.is_atom_convex() and node.is_atom_concave()


class Constants(Rewriter):
    """Gives each parameter a value, by id. A variable's bound that holds one becomes a constraint,
    after all the others."""

    def __init__(self, values: Mapping[int, NDArray[Any]]) -> None:
        super().__init__()
        self._values, self._bounds = values, list[Any]()
        self.constants: dict[int, Any] = {}

    def replace(self, node: Any) -> Any:
        kinds = type(node).__mro__
        if cp.Parameter in kinds:
            return self.constants.setdefault(node.id, as_constant(node, self._values[node.id]))
        if cp.Variable not in kinds or not find(cp.Parameter, parts(node)):
            return super().replace(node)
        sides = zip(node.bounds, (-np.inf, np.inf), strict=True)
        free = twin(node, [far if isinstance(own, cp.Expression) else own for own, far in sides])
        for side, bound in enumerate(node.bounds):
            if isinstance(bound, cp.Expression):
                self._bounds.append(
                    free <= self.rewrite(bound) if side else free >= self.rewrite(bound)
                )
        return free

    def subproblem(self, subproblem: Subproblem) -> Subproblem:
        copy = super().subproblem(subproblem)
        if self._bounds:
            copy.model = cp.Problem(copy.model.objective, copy.model.constraints + self._bounds)
        return copy
