"""A node's CVXPY model as `build` returned it, checked, and read before `build` can change it."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from rph._errors import ModelError, in_node
from rph._frontends.cvxpy.expressions import dense
from rph._frontends.cvxpy.parameters import parameter_tables
from rph._frontends.cvxpy.snapshot import Prototype, Snapshot
from rph._frontends.subproblem import Subproblem
from rph._graph.dependence import Constants, Dependence
from rph._graph.graph import Node
from rph._graph.stage import Stage, name_of
from rph._program.dual_rows import Names
from rph._program.scaling import powers_of_two
from rph._tree.labels import Axis
from rph._types import Floats, Ints

_MOST_SLOPES = 5_000
"""A stage with more random numbers than this takes only the outcomes of its table."""

_PHRASES = {
    "; check the scenario's data": "; check the stage's data",
    "each scenario in Problem.from_parameters": "each row of outcomes=",
}
"""Whole phrases, since an error may also quote a user's name that has the word scenario in it."""


@contextmanager
def at_node(node: Node) -> Iterator[None]:
    """As `in_node`, for code that takes the node's outcomes for the scenarios of a tree."""
    with in_node(node.name):
        try:
            yield
        except ModelError as error:
            text = re.sub(r"^scenario (?=\d+: )", "outcome ", str(error))
            for tree_words, stage_words in _PHRASES.items():
                text = text.replace(tree_words, stage_words)
            error.args = (re.sub(r"(one .* each of (the )?\d+) scenarios$", r"\1 outcomes", text),)
            raise


class Written:
    """The model is compiled under each row of `members`. Where its numbers are affine in the
    outcome, those are 0 and one step along each axis, which give the slopes."""

    def __init__(
        self, stage: Stage, states: Names, axis: Axis, known: dict[Hashable, Dependence]
    ) -> None:
        """`axis` has the labels that earlier nodes' tables had, and `known` the dependence of the
        kinds of model that have been met."""
        outcomes, self.probabilities = stage._unlabelled(axis)
        original, count = stage._subproblem(dict(states)), len(self.probabilities)
        self.duals = original._dual_names
        self.dual_places = list(original._dual_places.values())
        self.decisions, self.maximize = original._layout.stages[2], original._layout.maximize
        self.parameters = _names(list(stage.outcomes))
        tables = parameter_tables(original, outcomes, count, {})
        callbacks = [key for key in tables if isinstance(key, cp.CallbackParam)]
        self._random = list({key.id: key for key in (*stage.outcomes, *callbacks)}.values())
        self._fixed = {key.id: table.value(0) for key, table in tables.items()}
        blocks = [tables[key].block(slice(None)).reshape(count, -1) for key in self._random]
        if any(map(np.iscomplexobj, blocks)):
            raise ModelError("an outcome is complex; give its two parts as two real parameters")
        table = np.hstack([np.zeros((count, 0)), *blocks])
        self.limits = np.hstack([np.zeros((2, 0)), *map(_limits, stage.outcomes)])
        self.outcomes = table[:, : self.limits.shape[1]]

        self._original, self.snapshot = original, None
        self.key: Hashable = object()
        """Models with the same key differ only in their numbers."""
        rewriter = self._rewriter(table[0])
        first = rewriter.subproblem(original) if tables else original
        with suppress(Exception):
            snapshot = Snapshot(first)
            self._places = [snapshot._places[id(rewriter.constants[k.id])] for k in self._random]
            # The matrix of a quadratic form is part of the signature, and not among the numbers.
            if {datum[0] for datum in snapshot._data}.issuperset(self._places):
                self.snapshot = snapshot
                self.key = snapshot.signature, *self._places, len(callbacks)
        if self.key not in known:
            known[self.key] = Dependence(original, {key.id for key in self._random})
        dependence = known[self.key]
        self.is_convex_throughout = not dependence.is_curved or (
            not callbacks and original.model.is_dcp()
        )
        """Whether the model is convex under all outcomes if it is under one."""
        self.steps: Floats | None = None
        self.members = table
        if dependence.is_affine and self.is_convex_throughout and table.shape[1] <= _MOST_SLOPES:
            sizes = abs(np.where(np.isfinite(table), table, 0.0)).max(axis=0)
            ways = np.where(self.limits[1] > 0, 1.0, -1.0)
            self.steps = ways * powers_of_two(np.where(sizes > 0, sizes, 1.0))

    def rows(self) -> Floats:
        """Those under which the model is to be compiled."""
        if self.steps is None:
            return self.members
        return np.vstack([np.zeros(len(self.steps)), np.diag(self.steps)])

    def under(self, row: Floats) -> Subproblem:
        """Without a snapshot, this must come before the next call of `build`."""
        if self.snapshot is None:
            return self._rewriter(row).subproblem(self._original)
        numbers = self.snapshot.numbers.copy()
        numbers[self.slots] = row
        return self._prototype.copy(numbers)[0]

    @cached_property
    def slots(self) -> Ints:
        """Where the snapshot's numbers have each entry of a row."""
        data = {datum.node: datum for datum in self._prototype.data if datum.side is None}
        slots = [
            np.r_[own.span].reshape(own.shape, order=own.order).ravel()
            for own in map(data.__getitem__, self._places)
        ]
        return np.concatenate([np.zeros(0, dtype=np.int64), *slots])

    @cached_property
    def _prototype(self) -> Prototype:
        assert self.snapshot is not None
        return Prototype(self.snapshot, {})

    def _rewriter(self, row: Floats) -> Constants:
        values, start = dict(self._fixed), 0
        for key in self._random:
            values[key.id] = row[start : (start := start + key.size)].reshape(key.shape)
        return Constants(values)


def _names(parameters: list[Any]) -> Names:
    names = [name_of(own, place) for place, own in enumerate(parameters)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"two parameters are called {twice[0]!r}; give each a name of its own")
    return tuple(
        (name, tuple(map(int, own.shape))) for name, own in zip(names, parameters, strict=True)
    )


def _limits(parameter: Any) -> Floats:
    limits = np.empty((2, *parameter.shape))
    limits[0], limits[1] = map(dense, parameter.bounds or (-math.inf, math.inf))
    limits[0] = np.maximum(limits[0], 0.0 if parameter.is_nonneg() else -math.inf)
    limits[1] = np.minimum(limits[1], 0.0 if parameter.is_nonpos() else math.inf)
    return limits.reshape(2, -1)
