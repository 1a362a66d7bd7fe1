"""Paths through a policy graph that a user gives as values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rph._errors import ModelError, in_node
from rph._graph.graph import Edges, PolicyGraph
from rph._graph.paths import ENDED, ROOT, by_value
from rph._graph.program import GraphProgram, StageProgram, split
from rph._options import did_you_mean
from rph._tree import inputs
from rph._tree.labels import WrittenAxis
from rph._types import Floats, Ints


class History:
    """From a parameter's name to `values[path, stage, ...]`, with "node" for the Markov states."""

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
        self._names = None if "node" not in given else _names(given["node"])
        shapes = {name: table.shape[:2] for name, table in self._tables.items()}
        shapes |= {} if self._names is None else {"node": (len(self._names), len(self._names[0]))}
        if len(set(shapes.values())) != 1:
            raise ModelError(f"all tables need the same numbers of paths and stages, not {shapes}")
        self.count, self.stages = next(iter(shapes.values()))

    def nodes(self, stages: int) -> Ints:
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
                    columns.append(np.tile(first[name].ravel(), (len(paths), 1)))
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
    try:
        return inputs.as_paths(values, WrittenAxis(program.labels))
    except ModelError as error:
        raise ModelError(f"the values[path, stage, ...] of {name!r}: {error}") from None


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
        return graph._place((stage, name))
    if name == 0 and graph._is_unnamed:
        return edges[0][0]
    raise ModelError(
        f'paths["node"] has {name!r} at stage {stage}, but no edge leads there from the node '
        f"before; give one such as {first.name!r}"
    )
