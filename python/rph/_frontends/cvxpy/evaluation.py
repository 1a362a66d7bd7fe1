"""The values of CVXPY expressions and constraints, with no assignment to their leaves."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.huber import huber
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import PSD, Equality, Inequality
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy import special
from scipy.sparse import issparse

from rph._frontends.cvxpy.expressions import Rewriter, dense, parts, twin
from rph._types import Floats

_DENSE_LIMIT = 1 << 20
"""Sparse values with more entries stay sparse. Smaller ones do not, as some atoms misread them."""


class Point:
    """Values for the leaves of expressions. A value is NaN where it cannot be told."""

    def __init__(self, leaf_value: Callable[[Any], Any]) -> None:
        self._leaf_value = leaf_value
        self._known: dict[int, Any] = {}

    def value(self, node: Any) -> Any:
        if id(node) not in self._known:
            try:
                value = self._computed(node)
                if not (issparse(value) and node.size > _DENSE_LIMIT):
                    value = dense(value).reshape(node.shape)
            except Exception:
                # Atoms raise all kinds of errors outside their domains.
                value = np.full(node.shape, np.nan)
            self._known[id(node)] = value
        return self._known[id(node)]

    def excess(self, constraint: Any) -> tuple[Floats, Floats]:
        """By how much each part of the constraint is broken, and the size of its sides."""
        try:
            low, high = _sides(constraint, [dense(self.value(part)) for part in parts(constraint)])
        except (NotImplementedError, np.linalg.LinAlgError):
            return np.array(np.nan), np.array(np.nan)
        two_sided = isinstance(constraint, Equality | cp.Zero)
        return abs(low - high) if two_sided else low - high, abs(low) + abs(high)

    def _computed(self, node: Any) -> Any:
        if isinstance(node, Leaf):
            return self._leaf_value(node)
        # The constraints inside these two are left to whoever checks the model's constraints.
        if isinstance(node, indicator):
            return 0.0
        if isinstance(node, PartialProblem):
            return self.value(node.args[0].objective.expr)
        if isinstance(node, cp.perspective):
            return self._perspective(node.f, float(self.value(node.args[0]).sum()))
        values = list(map(self.value, parts(node)))
        if isinstance(node, SuppFuncAtom):
            return _support(node._parent, values[0])
        if isinstance(node, huber):
            return 2 * special.huber(values[1], values[0])
        if isinstance(node, Power):
            exponent = float(values[1] if node.p_used is None else node.p_used)
            # Rounding may put the base just below zero, where a fractional power is undefined.
            is_rounding = (values[0] < 0) & (values[0] > -1e-6) & (not exponent.is_integer())
            return np.power(np.where(is_rounding, 0.0, values[0]), exponent)
        if getattr(node, "quad_approx", None):
            raise NotImplementedError("the model has a quadrature in the atom's place")
        return node.numeric(values)

    def _perspective(self, function: Any, scale: float) -> Any:
        def scaled(leaf: Any) -> Any:
            return self._leaf_value(leaf) / (scale if isinstance(leaf, cp.Variable) else 1.0)

        return scale * Point(scaled).value(function) if scale > 0 else np.nan


def _sides(constraint: Any, values: list[Any]) -> tuple[Any, Any]:
    """Two arrays, of which the first should be at most, or equal to, the second."""
    match constraint, values:
        case Equality() | Inequality(), [left, right]:
            return left, right
        case cp.Zero() | cp.NonPos(), [value]:
            return value, 0.0
        case cp.NonNeg(), [value]:
            return 0.0, value
        case cp.SOC(), [radius, points]:
            return np.linalg.norm(np.atleast_1d(points), axis=constraint.axis), radius
        case PSD(), [matrix]:
            eigenvalues = np.linalg.eigvalsh((matrix + matrix.swapaxes(-1, -2).conj()) / 2)
            return eigenvalues[..., -1] - eigenvalues[..., 0], eigenvalues[..., -1]
        case cp.ExpCone(), [x, y, z]:
            return x, -special.rel_entr(y, z)
        case cp.PowCone3D(), [x, y, z, alpha]:
            return abs(z), x**alpha * y ** (1 - alpha)
        case cp.PowConeND(), [sides, z, alpha]:
            return abs(z), np.prod(sides**alpha, axis=constraint.axis)
        case cp.FiniteSet(), [value, allowed]:
            return abs(value[..., None] - allowed).min(axis=-1), 0.0
    raise NotImplementedError


def _support(function: Any, direction: Floats) -> float:
    copies = _Twins()
    height = cp.sum(cp.multiply(direction.reshape(function.x.shape), copies.rewrite(function.x)))
    problem = cp.Problem(cp.Maximize(height), list(map(copies.rewrite, function.constraints)))
    return float(problem.solve(cp.CLARABEL))


class _Twins(Rewriter):
    def replace(self, node: Any) -> Any:
        return twin(node, node.bounds) if isinstance(node, cp.Variable) else super().replace(node)
