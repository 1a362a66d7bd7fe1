"""A model split into its structure and its numbers, and put together again with other numbers."""

from collections.abc import Hashable, Mapping
from fractions import Fraction
from functools import cache
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from rph._frontends.cvxpy.expressions import listed_expressions
from rph._frontends.subproblem import Subproblem
from rph._types import Floats

DENSE_LIMIT = 1 << 16
"""Sparse constants with at most this many entries may differ in pattern between scenarios."""

FACTS = ("_nonneg", "_nonpos", "_imag", "_symm", "_herm", "_psd_test", "_nsd_test")
"""Where a `cp.Constant` keeps what CVXPY has found out about its value; None until it asks."""

_PLAIN = frozenset({type(None), type(Ellipsis), bool, int, float, str, Fraction, range})
_IDENTITY = frozenset({"id", "constr_id", "dual_variables", "_label"})


class Datum(NamedTuple):
    """One array of a model's numbers: a constant's value, or a variable's bound."""

    node: int
    side: int | None
    """0 for a lower bound, 1 for an upper bound, None for a constant."""
    span: slice
    """Its place among the numbers."""
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    is_sparse: bool = False
    pattern: tuple[Any, Any] | None = None
    """The row indices and column pointers, if the numbers are only the stored entries."""

    def value(self, numbers: Floats) -> Any:
        """The array, from its own numbers."""
        if self.pattern is not None:
            return sp.csc_array((numbers, *self.pattern), self.shape, copy=True)
        array = numbers.reshape(self.shape, order=self.order)
        return sp.csc_array(array) if self.is_sparse else array


