"""What two models with one signature must also share for CVXPY to treat them alike.

Its reductions look at the numbers in three ways: they merge equal atoms, they ask for signs, and
they ask whether a matrix is symmetric or semidefinite. Any other use shows when a model is traced.
"""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from scipy.sparse import issparse

from rph._frontends.cvxpy.expressions import find, parts
from rph._frontends.cvxpy.snapshot import Datum, Prototype, Snapshot
from rph._types import Floats

_SHIFT = 1e-11
"""A tenth of the negative eigenvalue that CVXPY allows in a semidefinite matrix."""


def similar_atoms(nodes: list[Any]) -> list[int]:
    """The places of the nonlinear atoms that equal another but for their constants."""
    places = [place for place, node in enumerate(nodes) if _is_nonlinear(node)]
    keys = _keys(nodes, places if len(places) > 1 else [], ignore_values=True)
    counts = Counter(keys.values())
    return [place for place, key in keys.items() if counts[key] > 1]


def merged_atoms(nodes: list[Any], similar: list[int]) -> dict[int, int]:
    """For each of the similar atoms that CVXPY takes for an earlier one, the place of that."""
    keys = _keys(nodes, similar, ignore_values=False)
    firsts = {key: place for place, key in reversed(keys.items())}
    return {place: firsts[key] for place, key in keys.items() if firsts[key] != place}


def _keys(nodes: list[Any], places: list[int], ignore_values: bool) -> dict[int, int]:
    if not places:
        return {}
    # Imported here so that, in a CVXPY without it, models are only compiled one by one.
    from cvxpy.reductions.subexpr_cache import StructuralKeyCache, UncacheableError, expr_key

    known, keys = StructuralKeyCache(), {}
    for node in nodes if ignore_values else ():
        if type(node) is cp.Constant:
            known.expression_keys[id(node)] = known.intern_signature(("constant", node.shape))
    for place in places:
        with suppress(UncacheableError):
            keys[place] = expr_key(nodes[place], known)
    return keys


class Conditions:
    """The properties of a convex model's constants on which its compilation rested."""

    def __init__(self, prototype: Prototype) -> None:
        """Its model must have been compiled, which left CVXPY's questions in the constants."""
        self._prototype = prototype
        self._constants = [datum for datum in prototype.data if datum.side is None]
        self._signs = self._needed_signs()
        signs = np.zeros((len(prototype.numbers), 2), dtype=bool)
        for datum in self._constants:
            signs[datum.span] = self._signs[datum.node]
        self._nonneg, self._nonpos = map(np.flatnonzero, signs.T)
        self._matrices = [d for d in self._constants if prototype.nodes[d.node]._symm is not None]

    def admit(self, snapshot: Snapshot) -> bool:
        """Whether another model with the prototype's signature has them too, and so is convex."""
        numbers = snapshot.numbers
        if (numbers[self._nonneg] < 0).any() or (numbers[self._nonpos] > 0).any():
            return False
        return all(
            self._is_like(datum, snapshot.nodes[datum.node], numbers) for datum in self._matrices
        )

    def declare(self, nodes: list[Any], data: Iterable[Datum]) -> None:
        """Gives these constants, in a copy of the prototype, those properties and no others."""
        for datum in data:
            node, original = nodes[datum.node], self._prototype.nodes[datum.node]
            node._nonneg, node._nonpos = self._signs[datum.node]
            node._imag = False
            for fact in ("_symm", "_herm", "_psd_test", "_nsd_test"):
                setattr(node, fact, bool(getattr(original, fact)))

    def _is_like(self, datum: Datum, constant: Any, numbers: Floats) -> bool:
        original = self._prototype.nodes[datum.node]
        if np.array_equal(numbers[datum.span], self._prototype.numbers[datum.span]):
            return True
        return (
            bool(constant.is_symmetric()) == bool(original._symm)
            and (not original._psd_test or _has_cholesky(constant.value) or constant.is_psd())
            and (not original._nsd_test or _has_cholesky(-constant.value) or constant.is_nsd())
        )

    def _needed_signs(self) -> dict[int, tuple[bool, bool]]:
        """Few signs that prove the model convex, so that the others are free to vary."""
        nodes = self._prototype.nodes
        known = {
            datum.node: (bool(nodes[datum.node].is_nonneg()), bool(nodes[datum.node].is_nonpos()))
            for datum in self._constants
        }
        weights, arguments = _curving_constants(nodes)
        for chosen in (weights, weights | arguments):
            self._signs = dict.fromkeys(known, (False, False))
            for place, (nonneg, nonpos) in known.items():
                if id(nodes[place]) in chosen:
                    # A weight that is zero here is most likely positive in other scenarios.
                    self._signs[place] = nonneg, nonpos and not nonneg
            subproblem, copies = self._prototype.copy(self._prototype.numbers)
            self.declare(copies, self._constants)
            if subproblem.model.is_dcp():
                return self._signs
        return known


def _curving_constants(nodes: list[Any]) -> tuple[set[int], set[int]]:
    """The ids of the constants that multiply nonlinear atoms, and of those that are arguments."""
    known: dict[int, bool] = {}

    def is_curved(node: Any) -> bool:
        if id(node) not in known:
            known[id(node)] = _is_nonlinear(node) or any(map(is_curved, node.args))
        return known[id(node)]

    weights, arguments = [], []
    for node in nodes:
        if _is_nonlinear(node):
            # Huber's threshold is a weight, once the atom is reduced.
            weights += parts(node)[len(node.args) :]
            arguments += [argument for argument in node.args if argument.is_constant()]
        elif isinstance(node, AffAtom) and type(node) is not AddExpression and is_curved(node):
            weights += [argument for argument in node.args if argument.is_constant()]
    return set(map(id, find(cp.Constant, weights))), set(map(id, find(cp.Constant, arguments)))


def _is_nonlinear(node: Any) -> bool:
    kind: Any = type(node)
    return _is_reduced(kind) and not node.is_constant()


@cache
def _is_reduced(kind: type) -> bool:
    return issubclass(kind, Atom) and (kind in CANON_METHODS or not issubclass(kind, AffAtom))


def _has_cholesky(matrix: Any) -> bool:
    """A sufficient test, many times quicker than CVXPY's search for an eigenvalue."""
    if issparse(matrix) or not np.array_equal(matrix, matrix.T):
        return False
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix + _SHIFT * np.eye(len(matrix)))).all())
    except np.linalg.LinAlgError:
        return False
