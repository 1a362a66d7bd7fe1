"""A copy of a convex model without what CVXPY's reductions fail on, or get wrong."""

from collections.abc import Callable
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from rph._frontends.cvxpy.evaluation import Point
from rph._frontends.cvxpy.expressions import Rewriter, parts, twin
from rph._frontends.cvxpy.integrality import marked

_INTEGRAL: tuple[Literal["integer", "boolean"], ...] = ("integer", "boolean")


class Lowering(Rewriter):
    """Replaces transforms by their epigraphs, which is exact only in a model that is DCP.

    Variables lose their values, which the reductions would evaluate and sometimes change.
    """

    def __init__(self, perspective: Callable[[Any, Any], tuple[Any, list[Any]]]) -> None:
        """`perspective(f, s)` gives the epigraph of a convex f's perspective."""
        super().__init__()
        self._perspective = perspective
        self.constraints: list[Any] = []
        """What the replacements need, to be added to the model."""

    def replace(self, node: Any) -> Any:
        kind = type(node).__mro__
        if cp.Variable in kind:
            return self._partly_integer(node)
        if indicator in kind:
            return self._subject_to(cp.Constant(0.0), list(map(self.rewrite, parts(node))))
        if PartialProblem in kind:
            objective, *constraints = map(self.rewrite, parts(node))
            return self._subject_to(objective.expr, constraints)
        # CVXPY takes any two of these for one if their arguments are the same.
        if SuppFuncAtom in kind:
            return self._support(node._parent(self.rewrite(node.args[0])))
        if cp.perspective in kind:
            return self._perspective_of(node)
        # CVXPY evaluates a zeroth power as a constant, but loses its shape.
        if Power in kind and isinstance(node.p, cp.Constant) and node.p.value == 0:
            return cp.Constant(np.ones(node.shape))
        # For most exponents CVXPY's approximation loses the half of the cone where z is negative.
        if cp.PowCone3DApprox in kind:
            return self.rewrite(cp.PowCone3D(*node.args, node.alpha))
        return super().replace(node)

    def _subject_to(self, expression: Any, constraints: list[Any]) -> Any:
        self.constraints += constraints
        return expression

    def _support(self, node: Any) -> Any:
        if node.is_constant():
            # DCP lets a constant stand where an epigraph would not be exact.
            return cp.Constant(Point(lambda leaf: leaf.value).value(node))
        return self._subject_to(*CANON_METHODS[SuppFuncAtom](node, node.args))

    def _perspective_of(self, node: Any) -> Any:
        sign = 1 if node.f.is_convex() else -1
        epigraph, constraints = self._perspective(sign * node.f, node.args[0])
        # The atoms above may be monotone only for an argument of this sign.
        value = cp.Variable(node.shape, nonneg=node.is_nonneg(), nonpos=bool(node.is_nonpos()))
        constraints.append(sign * value == epigraph)
        return self._subject_to(value, list(map(self.rewrite, constraints)))

    def _partly_integer(self, variable: Any) -> Any:
        """The reductions read indices in one form only. They also apply them to what is left of a
        symmetric or sparse variable, so such a variable's entries are tied to integers instead."""
        masks = {
            key: marked(variable, key)
            for key in _INTEGRAL
            if not isinstance(variable.attributes[key], bool)
        }
        if not masks:
            return self._variable(variable)
        if not variable._has_dim_reducing_attr:
            plain = {key: bool(mask.any()) and np.nonzero(mask) for key, mask in masks.items()}
            return self._variable(twin(variable, variable.bounds, **plain))
        free = self._variable(twin(variable, variable.bounds, **dict.fromkeys(masks, False)))
        for key, mask in masks.items():
            if mask.any():
                whole = cp.Variable(int(mask.sum()), **{key: True})
                self.constraints.append(cp.vec(free, "C")[mask.ravel()] == whole)
        return free

    def _variable(self, variable: Any) -> Any:
        """Bounds become constraints unless they are numbers that apply to columns as they are."""
        is_triangle = any(variable.attributes[key] for key in ("symmetric", "PSD", "NSD"))
        if variable.bounds is None or not (is_triangle or parts(variable)):
            value = variable.value if variable.sparse_idx is None else variable.value_sparse
            return variable if value is None else twin(variable, variable.bounds)
        free = twin(variable, None)
        for bound, sign in zip(variable.bounds, (1, -1), strict=True):
            if isinstance(bound, cp.Expression):
                self.constraints.append(sign * free >= sign * self.rewrite(bound))
            elif (finite := np.isfinite(limit := np.broadcast_to(bound, free.shape).ravel())).any():
                self.constraints.append(sign * cp.vec(free, "C")[finite] >= sign * limit[finite])
        return free
