"""Paths through a stage-wise problem as the scenarios of an ordinary one.

A scenario's program is its stages' programs side by side, with rows that pass the state on.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._frontends.base import ArraySource
from rph._graph.paths import ENDED, Paths, by_value, factors
from rph._graph.program import GraphProgram, StageProgram, split
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family, Part, Structure
from rph._program.layout import Layout, Shape
from rph._program.merging import merge, union_pattern
from rph._tree.tree import ScenarioTree
from rph._types import Floats, Ints


def as_source(program: GraphProgram, paths: Paths) -> tuple[ScenarioTree, ArraySource]:
    is_random = bool(paths.labels[:, 0].any())
    labels = np.c_[0 * paths.labels[:, :1], paths.labels] if is_random else paths.labels
    steps = [[program.stages[k] for k in np.unique(own[own >= 0])] for own in paths.nodes.T]
    listed = [(*program.states, *union(own.decisions for own in step)) for step in steps]
    duals = union(own.duals for step in steps for own in step)
    # Paths whose stages have the same structures and names are one family.
    kinds: dict[object, int] = {}
    keys = [
        (own.family.structure, own.decisions, own.duals, own.dual_rows.tobytes())
        for own in program.stages
    ]
    kind_of = np.array([*(kinds.setdefault(key, len(kinds)) for key in keys), -1, -1])
    kind = np.unique(kind_of[paths.nodes], axis=0, return_inverse=True)[1].ravel()
    families, priced, discounts = [], [], factors(program, paths.nodes)
    for _, own in by_value(kind):
        chain = Chain(program, paths.nodes[own[0]], listed)
        families.append(chain.family(own, paths.nodes[own], paths.outcomes[own], discounts[own]))
        priced += [chain.dual_rows(duals)] if duals else []
    named = None
    if duals:
        rows, signs = map(np.array, zip(*priced, strict=True))
        stages = [np.repeat(np.arange(len(steps)), math.prod(shape)) for _, shape in duals]
        names = tuple((name, (len(steps), *shape)) for name, shape in duals)
        named = DualRows(names, kind, rows, signs, np.concatenate(stages) + is_random)
    layout = Layout(((),) * is_random + tuple(listed), program.maximize)
    tree = ScenarioTree(labels, paths.probabilities)
    return tree, ArraySource(layout, merge(families), named_rows=named)


def union(lists: Iterable[Names]) -> Names:
    shapes: dict[str, Shape] = {}
    for name, shape in (pair for names in dict.fromkeys(lists) for pair in names):
        if shapes.setdefault(name, shape) != shape:
            raise ModelError(
                f"{name!r} has the shapes {shapes[name]} and {shape} in nodes that one table must "
                "hold; give it another name in one of them"
            )
    return tuple(shapes.items())


class _Block(NamedTuple):
    """Where one stage lies in the scenario's program."""

    stage: StageProgram
    rows: Ints
    columns: Ints


