"""From the stages' models and each node's outcomes to a `GraphProgram`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._export.names import distinct
from rph._formats import limits
from rph._formats.model import Affine, StageModel
from rph._frontends.smps.text import shown
from rph._graph.graph import PolicyGraph
from rph._graph.program import GraphProgram, Slopes, StageProgram
from rph._program.dual_rows import Names
from rph._program.family import Family, Part, Pattern, Structure
from rph._program.flat import INFINITE
from rph._types import Floats, Ints


class Template:
    """A model as arrays, for all the nodes that differ only in their outcomes."""

    def __init__(
        self, model: StageModel, states: Names, sign: float, shapes: dict[Hashable, Structure]
    ) -> None:
        """`shapes` has the structures of earlier models, to be shared."""
        self._parameters, self._products = model.parameters, model.products
        rows, width = [*model.rows, *model.cone_rows], len(model.columns)
        matrix, entries = _pattern(
            [(k, j) for k, row in enumerate(rows) for j, _ in row.entries], width
        )
        hessian, squares = _pattern(list(model.hessian), width)
        linked = {*model.incoming, *model.outgoing}
        decided = [k for k, own in enumerate(model.columns) if own.is_decision and k not in linked]
        structure = Structure(
            rows=len(rows),
            matrix=matrix,
            hessian=hessian,
            integer=np.array([own.is_integer for own in model.columns], dtype=bool),
            listed=np.array([*model.incoming, *model.outgoing, *decided], dtype=np.int64),
            cones=tuple(model.cones),
            column_names=tuple(own.name for own in model.columns),
            row_names=tuple(row.name for row in model.rows),
        )
        self._structure = structure.shared(shapes)
        self._row_names = [row.name for row in rows]
        names = distinct([*dict(states), *(model.columns[k].name for k in decided)])
        self._decisions: Names = tuple((name, ()) for name in names[len(states) :])

        parts: dict[Part, tuple[Sequence[int] | Ints, list[Affine]]] = {
            "cost": ([k for k, _ in model.costs], [own.scaled(sign) for _, own in model.costs]),
            "constant": ([0], [model.constant.scaled(sign)]),
            "hessian": (squares, [Affine(sign * own) for own in model.hessian.values()]),
            "matrix": (entries, [own for row in rows for _, own in row.entries]),
            "row_lower": (range(len(rows)), [row.lower for row in rows]),
            "row_upper": (range(len(rows)), [row.upper for row in rows]),
            "lower": (range(width), [own.lower for own in model.columns]),
            "upper": (range(width), [own.upper for own in model.columns]),
        }
        spans = structure.spans
        targets = np.concatenate(
            [spans[part].start + np.array(own, dtype=np.int64) for part, (own, _) in parts.items()]
        )
        numbers = [number for _, own in parts.values() for number in own]
        constants = [own.constant for own in numbers]
        self._base = np.bincount(targets, constants, spans["upper"].stop).astype(float)
        self._positions, self._slopes = _slopes(self._base, targets, numbers)
        self._open_ends = np.zeros(len(self._base))
        """The sign of the infinity that each number may be, or 0."""
        self._open_ends[spans["row_lower"]][: len(model.rows)] = -1.0
        self._open_ends[spans["lower"]] = -1.0
        self._open_ends[spans["row_upper"]] = self._open_ends[spans["upper"]] = 1.0

    @property
    def is_affine(self) -> bool:
        return not self._products

    @property
    def width(self) -> int:
        """The numbers that an outcome takes to make."""
        return 1 + len(self._parameters) + len(self._products) + len(self._slopes.target)

    def size(self, outcomes: int) -> int:
        return len(self._base) + outcomes * self.width

    def values(self, outcomes: Floats, place: str) -> Floats:
        """The family's random numbers. `place` is for an error."""
        sources = np.empty((len(outcomes), len(self._parameters) + len(self._products)))
        sources[:, list(self._parameters.values())] = outcomes
        with np.errstate(all="ignore"):
            for source, pair in self._products.items():
                left, right = (
                    own.constant + sources[:, list(own.slopes)] @ list(own.slopes.values())
                    for own in pair
                )
                sources[:, source] = left * right
            values = self._slopes.at(sources)
        self._check(values, self._positions, place)
        return values

    def stage(self, outcomes: Floats, probabilities: Floats, place: str) -> StageProgram:
        values, base = self.values(outcomes, place), self._base.copy()
        base[self._positions] = values[0]
        self._check(base[None], np.arange(len(base)), place)
        return StageProgram(
            family=Family(self._structure, base, np.arange(len(values)), self._positions, values),
            probabilities=probabilities,
            parameters=tuple((name, ()) for name in self._parameters),
            outcomes=outcomes,
            limits=np.repeat([[-np.inf], [np.inf]], len(self._parameters), axis=1),
            slopes=self._slopes if self.is_affine else None,
            decisions=self._decisions,
            duals=(),
            dual_rows=np.zeros(0, dtype=np.int64),
            dual_signs=np.zeros(0),
        )

    def _check(self, table: Floats, positions: Ints, place: str) -> None:
        is_sound = (abs(table) < INFINITE) | (np.sign(table) == self._open_ends[positions])
        if not is_sound.all():
            row, column = np.argwhere(~is_sound)[0]
            raise ModelError(
                f"{place}: {self._subject(positions[column])} comes to {table[row, column]:g}; "
                f"only a bound that does not bind may be {INFINITE:g} or more in size"
            )

    def _subject(self, position: int) -> str:
        structure = self._structure
        part = next(part for part, span in structure.spans.items() if position < span.stop)
        index, columns = position - structure.spans[part].start, structure.column_names
        if part in ("constant", "hessian"):
            return f"a {'constant' if part == 'constant' else 'quadratic'} term of the objective"
        if part == "matrix":
            row, column = (own[index] for own in structure.matrix.coordinates())
            return f"the coefficient of {shown(columns[column])} in {shown(self._row_names[row])}"
        if part in ("row_lower", "row_upper"):
            return f"the right-hand side of {shown(self._row_names[index])}"
        return f"the {part}{' bound' * (part != 'cost')} of {shown(columns[index])}"


