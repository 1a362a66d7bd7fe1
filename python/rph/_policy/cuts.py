"""A policy's cuts, and the core's objects that decide under them."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rph import _core
from rph._backends.highs import core_program
from rph._backends.mip import FALLBACKS
from rph._errors import ModelError, SolveError, StageError
from rph._export.mps import mps_lines, write_lines
from rph._graph.graph import Node, PolicyGraph
from rph._graph.program import GraphProgram, split
from rph._program.risk import CVaR
from rph._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Cuts:
    """All in the program's scaled units, and for a cost that is minimised."""

    program: GraphProgram
    tables: list[Floats]
    """For each future of the graph, a row for each cut: 1 if it is a feasibility cut, its constant,
    its slope, and the state at which it was made."""
    anchors: Floats
    """For each node, the state whose optimal basis every decision starts from."""
    points: list[Floats] = field(default_factory=list)
    """If the policy decides by an inner approximation: for each future, a row for each point, with
    the bound on its cost and its state."""
    plans: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """From the whole tree. A row has a node, an outcome, a state and the state to leave."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_native"}

    def parts(self, future: int) -> tuple[Any, Floats, Floats, Floats]:
        table = self.tables[future]
        slopes, states = np.split(table[:, 2:], 2, axis=1)
        return table[:, 0] != 0, table[:, 1], slopes, states

    def on(self, other: GraphProgram) -> Cuts:
        """For a program with the same states and nodes, whose numbers and units may differ."""
        if other is self.program:
            return self
        (order, ratios), graph = self._states_in(other), self.program.graph
        names, sources = {node.name: place for place, node in enumerate(graph)}, {0: 0}
        for node, future in zip(other.graph, other.graph._future_of, strict=True):
            if node.name not in names:
                raise ModelError(f"the policy has no node {node.name!r}; give this model's policy")
            _check_same_state(graph._nodes[names[node.name]], node)
            source = graph._future_of[names[node.name]]
            is_alike = bool(graph._futures[source]) == bool(other.graph._futures[future])
            if sources.setdefault(future, source) != source or not is_alike:
                raise ModelError(f"node {node.name!r} has another future in the policy's graph")
        tables, money = [], self.program.cost_unit / other.cost_unit
        for future in range(len(sources)):
            is_feasibility, constants, slopes, states = self.parts(sources[future])
            affine = np.c_[constants, slopes[:, order] / ratios]
            affine[~is_feasibility] *= money
            tables.append(np.c_[is_feasibility, affine, states[:, order] * ratios])
        anchors = self.anchors[[names[node.name] for node in other.graph]][:, order] * ratios
        points = [
            np.c_[own[:, 0] * money, own[:, 1:][:, order] * ratios]
            for future in range(len(sources) if self.points else 0)
            for own in [self.points[sources[future]]]
        ]
        own = Cuts(other, tables, anchors, points)
        if len(self.plans) and other.fingerprint == self.program.fingerprint:
            return replace(own, plans=self.plans * np.r_[1, 1, ratios, ratios])
        return own

    def states_for(self, other: GraphProgram) -> list[Floats]:
        """For each future of a program with the same states: those at which a node of the same
        name has optimality cuts."""
        (order, ratios), graph = self._states_in(other), self.program.graph
        sources = dict(zip((node.name for node in graph), graph._future_of, strict=True))
        found = [np.zeros((0, len(order)))] * len(other.graph._futures)
        for node, future in zip(other.graph, other.graph._future_of, strict=True):
            if node.name in sources:
                is_feasibility, _, _, states = self.parts(sources[node.name])
                found[future] = states[~is_feasibility][:, order] * ratios
        return found

    def _states_in(self, other: GraphProgram) -> tuple[Ints, Floats]:
        """Where this program has each scalar of the other's state, and the ratio of their units."""
        own = self.program
        if dict(other.states) != dict(own.states) or other.maximize != own.maximize:
            one, two = (
                f"{'max' if p.maximize else 'min'}imises with the states {dict(p.states)}"
                for p in (own, other)
            )
            raise ModelError(f"the policy {one}, and this problem {two}; give this model's policy")
        named = split(np.arange(len(own.initial)), own.states)
        order = np.concatenate([np.zeros(0, int), *(named[n].ravel() for n, _ in other.states)])
        return order, own.state_units[order] / other.state_units

    def follow(
        self, state: Floats, nodes: Ints, rows: Ints, tables: dict[int, Floats], threads: int
    ) -> tuple[list[int], Floats]:
        """As `SddpPolicy.follow`, from a state in the user's units."""
        start = (state / self.program.state_units).tolist()
        plain = {
            place: np.ascontiguousarray(self.program.stages[place].linearised.values(table))
            for place, table in tables.items()
        }
        with naming_failures(self.program.graph):
            return self._native.follow(start, nodes, rows, plain, threads)

    def exact_value(self, measure: CVaR | None, threads: int) -> float:
        with naming_failures(self.program.graph):
            return self._under(measure).exact_value(threads)

    @cached_property
    def _native(self) -> _core.SddpPolicy:
        return self._under(None)

    def _under(self, measure: CVaR | None) -> _core.SddpPolicy:
        graph = native_graph(self.program, measure)
        return _core.SddpPolicy(graph, self.tables, self.anchors, self.points, self.plans)


def _check_same_state(trained: Node, node: Node) -> None:
    one, other = trained.data, node.data
    if one is None or other is None:
        return
    if np.shape(one) != np.shape(other) or not np.allclose(one, other, rtol=1e-9, atol=0):
        raise ModelError(
            f"node {node.name!r} has the value {other}, but {one} in the policy's chain; fit the "
            "chain with the same paths, states and seed, and give new paths to simulate"
        )


def native_graph(program: GraphProgram, measure: CVaR | None = None) -> _core.SddpGraph:
    numbers = (measure.level, measure.weight) if measure else (0.0, 0.0)
    return _core.SddpGraph(program, numbers, FALLBACKS)


@contextmanager
def naming_failures(graph: PolicyGraph) -> Iterator[None]:
    """A program that no simplex method could solve is left in a file, scaled and with its cuts."""
    try:
        yield
    except StageError as error:
        place, (entries, cost, lower, upper) = error.args
        width, kept = len(cost), (np.isfinite(lower) | np.isfinite(upper))[len(cost) :]
        program = core_program(entries, cost, lower, upper).with_rows(kept)
        names = [f"x{k}" for k in range(width)], [f"r{k}" for k in np.flatnonzero(kept)]
        with tempfile.NamedTemporaryFile(prefix="rph-stage-", suffix=".mps", delete=False) as file:
            write_lines(file, mps_lines("stage", program, 1.0, *names))
        raise SolveError(
            f"node {graph._nodes[place].name!r}: its linear program could not be solved, by rph or "
            f"by HiGHS; look in the model for numbers of very different sizes, or a missing bound. "
            f"It is in {file.name}"
        ) from None
