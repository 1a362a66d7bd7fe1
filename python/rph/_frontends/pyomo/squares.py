"""A quadratic expression in terms of its residuals, as the user wrote it.

Pyomo multiplies out `(x - 1e8)**2`, into terms that cancel and leave no digit of the result. With a
column for the residual `x - 1e8` nothing cancels.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from pyomo.core import value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed
from pyomo.repn import generate_standard_repn

from rph._program.quadratic import Triangle, is_semidefinite

_FAR = 1e5
"""A square is far from 0 if its expansion has terms of this size that cancel."""
_FORCED_SHARE = 1 / 30
"""A difference of variables is taken to cancel this share of the number that the model forces."""


class Affine(NamedTuple):
    columns: tuple[int, ...]
    """Increasing."""
    factors: tuple[float, ...]
    offset: float


class Product(NamedTuple):
    weight: float
    left: Affine
    right: Affine

    def is_far(self, forced: float) -> bool:
        """`forced` is the largest size that the model's bounds force on a variable or a row."""
        left, right = (
            max(abs(own.offset), _FORCED_SHARE * forced * (len(own.columns) > 1))
            for own in (self.left, self.right)
        )
        return max(1.0, abs(self.weight)) * left * right >= _FAR


class Centred(NamedTuple):
    """`r @ hessian @ r / 2 + slopes @ r + rest`, where `r[k]` is `residuals[k]`."""

    residuals: list[Affine]
    hessian: Triangle
    slopes: list[float]
    rest: Affine
    products: list[Product]


def centred(
    expression: Any, sign: float, column: Callable[[Any], int], is_hashed: bool
) -> Centred | None:
    """None unless `sign` times the expression is convex in its residuals. `is_hashed` says that the
    order of its terms may be that of hashes."""
    try:
        products, others = _split(expression, column)
        rest = _affine(nodes.SumExpression(others), column)
    except (ValueError, TypeError, ArithmeticError):
        # A term with the factor 0 need have no value.
        return None
    if rest is None or not products:
        return None
    products.sort(key=lambda p: (p.left != p.right, p.left.columns, p if is_hashed else ()))
    # Plain squares stay apart, so that equal data in one scenario do not change its columns.
    is_plain = all(p.left == p.right and sign * p.weight >= 0 for p in products)
    residuals: list[Affine] = []
    known: dict[object, int] = {}

    def through_residual(factor: Affine, term: int) -> tuple[int, float, float]:
        """The factor is `scale * r[k] + shift`."""
        direction = tuple(f"{own / factor.factors[0]:.14e}" for own in factor.factors)
        k = known.setdefault(term if is_plain else (factor.columns, direction), len(residuals))
        if k == len(residuals):
            residuals.append(factor)
        scale = factor.factors[0] / residuals[k].factors[0]
        return k, scale, factor.offset - scale * residuals[k].offset

    hessian: Triangle = defaultdict(float)
    slopes, constant = defaultdict[int, float](float), rest.offset
    for term, (weight, left, right) in enumerate(products):
        (i, a, b), (j, c, d) = through_residual(left, term), through_residual(right, term)
        hessian[min(i, j), max(i, j)] += weight * a * c * (1 + (i == j))
        slopes[i] += weight * a * d
        slopes[j] += weight * b * c
        constant += weight * b * d
    hessian = {place: factor for place, factor in hessian.items() if factor}
    if not (hessian and is_semidefinite(hessian, sign) and math.isfinite(constant)):
        return None
    in_order = [slopes[k] for k in range(len(residuals))]
    return Centred(residuals, hessian, in_order, rest._replace(offset=constant), products)


def _split(expression: Any, column: Callable[[Any], int]) -> tuple[list[Product], list[Any]]:
    """The products of two affine factors, and the other terms."""
    products, others, pending = [], [], [(1.0, expression)]
    while pending:
        weight, node = _peeled(*pending.pop())
        if isinstance(node, nodes.SumExpression) and not isinstance(node, nodes.LinearExpression):
            pending += [(weight, term) for term in reversed(node.args)]
            continue
        factors = []
        if isinstance(node, nodes.ProductExpression):
            factors = [_peeled(1.0, factor) for factor in node.args]
        elif isinstance(node, nodes.PowExpression) and is_fixed(node.args[1]):
            factors = [_peeled(1.0, node.args[0])] * 2 * (value(node.args[1]) == 2)
        if factors:
            (a, first), (b, second) = factors
            left = _affine(first, column)
            right = left if second is first else _affine(second, column)
            if left and right and left.columns and right.columns:
                products.append(Product(weight * a * b, left, right))
                continue
        others.append(weight * node)
    return products, others


def _peeled(weight: float, node: Any) -> tuple[float, Any]:
    """What lies under names, signs and constant factors, with its weight."""
    while True:
        if getattr(node, "is_named_expression_type", bool)():
            node = node.expr
        elif isinstance(node, nodes.NegationExpression):
            weight, node = -weight, node.args[0]
        elif isinstance(node, nodes.DivisionExpression) and is_fixed(node.args[1]):
            weight, node = weight / float(value(node.args[1])), node.args[0]
        elif isinstance(node, nodes.ProductExpression) and is_fixed(node.args[0]):
            weight, node = weight * float(value(node.args[0])), node.args[1]
        elif isinstance(node, nodes.ProductExpression) and is_fixed(node.args[1]):
            weight, node = weight * float(value(node.args[1])), node.args[0]
        else:
            return weight, node


def _affine(expression: Any, column: Callable[[Any], int]) -> Affine | None:
    form = generate_standard_repn(expression, quadratic=False)
    if form.nonlinear_expr is not None:
        return None
    pairs = zip(form.linear_vars, form.linear_coefs, strict=True)
    terms = sorted((column(variable), float(factor)) for variable, factor in pairs if factor)
    return Affine(tuple(k for k, _ in terms), tuple(own for _, own in terms), float(form.constant))
