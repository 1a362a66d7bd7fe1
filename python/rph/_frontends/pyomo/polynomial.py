"""A Pyomo expression as a polynomial that is affine in some parameters."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import value
from pyomo.core.expr import StreamBasedExpressionVisitor
from pyomo.core.expr import numeric_expr as nodes

from rph._tree.inputs import as_float

NONE = -1
"""In the place of a parameter."""

Polynomial = dict[tuple[int, tuple[int, ...]], float]
"""Each term's factor, by its parameter and by its at most two columns, in order."""

_ONE = NONE, ()


class NotAffineError(Exception):
    """The model's numbers are not known to be affine in the parameters."""


def parameters_in(expression: Any, random: Mapping[int, int]) -> set[int]:
    """`random` has each parameter's place, by its id."""
    found, seen, pending = set(), set(), [expression]
    while pending:
        if type(node := pending.pop()) in native_types:
            continue
        if node.is_expression_type():
            if id(node) not in seen:
                pending += node.args
            if node.is_named_expression_type():
                seen.add(id(node))
        elif id(node) in random:
            found.add(random[id(node)])
        elif node.is_parameter_type() and _is_pyomo(held := node(exception=False)):
            pending.append(held)
    return found


class Expansion(StreamBasedExpressionVisitor):
    """Pyomo's own expansions take a parameter for its present value."""

    def __init__(self, random: Mapping[int, int], column: Callable[[Any], int]) -> None:
        super().__init__()
        self._random, self._column = random, column

    def __call__(self, expression: Any) -> Polynomial:
        try:
            terms: Polynomial = self.walk_expression(nodes.SumExpression([expression]))
        except (ValueError, TypeError, ArithmeticError) as error:
            # A term with the factor 0 need have no value.
            raise NotAffineError from error
        return terms

    def beforeChild(self, _: Any, node: Any, __: int) -> tuple[bool, Polynomial | None]:
        if type(node) not in native_types:
            if node.is_expression_type():
                return True, None
            if id(node) in self._random:
                return False, {(self._random[id(node)], ()): 1.0}
            if node.is_variable_type() and not node.fixed:
                return False, {(NONE, (self._column(node),)): 1.0}
            if parameters_in(node, self._random):
                raise NotAffineError
        return False, _constant(value(node))

    def exitNode(self, node: Any, parts: list[Polynomial]) -> Polynomial:
        if node.is_named_expression_type() or isinstance(node, nodes.SumExpression):
            terms: Polynomial = defaultdict(float)
            for part in parts:
                for key, factor in part.items():
                    terms[key] += factor
            return {key: factor for key, factor in terms.items() if factor}
        if isinstance(node, nodes.NegationExpression):
            return _product(parts[0], _constant(-1))
        if isinstance(node, nodes.ProductExpression):
            return _product(*parts)
        numbers = [part.get(_ONE, 0.0) if part.keys() <= {_ONE} else None for part in parts]
        if isinstance(node, nodes.DivisionExpression) and numbers[1]:
            return {key: factor / numbers[1] for key, factor in parts[0].items()}
        if isinstance(node, nodes.PowExpression) and numbers[1] in (1, 2):
            return _product(parts[0], parts[0]) if numbers[1] == 2 else parts[0]
        if isinstance(node, nodes.Expr_ifExpression) and numbers[0] is not None:
            return parts[1 if numbers[0] else 2]
        if None in numbers:
            raise NotAffineError
        return _constant(value(node.create_node_with_local_data(tuple(numbers))))


def _is_pyomo(item: object) -> bool:
    return hasattr(item, "is_expression_type")


def _constant(number: Any) -> Polynomial:
    return {_ONE: own} if (own := as_float(number)) else {}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    terms: Polynomial = defaultdict(float)
    for (p, these), a in left.items():
        for (q, those), b in right.items():
            if min(p, q) != NONE or len(these) + len(those) > 2:
                raise NotAffineError
            terms[max(p, q), tuple(sorted(these + those))] += a * b
    return terms