class Chain:
    """The structure of the scenarios that are like this path."""

    def __init__(self, program: GraphProgram, path: Ints, listed: list[Names]) -> None:
        self._program, self._steps, count = program, len(path), len(program.initial)
        stages = [program.stages[place] for place in path[path != ENDED]]
        shapes = [stage.family.structure for stage in stages]
        self._links = sum(own.linear_rows for own in shapes) + np.arange(count * len(stages))
        row, cone_row, width = 0, sum(own.linear_rows for own in shapes) + len(self._links), 0
        self.blocks = []
        for stage, own in zip(stages, shapes, strict=True):
            linear = np.arange(row, row := row + own.linear_rows)
            conic = np.arange(cone_row, cone_row := cone_row + own.rows - own.linear_rows)
            columns = np.arange(width, width := width + own.columns)
            self.blocks.append(_Block(stage, np.r_[linear, conic], columns))

        # A name that a node lacks is a column that is fixed at 0.
        columns_listed, integer = [], np.concatenate([own.integer for own in shapes])
        for step, names in enumerate(listed):
            known = {}
            if step < len(stages):
                own_listed = self.blocks[step].columns[shapes[step].listed[count:]]
                known = split(own_listed, (*program.states, *stages[step].decisions))
            for name, shape in names:
                spare = name not in known and np.arange(width, width := width + math.prod(shape))
                columns_listed.append(np.ravel(known.get(name, spare)))

        pairs = list(zip(self.blocks, shapes, strict=True))
        incoming, outgoing = (
            np.concatenate([block.columns[own.listed[k * count :][:count]] for block, own in pairs])
            for k in (0, 1)
        )
        entries = [
            (b.rows[i], b.columns[j]) for b, own in pairs for i, j in [own.matrix.coordinates()]
        ]
        entries += [
            (self._links, incoming),
            (self._links[count:], outgoing[: len(outgoing) - count]),
        ]
        squares = [
            (b.columns[i], b.columns[j]) for b, own in pairs for i, j in [own.hessian.coordinates()]
        ]
        matrix, self._entries = union_pattern(entries, width)
        hessian, self._squares = union_pattern(squares, width)
        self.structure = Structure(
            rows=cone_row,
            matrix=matrix,
            hessian=hessian,
            integer=np.pad(integer, (0, width - len(integer))),
            listed=np.concatenate([np.zeros(0, dtype=np.int64), *columns_listed]),
            cones=tuple(cone for own in shapes for cone in own.cones),
        )

    def family(self, scenarios: Ints, nodes: Ints, outcomes: Ints, discounts: Floats) -> Family:
        spans, initial = self.structure.spans, self._program.initial
        base, constant = np.zeros(spans["upper"].stop), np.zeros(len(scenarios))
        base[spans["matrix"]][self._entries[-2]], base[spans["matrix"]][self._entries[-1]] = 1, -1
        for side in "row_lower", "row_upper":
            base[spans[side]][self._links[: len(initial)]] = initial
        positions, values = [np.array([spans["constant"].start])], [constant[:, None]]
        for step, block in enumerate(self.blocks):
            own = block.stage.family.structure.spans
            targets, objective = self._targets(step), own["matrix"].start
            # One row for each distinct node, outcome and discount.
            keys = np.c_[nodes[:, step], outcomes[:, step], discounts[:, step]]
            distinct, chosen = np.unique(keys, axis=0, return_inverse=True)
            table = np.array(
                [self._program.stages[int(n)].family.numbers(int(k)) for n, k, _ in distinct]
            )
            table[:, :objective] *= distinct[:, 2:]
            constant += table[chosen.ravel(), own["constant"].start]
            varies = (table != table[0]).any(axis=0)
            base[targets], varies[own["constant"]] = table[0], False
            positions.append(targets[varies])
            values.append(table[:, varies][chosen.ravel()])
        base[spans["constant"]] = constant[0]
        order = np.argsort(joined := np.concatenate(positions))
        return Family(
            self.structure, base, scenarios, joined[order], np.hstack(values).take(order, 1)
        )

    def _targets(self, step: int) -> Ints:
        """Of each of the stage's numbers."""
        _, rows, columns = self.blocks[step]
        places: dict[Part, Ints] = {
            "cost": columns,
            "constant": np.zeros(1, dtype=np.int64),
            "hessian": self._squares[step],
            "matrix": self._entries[step],
            "row_lower": rows,
            "row_upper": rows,
            "lower": columns,
            "upper": columns,
        }
        return np.concatenate(
            [self.structure.spans[part].start + own for part, own in places.items()]
        )

    def dual_rows(self, names: Names) -> tuple[Ints, Floats]:
        """Each name has an axis of stages before its own."""
        rows = {name: np.full((self._steps, *shape), -1) for name, shape in names}
        signs = {name: np.ones(own.shape) for name, own in rows.items()}
        for step, (stage, own_rows, _) in enumerate(self.blocks):
            for tables, numbers in (rows, own_rows[stage.dual_rows]), (signs, stage.dual_signs):
                for name, own in split(numbers, stage.duals).items():
                    tables[name][step] = own
        return np.concatenate([*rows.values()], None), np.concatenate([*signs.values()], None)
