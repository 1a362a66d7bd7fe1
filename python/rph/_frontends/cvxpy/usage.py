"""Which entries of its variables a model's objective and constraints depend on."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from rph._frontends.cvxpy.expressions import parts
from rph._frontends.subproblem import Subproblem, variable_of
from rph._types import Ints

FEW_SCENARIOS = 3
"""With no more, data and constraints often single out one entry for each scenario by chance."""

_ELEMENTWISE = (
    *(Elementwise, AddExpression, NegExpression, multiply, DivExpression, Promote, broadcast_to),
    *(Equality, Inequality, NonNeg, NonPos, Zero),
)


class Mention(NamedTuple):
    place: int
    """The variable's, among the model's."""
    entries: bytes
    """Of the flattened variable (C order), as 64-bit integers."""


class Usage(NamedTuple):
    parts: list[list[Mention]]
    """For the objective, and then for each constraint. A mere bound has no mentions."""
    listed: list[list[Mention]]
    """For each stage."""


def usage_of(subproblem: Subproblem, variables: list[Any]) -> Usage:
    places = {variable.id: place for place, variable in enumerate(variables)}
    tracer, model = _Tracer(), subproblem.model
    first = {item.id for item in subproblem.stages[0].values() if isinstance(item, cp.Variable)}

    def mentions(root: Any) -> list[Mention]:
        found, is_elementwise = tracer.mentions(root)
        later = [(variable, own) for variable, own in found if variable.id not in first]
        # A whole vector that is compared with first-stage decisions only repeats every scenario's
        # own constraint.
        is_whole = len(later) == 1 and len(later[0][1]) == later[0][0].size > 1
        if isinstance(root, cp.Constraint) and is_elementwise and (len(found) == 1 or is_whole):
            return []
        return [Mention(places[v.id], own.astype(np.int64).tobytes()) for v, own in found if v.size]

    return Usage(
        [mentions(root) for root in [model.objective, *model.constraints]],
        [[own for item in stage.values() for own in mentions(item)] for stage in subproblem.stages],
    )


class _Tracer:
    """Follows entries from an expression down to its variables. None stands for all entries."""

    def __init__(self) -> None:
        self._places = cache(lambda shape: np.arange(math.prod(shape)).reshape(shape))

    def mentions(self, root: Any) -> tuple[list[tuple[Any, Ints]], bool]:
        """The variables with their entries, and whether only elementwise atoms lead to them."""
        found, is_elementwise, seen = [], True, set()
        pending: list[tuple[Any, Ints | None, bool]] = [(root, None, True)]
        while pending:
            node, entries, is_direct = pending.pop()
            kind: Any = type(node)
            if kind is cp.Constant or (entries is not None and not len(entries)):
                continue
            if cp.Variable in kind.__mro__:
                whole = self._places(node.shape).ravel()
                found.append((node, whole if entries is None else np.unique(entries)))
                is_elementwise &= is_direct
            elif (key := (id(node), entries is None or entries.tobytes())) not in seen:
                seen.add(key)
                is_direct &= _is_elementwise(kind) or variable_of(node) is not node
                pending += [(*pair, is_direct) for pair in self._inputs(node, entries)]
        return found, is_elementwise

    def _inputs(self, node: Any, entries: Ints | None) -> Iterator[tuple[Any, Ints | None]]:
        """The node's parts, each with its entries on which these depend."""
        kind, own = type(node), parts(node)
        if variable_of(node) is not node:
            picked = np.asarray(node.numeric([self._places(own[0].shape)]), dtype=np.int64)
            yield own[0], picked.ravel() if entries is None else picked.flat[entries]
        elif kind is MulExpression and all(0 < part.ndim <= 2 for part in own):
            yield from self._factors(node, entries)
        else:
            inputs = None if entries is None else self._sources(node, entries)
            yield from zip(own, inputs, strict=True) if inputs else ((part, None) for part in own)

    def _sources(self, node: Any, entries: Ints) -> list[Ints] | None:
        kind: Any = type(node)
        own = parts(node)
        places = [self._places(part.shape) for part in own if isinstance(part, cp.Expression)]
        if _is_elementwise(kind):
            return [np.broadcast_to(table, node.shape).flat[entries] for table in places]
        if kind in (Hstack, Vstack, Concatenate):
            starts = np.cumsum([0, *(part.size for part in own)])
            joined = node.numeric([start + own for start, own in zip(starts, places, strict=False)])
            picked = np.sort(np.asarray(joined, dtype=np.int64).flat[entries])
            pieces = np.split(picked, np.searchsorted(picked, starts[1:-1]))
            return [piece - start for piece, start in zip(pieces, starts, strict=False)]
        if isinstance(node, AxisAtom) and len(own) == 1 and 1 < node.size < own[0].size:
            reduced = places[0].sum(axis=node.axis, keepdims=True).shape
            is_wanted = np.isin(self._places(reduced), entries)
            return [np.flatnonzero(np.broadcast_to(is_wanted, own[0].shape))]
        return None

    def _factors(self, node: Any, entries: Ints | None) -> Iterator[tuple[Any, Ints | None]]:
        inner = node.args[0].shape[-1]
        for side, factor in enumerate(node.args):
            if isinstance(factor, cp.Constant | cp.Parameter) or not factor.size:
                continue
            if entries is None:
                yield factor, None
                continue
            wanted = np.zeros((node.args[0].size // inner, node.args[1].size // inner), dtype=bool)
            wanted.flat[entries] = True
            shape = (inner, -1) if side else (-1, inner)
            used = wanted.any(axis=1 - side, keepdims=True)
            used = np.broadcast_to(used, self._places(factor.shape).reshape(shape).shape)
            yield factor, np.flatnonzero(used)


@cache
def _is_elementwise(kind: type) -> bool:
    return issubclass(kind, _ELEMENTWISE)