class Snapshot:
    """Models with equal signatures differ only in their numbers, and in names and ids.

    The signature holds all of each node's attributes, since `get_data` leaves some out. A model
    with parameters, complex numbers, transforms or a user's own atoms raises
    `NotImplementedError`.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self.nodes: list[Any] = []
        self._places: dict[int, int] = {}
        self._pieces: list[Any] = []
        self._data: list[tuple[Any, ...]] = []
        self.variable_ids: list[int] = []
        model = subproblem.model
        roots = [model.objective], model.constraints, listed_expressions(subproblem)
        self.roots = tuple(tuple(map(self._place, part)) for part in roots)
        self.names = [list(stage) for stage in subproblem.stages]
        # The list of nodes grows while it is read.
        described = [self._described(place, node) for place, node in enumerate(self.nodes)]
        ranks = {key: rank for rank, key in enumerate(sorted(self.variable_ids))}
        self.signature: Hashable = (
            self.roots,
            tuple(described),
            tuple(map(ranks.get, self.variable_ids)),
        )
        self.numbers: Floats = np.concatenate([np.zeros(0), *self._pieces], dtype=float)

    def data(self) -> list[Datum]:
        ends = np.cumsum([len(piece) for piece in self._pieces], dtype=int).tolist()
        return [
            Datum(node, side, slice(end - len(piece), end), *form)
            for (node, side, *form), piece, end in zip(self._data, self._pieces, ends, strict=True)
        ]

    def _place(self, node: Any) -> int:
        place = self._places.setdefault(id(node), len(self.nodes))
        if place == len(self.nodes):
            self.nodes.append(node)
        return place

    def _described(self, place: int, node: Any) -> Hashable:
        kind: Any = type(node)
        if kind is cp.Constant:
            return node._boolean, self._array(place, None, node.value)
        if kind is cp.Variable:
            return self._variable(place, node)
        if not _is_known(kind):
            raise NotImplementedError(kind)
        description: list[Hashable] = [kind, tuple(map(self._place, node.args))]
        for name, value in vars(node).items():
            if _is_state(name):
                description.append(value if type(value) in _PLAIN else self._frozen(value))
        return tuple(description)

    def _variable(self, place: int, node: Any) -> Hashable:
        self.variable_ids.append(node.id)
        attributes = {name: value for name, value in node.attributes.items() if value is not False}
        bounds = node.bounds
        if attributes.pop("bounds") is not bounds or node.is_complex():
            raise NotImplementedError("a complex variable, or bounds set after the declaration")
        # Only such bounds go to the variable's columns as they are.
        if (
            bounds is not None
            and all(type(bound) is np.ndarray for bound in bounds)
            and not node._has_dim_reducing_attr
        ):
            bounds = [self._array(place, side, bound) for side, bound in enumerate(bounds)]
        return cp.Variable, node.shape, self._frozen(attributes), self._frozen(bounds)

    def _array(self, place: int, side: int | None, value: Any) -> Hashable:
        if value.dtype.kind not in "biuf":
            raise NotImplementedError(value.dtype)
        if type(value) is np.ndarray:
            # The order in memory decides the order in which NumPy adds.
            order = "F" if value.flags.fnc else "C"
            self._pieces.append(value.ravel("A"))
            self._data.append((place, side, value.shape, order))
            return value.shape, order
        if type(value) is not sp.csc_array:
            raise NotImplementedError(type(value))
        is_small = value.shape[0] * value.shape[1] <= min(DENSE_LIMIT, 1024 + 64 * value.nnz)
        pattern = None if is_small else (value.indices.copy(), value.indptr.copy())
        self._pieces.append(value.toarray().ravel() if is_small else value.data)
        self._data.append((place, side, value.shape, "C", True, pattern))
        return value.shape, "sparse", self._frozen(pattern)

    def _frozen(self, value: Any) -> Hashable:
        kind: Any = type(value)
        if kind is tuple or kind is list:
            return kind, *[item if type(item) in _PLAIN else self._frozen(item) for item in value]
        if kind in _PLAIN:
            return kind, value
        if kind is slice:
            return kind, self._frozen((value.start, value.stop, value.step))
        if kind is dict:
            return kind, *map(self._frozen, value.items())
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
            return kind, value.shape, value.dtype.str, value.tobytes()
        if isinstance(value, cp.Expression):
            return cp.Expression, self._place(value)
        raise NotImplementedError(kind)


class Prototype:
    """A private copy of a snapshot's model, which nothing that `build` does later can change."""

    def __init__(self, snapshot: Snapshot, merged: Mapping[int, int]) -> None:
        """`merged` gives, by place, the nodes that another is to stand for."""
        self.numbers, self.data = snapshot.numbers, snapshot.data()
        self._roots, self._names = snapshot.roots, snapshot.names
        self.nodes = self._filled(_copied(snapshot.nodes, merged), self.numbers)

    def copy(self, numbers: Floats) -> tuple[Subproblem, list[Any]]:
        """The model with these numbers, and its nodes in the snapshot's order."""
        nodes = self._filled(_copied(self.nodes, {}), numbers)
        (objective,), constraints, listed = ([nodes[i] for i in part] for part in self._roots)
        items = iter(listed)
        stages = [{name: next(items) for name in names} for names in self._names]
        return Subproblem(cp.Problem(objective, constraints), stages), nodes

    def _filled(self, nodes: list[Any], numbers: Floats) -> list[Any]:
        for datum in self.data:
            node, own = nodes[datum.node], numbers[datum.span].copy()
            if datum.side is not None:
                node.bounds[datum.side] = datum.value(own)
                continue
            # Without the id of the user's array, CVXPY takes no two large constants for one.
            node._value, node._value_source_id = datum.value(own), None
            if not np.array_equal(own, self.numbers[datum.span]):
                vars(node).update(dict.fromkeys((*FACTS, "_cached_is_pos", "_skew_symm")))
        return nodes


def _copied(nodes: list[Any], merged: Mapping[int, int]) -> list[Any]:
    """Attribute by attribute, since constructors simplify and validate by the numbers."""
    copies = [object.__new__(type(node)) for node in nodes]
    links = {id(node): copies[merged.get(place, place)] for place, node in enumerate(nodes)}

    def copied(value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind is tuple or kind is list:
            return kind(map(copied, value))
        if kind is dict:
            return {key: copied(item) for key, item in value.items()}
        return value.copy() if kind is np.ndarray else links.get(id(value), value)

    for node, copy in zip(nodes, copies, strict=True):
        for name, value in vars(node).items():
            if not _is_cache(name):
                vars(copy)[name] = None if name == "_value" else copied(value)
        if type(node) is cp.Variable:
            copy.attributes["bounds"] = copy.bounds
    return copies


@cache
def _is_known(kind: type) -> bool:
    is_node = issubclass(kind, Atom | cp.Constraint | cp.Minimize | cp.Maximize)
    # A perspective copies its variables' bounds into constraints.
    return is_node and kind.__module__.startswith("cvxpy.") and kind is not cp.perspective


@cache
def _is_cache(name: str) -> bool:
    return name.endswith("__cache__") or name.startswith("_lazy_")


@cache
def _is_state(name: str) -> bool:
    return not (name == "args" or name in _IDENTITY or _is_cache(name))