def _pattern(pairs: list[tuple[int, int]], width: int) -> tuple[Pattern, Ints]:
    rows, columns = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return Pattern.of(rows, columns, width)


def _slopes(base: Floats, targets: Ints, numbers: list[Affine]) -> tuple[Ints, Slopes]:
    """The positions that are random, and how. An infinite bound stays so under any outcome."""
    counts = [len(own.slopes) for own in numbers]
    places = np.repeat(targets, counts)
    sources = np.array([k for own in numbers for k in own.slopes], dtype=np.int64)
    values = np.array([slope for own in numbers for slope in own.slopes.values()], dtype=float)
    kept = (values != 0) & ~np.isinf(base[places])
    positions, target = np.unique(places[kept], return_inverse=True)
    return positions, Slopes(base[positions], target, sources[kept], values[kept])


class NodeData(NamedTuple):
    model: StageModel
    outcomes: Floats
    """With a column for each of the model's parameters, in order."""
    probabilities: Floats


def graph_program(
    path: Path,
    graph: PolicyGraph,
    nodes: list[NodeData],
    states: Names,
    initial: Floats,
    maximize: bool,
) -> tuple[GraphProgram, list[Template]]:
    """Not yet scaled; and each node's template."""
    shapes, sign = dict[Hashable, Structure](), -1.0 if maximize else 1.0
    models = dict.fromkeys(own.model for own in nodes)
    by_model = {model: Template(model, states, sign, shapes) for model in models}
    templates = [by_model[own.model] for own in nodes]
    check_size(path, sum(by_model[own.model].size(len(own.outcomes)) for own in nodes))
    stages = [
        template.stage(own.outcomes, own.probabilities, f"{path}, node {node.name!r}")
        for node, own, template in zip(graph, nodes, templates, strict=True)
    ]
    units = [np.ones(stage.family.structure.columns) for stage in stages]
    return GraphProgram(graph, states, initial, maximize, (), stages, units, 1.0), templates


def check_size(place: object, numbers: int) -> None:
    if numbers > limits.MAX_NUMBERS:
        raise ModelError(
            f"{place}: the nodes' models and outcomes come to more than the limit of "
            f"{limits.MAX_NUMBERS:,} numbers; use fewer nodes or outcomes"
        )
