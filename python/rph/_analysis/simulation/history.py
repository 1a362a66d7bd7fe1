"""Paths through a policy graph that a user gives as values."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rph._errors import ModelError, in_node
from rph._graph import indexed
from rph._graph.fitting import Fit
from rph._graph.graph import Edges, PolicyGraph
from rph._graph.observed import Observed
from rph._graph.paths import ENDED, ROOT, by_value
from rph._graph.program import GraphProgram, StageProgram, split
from rph._options import did_you_mean
from rph._tree import inputs
from rph._tree.labels import WrittenAxis
from rph._types import Floats, Ints

_AS_VALUES = "give real values with one more axis, as values[..., None]"


class History:
    """From a parameter's name to `values[path, stage, ...]`, with "node" for the Markov states.

    On a fitted chain, real values lead to their nearest states. They are in "node", or else in the
    parameters that observe them.
    """

    def __init__(self, program: GraphProgram, given: Mapping[Any, Any]) -> None:
        self._program, self._tables = program, dict[str, Floats]()
        known = list(dict.fromkeys(name for own in program.stages for name, _ in own.parameters))
        for name, values in given.items():
            if name != "node" and name not in known:
                raise ModelError(
                    f"paths has the unknown name {name!r}{did_you_mean(str(name), known)} Its keys "
                    f'are "node" and the parameters\' names, {known}.'
                )
            if name != "node":
                self._tables[name] = _table(values, name, program)
        fit = program.graph._fit
        self._values = (
            _real_values(given["node"], program, fit) if fit and "node" in given else None
        )
        """Paths by stages by the entries of `node.data`."""
        self._names = _names(given["node"]) if "node" in given and self._values is None else None
        shapes = {name: table.shape[:2] for name, table in self._tables.items()}
        shapes |= {} if self._values is None else {"node": self._values.shape[:2]}
        shapes |= {} if self._names is None else {"node": (len(self._names), len(self._names[0]))}
        if len(set(shapes.values())) != 1:
            raise ModelError(f"all tables need the same numbers of paths and stages, not {shapes}")
        self.count, self.stages = next(iter(shapes.values()))

    def nodes(self, stages: int) -> Ints:
        if (fit := self._program.graph._fit) and self._names is None:
            return self._nearest(fit, stages)
        graph, nodes = self._program.graph, np.full((self.count, stages + 1), ROOT)
        for stage in range(stages):
            for place, paths in by_value(nodes[:, stage]):
                edges = () if place == ENDED else graph._after(place)
                if self._names is not None and edges:
                    names = [self._names[path][stage] for path in paths.tolist()]
                    nodes[paths, stage + 1] = [_place(graph, own, stage, edges) for own in names]
                elif len(edges) > 1:
                    raise ModelError(
                        f'several nodes may come at stage {stage}; give paths["node"] with each '
                        "path's Markov state, or node's name, at each stage"
                    )
                else:
                    nodes[paths, stage + 1] = edges[0][0] if edges else ENDED
        return nodes[:, 1:]

    def _nearest(self, fit: Fit, stages: int) -> Ints:
        if self._values is None:
            self._values = np.empty((self.count, stages, math.prod(fit.shape)))
            for stage in range(stages):
                given = {
                    n: own[:, stage].reshape(self.count, -1) for n, own in self._tables.items()
                }
                self._values[:, stage] = self._observed.values(stage, given)
        states = [
            own.nearest(np.where(np.isnan(values), own.origin, values))
            for own, values in zip(fit.stages[:stages], self._values.swapaxes(0, 1), strict=False)
        ]
        return np.asarray(np.stack(states, axis=1) + (np.cumsum(fit.counts) - fit.counts)[:stages])

    @cached_property
    def _observed(self) -> Observed:
        assert self._program.graph._fit is not None
        return Observed(self._program, self._program.graph._fit)

    def numbers(self, place: int, paths: Ints, stages: Ints) -> Floats:
        """The random numbers of a node's family, where these paths meet it at these stages."""
        stage: StageProgram = self._program.stages[place]
        first, columns = split(stage.outcomes[0], stage.parameters), [np.zeros((len(paths), 0))]
        is_random = split((stage.outcomes != stage.outcomes[0]).any(axis=0), stage.parameters)
        with in_node(self._program.graph._nodes[place].name):
            for name, shape in stage.parameters:
                if name not in self._tables:
                    if is_random[name].any():
                        raise ModelError(f"paths lacks {name!r}, which is random here; give it too")
                    own = first[name].ravel()
                    if self._values is None or stage.slopes is None:
                        columns.append(np.tile(own, (len(paths), 1)))
                    else:
                        real = self._values[paths, stages]
                        columns.append(self._observed.fill(place, name, own, real))
                    continue
                values = self._tables[name][paths, stages]
                if values.shape[1:] != shape and not values[0].size == first[name].size == 1:
                    wanted = (self.count, self.stages, *shape)
                    raise ModelError(
                        f"paths[{name!r}] has shape {self._tables[name].shape}, not {wanted}"
                    )
                columns.append(values.reshape(len(paths), -1))
            return stage.numbers(np.hstack(columns))


