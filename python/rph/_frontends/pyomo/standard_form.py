"""A Pyomo model's coefficients, from Pyomo's own compilers.

`LinearStandardFormCompiler` does the constraints. It takes no quadratic term and leaves out
constant rows, so those and the objective go through `generate_standard_repn`.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import StreamBasedExpressionVisitor, SumExpression, is_fixed
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins import standard_form

from rph._errors import ModelError
from rph._frontends.pyomo.across import ExcessRow
from rph._frontends.pyomo.components import Components
from rph._program.family import Pattern
from rph._program.quadratic import Triangle
from rph._tree.inputs import as_float
from rph._types import Floats, Ints

_COMPILER = standard_form.LinearStandardFormCompiler()
# The form that negates no row, which would wreck NumPy's unsigned numbers. Pyomo 6.11 renamed it.
_MIXED = (
    {"format": standard_form.StandardFormFormat.MIXED_STANDARD_FORM}
    if hasattr(standard_form, "StandardFormFormat")
    else {"mixed_form": True}
)


class StandardForm:
    """Row k is `lower[k] <= linear terms + x @ hessians[k] @ x / 2 <= upper[k]`.

    The rows are the constraints, those of the excesses, and then the objective, whose bounds are
    both minus its constant. A fixed variable counts as a number.
    """

    def __init__(self, model: Any, parts: Components, excesses: Sequence[ExcessRow]) -> None:
        self.variables = list(parts.variables)
        """Those of the active blocks, and then any others that the model uses."""
        self.declared, self.is_hashed = len(self.variables), parts.is_hashed
        across = {id(row.constraint) for row in excesses}
        self.constraints = [own for own in parts.constraints if id(own) not in across]
        """Those that hold in the scenario."""
        self.excesses = dict(enumerate(excesses, len(self.constraints)))
        """By row."""
        self.sources: list[Any] = [*self.constraints, *excesses, parts.objective]
        self.lower = np.full(len(self.sources), -math.inf)
        self.upper = np.full(len(self.sources), math.inf)
        self.hessians: dict[int, Triangle] = {}
        self._in_floats: dict[int, Any] = {}
        """The bodies of the rows that cannot be computed in the types of their own numbers."""
        self._columns = {id(variable): k for k, variable in enumerate(self.variables)}
        # Pyomo computes in the types of the user's numbers, and NumPy's integers wrap around.
        with np.errstate(over="raise"):
            with _deactivated([own for own in parts.constraints if id(own) in across]):
                rows, columns, values = self._compile(model, parts)
            left = np.flatnonzero(np.bincount(rows, minlength=len(self.sources)) == 0).tolist()
            terms = [(row, *term) for row in left for term in self._expand(row)]
        more = np.array(terms, dtype=float).reshape(-1, 3)
        self.rows: Ints = np.concatenate([rows, more[:, 0].astype(np.int64)])
        self.columns: Ints = np.concatenate([columns, more[:, 1].astype(np.int64)])
        self.values: Floats = np.concatenate([values, more[:, 2]])

    def column(self, variable: Any) -> int:
        """A new variable gets a new column."""
        column = self._columns.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column

    def has(self, variable: Any) -> bool:
        return id(variable) in self._columns

    def uses(self, column: int) -> bool:
        in_square = any(column in pair for own in self.hessians.values() for pair in own)
        return in_square or column in self.columns

    def describe(self, row: int) -> str:
        kind = "objective" if row == len(self.sources) - 1 else "constraint"
        return f"the {kind} {self.sources[row].name!r}" + " in across" * (row in self.excesses)

    def _compile(self, model: Any, parts: Components) -> tuple[Ints, Ints, Floats]:
        """The entries of the rows that the compiler gives, whose bounds it also sets."""
        none = np.zeros(0, dtype=np.int64)
        try:
            # It would log a warning for each suffix that is meant for a solver.
            with _deactivated([parts.objective, *parts.suffixes, *parts.sets]):
                form = _COMPILER.write(model, **_MIXED)
            sides, matrix = np.array(form.rhs, float), form.A.tocsc()
        except MemoryError:
            raise
        except Exception:
            # Row by row, the cause is either no obstacle or gets an error with the row's name.
            return none, none, np.zeros(0)
        # A row's sign is -1 for a lower bound, 1 for an upper one and 0 for both. A range has two.
        places = {id(constraint): k for k, constraint in enumerate(self.constraints)}
        rows = np.array([places[id(constraint)] for constraint, _ in form.rows], dtype=np.int64)
        signs = np.array([sign for _, sign in form.rows], float)
        self.upper[rows[signs >= 0]] = sides[signs >= 0]
        self.lower[rows[signs <= 0]] = sides[signs <= 0]
        is_first = np.zeros(len(rows), dtype=bool)
        is_first[np.unique(rows, return_index=True)[1]] = True
        columns = np.array([*map(self.column, form.columns)], np.int64)
        row, column = Pattern(matrix.indptr, matrix.indices).coordinates()
        kept = is_first[row]
        return rows[row[kept]], columns[column[kept]], matrix.data[kept].astype(float)

    def _expand(self, row: int) -> list[tuple[int, float]]:
        """Its linear terms. It sets the row's bounds and Hessian."""
        try:
            lower, body, upper = self.relation(row)
            try:
                form = generate_standard_repn(body, quadratic=True)
            except (FloatingPointError, TypeError):
                self._in_floats[row] = _in_floats(body)
                form = generate_standard_repn(self._in_floats[row], quadratic=True)
            if form.nonlinear_expr is None:
                self.lower[row], self.upper[row] = np.array([lower, upper]) - float(form.constant)
                self._set_hessian(row, form)
                pairs = zip(form.linear_vars, form.linear_coefs, strict=True)
                return [(self.column(variable), float(factor)) for variable, factor in pairs]
        except MemoryError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split())
            raise ModelError(f"Pyomo cannot evaluate {self.describe(row)}: {cause}") from error
        text = str(form.nonlinear_expr)
        raise ModelError(
            f"{self.describe(row)} is neither linear nor quadratic, at `{text[:120]}`; "
            "reformulate it, or write the model in CVXPY, which has more functions"
        )

    def relation(self, row: int) -> tuple[float, Any, float]:
        """The lower bound, the expression and the upper bound, as the user wrote them."""
        # Asking for it also expands a template.
        expression = self.sources[row].expr
        if row == len(self.sources) - 1:
            return 0.0, self._in_floats.get(row, expression), 0.0
        lower, body, upper = self.sources[row].to_bounded_expression()
        lower = -math.inf if lower is None else as_float(value(lower))
        upper = math.inf if upper is None else as_float(value(upper))
        return lower, self._in_floats.get(row, body), upper

    def _set_hessian(self, row: int, form: Any) -> None:
        hessian: Triangle = defaultdict(float)
        for pair, factor in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
            i, j = sorted(map(self.column, pair))
            hessian[i, j] += float(factor) * (2 if i == j else 1)
        if hessian := {place: factor for place, factor in hessian.items() if factor}:
            self.hessians[row] = hessian


def _in_floats(expression: Any) -> Any:
    """A copy in which every number, parameter and fixed variable is a float."""

    def before(_: Any, child: Any, __: int) -> tuple[bool, Any]:
        if getattr(child, "is_expression_type", bool)():
            return True, None
        return False, as_float(value(child)) if is_fixed(child) else child

    def after(node: Any, parts: list[Any]) -> Any:
        if node.is_named_expression_type():
            return parts[0]
        return node.create_node_with_local_data(tuple(parts))

    walker = StreamBasedExpressionVisitor(beforeChild=before, exitNode=after)
    return walker.walk_expression(SumExpression([expression]))


@contextmanager
def _deactivated(components: list[Any]) -> Iterator[None]:
    """They must all be active."""
    try:
        for component in components:
            component.deactivate()
        yield
    finally:
        for component in components:
            component.activate()
