"""The coefficients of affine expressions whose constants vary between scenarios.

CVXPY's matrix builder supplies every linear map. Where a map's factor varies, the builder is given
labels in its place, and so tells which of the factor's entries goes where. A `Tape` composes the
maps.
"""

import math
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.quad_form import SymbolicQuadForm
from cvxpy.cvxcore.python.canonInterface import (
    get_backend,
    get_default_canon_backend,
    get_problem_matrix,
)
from cvxpy.lin_ops import lin_op
from cvxpy.lin_ops.lin_utils import create_var

from rph._frontends.cvxpy.conic import Entries
from rph._frontends.cvxpy.tape import Tape
from rph._frontends.cvxpy.variation import Folder
from rph._types import Ints


class Tracer:
    """For one model. Its matrices have the tape's slots."""

    def __init__(self, folder: Folder, tape: Tape) -> None:
        self._folder, self._tape = folder, tape
        self._operators: dict[int, Any] = {}
        """CVXPY's `LinOp` for each expression, by id."""
        self._labelled: dict[Any, Entries] = {}
        """For each constant `LinOp` of labels, the column of entries that they count from 1."""
        self._forms: list[tuple[Any, Any]] = []
        """Each quadratic form in the objective, with the variable that stands for it."""
        self._starts: dict[int, int] = {}
        self.hessian = Entries.of(None, 0)
        """Of the quadratic forms that `entries` met, which may be only in the objective."""

    def entries(
        self, expressions: list[Any], starts: Mapping[int, int], width: int, backend: str | None
    ) -> Entries:
        """The expressions' rows, stacked. Column `width` holds their constant terms."""
        roots = list(map(self._operator, expressions))
        self._starts, end = dict(starts), width + 1
        for _, stand_in in self._forms:
            self._starts[stand_in.data], end = end, end + _size(stand_in)
        backend = backend or get_default_canon_backend()
        steps = self._steps(roots)
        matrices = self._built(steps, width, end, backend)
        for operator, is_fixed in steps.items():
            if operator in self._labelled:
                column = self._labelled[operator]
                matrices[operator] = column._replace(column=column.column + width)
            elif not is_fixed:
                arguments = _stacked(operator.args, matrices)
                check = partial(self._is_ordered, operator, width, backend)
                matrices[operator] = self._tape.product(matrices[operator], arguments, check)
        whole = _stacked(roots, matrices)
        if self._forms:
            self.hessian = self._hessian(whole.where(whole.column > width), width)
        return whole.where(whole.column <= width)

    def _operator(self, node: Any) -> Any:
        """As `canonical_form`, with labels for the constants that vary."""
        if type(node) is SymbolicQuadForm:
            self._forms.append((node, create_var(node.shape)))
            return self._forms[-1][1]
        if id(node) not in self._operators:
            self._operators[id(node)] = self._new_operator(node)
        return self._operators[id(node)]

    def _new_operator(self, node: Any) -> Any:
        if 0 in node.shape:
            raise NotImplementedError("an empty expression")
        if node.is_constant() and self._folder.varies(node):
            return self._labels(node, inverted=False)
        if node.is_constant() or not node.args:
            return node.canonical_form[0]
        if type(node) is DivExpression and self._folder.varies(node.args[1]):
            arguments = [self._operator(node.args[0]), self._labels(node.args[1], inverted=True)]
        else:
            arguments = list(map(self._operator, node.args))
        return node.graph_implementation(arguments, node.shape, node.get_data())[0]

    def _labels(self, node: Any, inverted: bool) -> Any:
        first, column = self._column(node, inverted)
        labels = np.arange(1.0, len(column.row) + 1)
        places = np.unravel_index(column.row, first.shape or (1,), order="F")
        if sp.issparse(first.value):
            value = sp.coo_array((labels, places), first.shape)
        else:
            value = np.zeros(first.shape or (1,))
            value[places] = 1 / labels if inverted else labels
        operator = cp.Constant(value.reshape(first.shape)).canonical_form[0]
        self._labelled[operator] = column
        return operator

    def _column(self, node: Any, inverted: bool = False) -> tuple[Any, Entries]:
        """A constant expression's first value, and its entries or their reciprocals."""
        first, rows, (values, places, table) = self._folder.folded(node)
        if inverted and (sp.issparse(first.value) or not (values.all() and table.all())):
            raise NotImplementedError("a division by zero")
        values, slots = 1 / values if inverted else values.copy(), np.zeros_like(rows)
        values[places], slots[places] = 1.0, self._tape.load(1 / table if inverted else table)
        return first, Entries(rows, np.zeros_like(rows), slots, values).where(values != 0)

    def _steps(self, roots: list[Any]) -> dict[Any, bool]:
        """The operators that vary and their arguments, those first; True for the fixed ones."""
        is_fixed: dict[Any, bool] = {}
        steps: dict[Any, bool] = {}

        def visit(operator: Any) -> bool:
            if operator not in is_fixed:
                fixed = [operator not in self._labelled, self._factor(operator) is None]
                is_fixed[operator] = all(fixed + list(map(visit, operator.args)))
                if not is_fixed[operator]:
                    steps.update({item: is_fixed[item] for item in [*operator.args, operator]})
            return is_fixed[operator]

        return {root: fixed for root in roots if (fixed := visit(root))} | steps

    def _factor(self, operator: Any) -> Entries | None:
        is_operator = isinstance(operator.data, lin_op.LinOp)
        return self._labelled.get(operator.data) if is_operator else None

    def _built(
        self, steps: dict[Any, bool], width: int, end: int, backend: str | None
    ) -> dict[Any, Entries]:
        """Each fixed operator's coefficients, and each other's map from its stacked arguments."""
        asked = {operator: operator for operator in steps if operator not in self._labelled}
        starts = dict(self._starts)
        for operator in asked:
            if not steps[operator]:
                arguments, start = [create_var(item.shape) for item in operator.args], 0
                for argument in arguments:
                    starts[argument.data], start = start, start + _size(argument)
                asked[operator] = lin_op.LinOp(
                    operator.type, operator.shape, arguments, operator.data
                )
                end = max(end, start)
        rows = np.cumsum([0, *map(_size, asked)])
        one, height = lin_op.CONSTANT_ID, int(rows[-1])
        tensor = get_problem_matrix(
            list(asked.values()), end, starts, {one: 1}, {one: 0}, height, backend
        )
        whole = Entries.of(tensor, height)
        whole.column[whole.column == end] = width
        whole = whole.where(np.argsort(whole.row, kind="stable"))
        cuts, matrices = np.searchsorted(whole.row, rows), {}
        for index, operator in enumerate(asked):
            row, column, slot, value = whole.where(slice(cuts[index], cuts[index + 1]))
            if (factor := self._factor(operator)) is not None:
                _, _, slot, value = factor.where(np.rint(value).astype(np.int64) - 1)
            matrices[operator] = Entries(row - rows[index], column, slot, value)
        return matrices

    def _is_ordered(self, operator: Any, width: int, backend: str, columns: Ints) -> bool:
        """Whether the builder adds these columns' terms in order of the arguments' entries."""
        if backend == cp.CPP_CANON_BACKEND or operator.type == lin_op.SUM:
            return True
        if backend != cp.SCIPY_CANON_BACKEND:
            return False
        # SciPy does so for a matrix that is stored by rows. There is one for each variable.
        one = lin_op.CONSTANT_ID
        builder = get_backend(backend, {}, {one: 1}, {one: 0}, 1, 0)
        blocks = builder.process_constraint(operator.args[0], builder.get_empty_view()).tensor
        starts = self._starts | {one: width}
        return all(
            block[one].format == "csr"
            for key, block in blocks.items()
            if ((columns >= starts[key]) & (columns < starts[key] + block[one].shape[1])).any()
        )

    def _hessian(self, weights: Entries, width: int) -> Entries:
        """`weights` are the objective's coefficients of the forms' stand-ins."""
        pieces = []
        for form, stand_in in self._forms:
            matrix, start = self._matrix_of(form), self._starts[form.args[0].id]
            # Which of the form's results each variable belongs to.
            owner = np.arange(form.args[0].size) * (form.size > 1)
            for result, members in enumerate(form.block_indices or ()):
                owner[members] = result
            places = (start + matrix.row) * width + start + matrix.column
            columns = self._starts[stand_in.data] + owner[matrix.row]
            pieces.append(matrix._replace(row=places, column=columns))
        weights = weights._replace(row=weights.column, column=np.zeros_like(weights.row))
        # CVXPY adds the forms of one variable in no set order.
        halves = self._tape.product(reduce(Entries.joined, pieces), weights, lambda _: False)
        row, column = np.divmod(halves.row, width)
        return Entries(row, column, halves.slot, 2 * halves.value)

    def _matrix_of(self, form: Any) -> Entries:
        original, order = form.original_expression, form.args[0].size
        if type(original) is cp.quad_over_lin and self._folder.varies(original.args[1]):
            factor = self._column(original.args[1], inverted=True)[1].where(np.zeros(order, int))
            return factor._replace(row=np.arange(order), column=np.arange(order))
        if self._folder.varies(form.P):
            entries = self._column(form.P)[1]
            column, row = np.divmod(entries.row, order)
            return entries._replace(row=row, column=column)
        fixed = sp.coo_array(form.P.value)
        row, column = (index.astype(np.int64) for index in fixed.coords)
        return Entries(row, column, np.zeros_like(row), fixed.data)


def _size(operator: Any) -> int:
    return int(math.prod(operator.shape))


def _stacked(operators: list[Any], matrices: Mapping[Any, Entries]) -> Entries:
    starts = np.cumsum([0, *map(_size, operators)])
    parts = [
        matrices[operator]._replace(row=matrices[operator].row + start)
        for operator, start in zip(operators, starts, strict=False)
    ]
    return Entries._make(map(np.concatenate, zip(*parts, strict=True)))
