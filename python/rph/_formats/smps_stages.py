"""SMPS files with independent stages as a stage-wise problem."""

from __future__ import annotations

import math

import numpy as np

from rph._formats.chain import Chain, Variable
from rph._formats.model import NO_LOWER, NO_UPPER, ONE, ZERO, Affine, Column, Row
from rph._formats.template import NodeData, graph_program
from rph._frontends.smps.assemble import assemble, row_bounds
from rph._frontends.smps.entries import Entry
from rph._frontends.smps.expand import list_all
from rph._frontends.smps.factors import Discrete
from rph._frontends.smps.independence import entry_name
from rph._frontends.smps.reader import SmpsModel
from rph._graph.graph import PolicyGraph
from rph._graph.program import GraphProgram
from rph._program.flat import FlatProgram, components
from rph._types import Floats

_Terms = list[tuple[Variable, Affine]]


def stagewise_program(model: SmpsModel) -> GraphProgram:
    builder, path = _Builder(model), model.paths[2]
    states = builder.chain.link(path)
    initial = np.zeros(len(builder.chain.models[0].incoming))
    graph, maximize = PolicyGraph.linear(model.stages), model.core.maximize
    return graph_program(path, graph, builder.nodes, states, initial, maximize)[0]


class _Builder:
    """Starts from the first scenario's program, and puts parameters in place of what varies."""

    def __init__(self, model: SmpsModel) -> None:
        stagewise, self._core, self.chain = model.by_stage(), model.core, Chain(model.stages)
        self._names = list(self._core.rows), list(self._core.columns)
        rows = [own.values[0] for own in model.factors if isinstance(own, Discrete)]
        self._first = dict(zip(model.entries, np.concatenate([[], *rows]).tolist(), strict=True))
        table = np.array([list(self._first.values())])
        family = assemble(self._core, model.periods, model.entries, table)
        self._flat = FlatProgram.of(family.structure, family.numbers(0))
        self._random: dict[Entry, tuple[int, Floats]] = {}
        """Each one's stage, and its value in that stage's joint outcomes."""
        self._tables: list[list[Floats]] = [[] for _ in range(model.stages)]
        """By stage, the values of each parameter."""
        chances = []
        for stage, factors in enumerate(stagewise.factors):
            joint, entries = list_all(factors, 1), [e for own in factors for e in own.entries]
            self._random |= {e: (stage, v) for e, v in zip(entries, joint.values.T, strict=True)}
            chances.append(joint.probabilities)
        self._add_columns(model.periods.of_column.tolist())
        self._add_objective(model.layout.sign)
        self._add_rows(stagewise.of_row.tolist())
        self.nodes = [
            NodeData(own, np.reshape(table, (len(table), len(p))).T.copy(), p)
            for own, table, p in zip(self.chain.models, self._tables, chances, strict=True)
        ]

    def _parameter(self, name: str, stage: int, values: Floats) -> Affine:
        model = self.chain.models[stage]
        while name in model.parameters:
            name += "~"
        self._tables[stage].append(values)
        return model.parameter(name)

    def _number(self, entry: Entry, fixed: float, stage: int) -> tuple[int, Affine]:
        """The entry's parameter in the stage that reveals it, or else `fixed` in this stage."""
        if entry not in self._random:
            return stage, Affine(fixed)
        stage, values = self._random[entry]
        name = entry_name(entry, *self._names, self._core.objective)
        return stage, self._parameter(name, stage, values)

    def _add_columns(self, stages: list[int]) -> None:
        """A bound that is revealed after its column is decided is a row of the later stage."""
        flat, switched = self._flat, sorted(self._core.semicontinuous)
        names = self._names[1] + [f"<{self._names[1][k]} is on>" for k in switched]
        self._variables: list[Variable] = []
        for k, stage in enumerate(stages + [stages[k] for k in switched]):
            column = Column(names[k], is_integer=bool(flat.integer[k]), is_decision=k < len(stages))
            self._variables.append(variable := self.chain.add(stage, column))
            when, lower = self._number(Entry("lower", column=k), flat.lower[k], stage)
            if when == stage:
                column.lower = lower
            else:
                self._add_row(f"{names[k]}.lower", when, [(variable, ONE)], lower, NO_UPPER)
            when, upper = self._number(Entry("upper", column=k), flat.upper[k], stage)
            if when == stage:
                column.upper = upper
            else:
                self._add_row(f"{names[k]}.upper", when, [(variable, ONE)], NO_LOWER, upper)

    def _add_objective(self, sign: float) -> None:
        """Each connected block of the Hessian goes to its last stage, and so stays convex."""
        flat, chain, objective = self._flat, self.chain, self._core.objective
        for k, variable in enumerate(self._variables):
            entry = Entry("matrix", objective, k)
            stage, cost = self._number(entry, sign * flat.cost[k], variable.stage)
            chain.models[stage].costs.append((chain.column(variable, stage), cost))
        stage, side = self._number(Entry("rhs", objective), -sign * flat.constant, 0)
        chain.models[stage].constant = side.scaled(-1.0)
        squares = flat.hessian.tocoo()
        blocks = components(squares.row, squares.col, len(self._variables))
        last = np.zeros(len(blocks), dtype=np.int64)
        np.maximum.at(last, blocks, [own.stage for own in self._variables])
        for i, j, value in zip(squares.row, squares.col, squares.data.tolist(), strict=True):
            stage = int(last[blocks[i]])
            left, right = sorted(chain.column(self._variables[k], stage) for k in (i, j))
            chain.models[stage].hessian[left, right] = sign * value

    def _add_rows(self, stages: list[int]) -> None:
        """Those after the file's own tie a semi-continuous column to its switch."""
        matrix, kept = self._flat.matrix, [k for k, s in enumerate(self._core.senses) if s != "N"]
        random: dict[int, list[int]] = {}
        for entry in self._random:
            if entry.kind == "matrix":
                random.setdefault(entry.row, []).append(entry.column)
        for place in range(matrix.shape[0]):
            span = slice(*matrix.indptr[place : place + 2])
            values = dict(
                zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)
            )
            if place < len(kept):
                name, stage = self._names[0][row := kept[place]], stages[row]
            else:
                name, stage, row = "<semi-continuous>", self._variables[max(values)].stage, -1
            values = dict.fromkeys(random.get(row, ()), 0.0) | values
            terms = [
                (self._variables[k], self._number(Entry("matrix", row, k), value, stage)[1])
                for k, value in values.items()
            ]
            sides = self._sides(row, place, stage, terms)
            self._add_row(name, stage, terms, *sides)

    def _sides(self, row: int, place: int, stage: int, terms: _Terms) -> tuple[Affine, Affine]:
        """A right-hand side that is known early becomes a state, and joins the terms. A random row
        with a range has a parameter for each side, as that is not affine."""
        rhs, width, core = Entry("rhs", row), Entry("range", row), self._core
        if rhs not in self._random and width not in self._random:
            return Affine(self._flat.row_lower[place]), Affine(self._flat.row_upper[place])
        sense = core.senses[row]
        if width not in self._first and row not in core.ranges:
            when, side = self._number(rhs, 0.0, stage)
            if when < stage:
                held = Column(f"rhs[{self._names[0][row]}]", side, side)
                terms.append((self.chain.add(when, held), Affine(-1.0)))
                side = ZERO
            return NO_LOWER if sense == "L" else side, NO_UPPER if sense == "G" else side
        values = [
            self._random[own][1] if own in self._random else np.array([self._first.get(own, usual)])
            for own, usual in (
                (rhs, core.rhs.get(row, 0.0)),
                (width, core.ranges.get(row, math.nan)),
            )
        ]
        sides, name = row_bounds(np.array([sense]), *values), self._names[0][row]
        lower, upper = (
            self._parameter(f"{part}[{name}]", stage, own)
            for part, own in zip(("row_lower", "row_upper"), sides, strict=True)
        )
        return lower, upper

    def _add_row(self, name: str, stage: int, terms: _Terms, *sides: Affine) -> None:
        entries = [(self.chain.column(variable, stage), value) for variable, value in terms]
        self.chain.models[stage].rows.append(Row(name, entries, *sides))