def _table(values: Any, name: str, program: GraphProgram) -> Floats:
    fitted = program.graph._fit.labels if program.graph._fit else ()
    axis = WrittenAxis((*fitted, *program.labels))
    known = (indexed.indices_of(stage.parameters, name) for stage in program.stages)
    indices = next(filter(None, known), None)
    try:
        return indexed.as_paths(values, indices, axis) if indices else inputs.as_paths(values, axis)
    except ModelError as error:
        raise ModelError(f"the values[path, stage, ...] of {name!r}: {error}") from None


def _real_values(given: Any, program: GraphProgram, fit: Fit) -> Floats | None:
    """None if the table holds Markov states or nodes' names."""
    try:
        table = _table(given, "node", program)
    except ModelError:
        if any(isinstance(name, tuple) for row in _names(given) for name in row):
            return None
        raise
    shape, size = table.shape[2:], math.prod(fit.shape)
    values = table.reshape(*table.shape[:2], -1)
    fits = shape in (fit.shape, (*fit.shape, 1)) or values.shape[2] == size == 1
    if (states := _as_states(table, fit)) is None:
        if not fits:
            raise ModelError(
                f'paths["node"] has shape {table.shape}; give real values of shape '
                f"{(*table.shape[:2], *fit.shape)}, or Markov states of shape {table.shape[:2]}"
            )
        return values
    is_near = fits and ((values >= fit.lowest - 1) & (values <= fit.highest + 1)).all()
    is_float = np.asarray(inputs.as_defined(given, "node", WrittenAxis())).dtype.kind == "f"
    if not (is_near and (fit.is_whole or is_float)):
        return None
    steps = list(zip(fit.stages, states.T, values.swapaxes(0, 1), strict=False))
    if any(own.max() >= len(clusters.means) for clusters, own, _ in steps):
        return values
    if any((clusters.means[own] != real).any() for clusters, own, real in steps):
        raise ModelError(
            'paths["node"] has whole numbers, which could be Markov states or real values; '
            f"{_AS_VALUES}, or states as the nodes' names, (stage, markov_state)"
        )
    return None


def _as_states(table: Floats, fit: Fit) -> Ints | None:
    """If it looks like Markov states, even ones that count from 1, or like nodes' names."""
    if table.shape[2:] == (2,) and (table[:, :, 0] == np.arange(table.shape[1])).all():
        table = table[:, :, 1]
    is_state = (table % 1 == 0) & (table >= 0) & (table <= fit.counts.max())
    return table.astype(np.int64) if table.ndim == 2 and is_state.all() else None


def _names(given: Any) -> list[list[Any]]:
    example = "a table of paths by stages"
    rows = inputs.as_list(inputs.as_defined(given, "node", WrittenAxis()), 'paths["node"]', example)
    names = [inputs.as_list(row, 'a row of paths["node"]', example) for row in rows]
    if len({len(row) for row in names}) != 1 or not names[0]:
        raise ModelError(f'paths["node"] must be {example}')
    return names


def _place(graph: PolicyGraph, name: Any, stage: int, edges: Edges) -> int:
    """In a Markov graph a history may take a step that the chain does not."""
    name = name.tolist() if isinstance(name, np.ndarray | np.generic) else name
    name, first = tuple(name) if isinstance(name, list) else name, graph._nodes[edges[0][0]]
    for child, _ in edges:
        if graph._nodes[child].name == name:
            return child
    if isinstance(name, int | float) and first.name == (stage, first.markov_state):
        if graph._fit and (stage, name) not in graph._places:
            raise ModelError(
                f'paths["node"] was read as Markov states, but has {name!r} at stage {stage}, '
                f"whose states are 0 to {graph._fit.counts[stage] - 1}; mend that, or {_AS_VALUES}"
            )
        return graph._place((stage, name))
    if (
        isinstance(name, tuple)
        and name[:1] == (stage,)
        and first.name == (stage, first.markov_state)
    ):
        return graph._place(name)
    if name == 0 and graph._is_unnamed:
        return edges[0][0]
    raise ModelError(
        f'paths["node"] has {name!r} at stage {stage}, but no edge leads there from the node '
        f"before; give one such as {first.name!r}"
    )
