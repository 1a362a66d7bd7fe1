"""A staged program on a tree as a graph, in which nodes with the same numbers and the same future
are one. Such nodes have one value function, so they share their cuts."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rph._core import by_likeness
from rph._program.extensive_form import zero_cancelled_costs
from rph._program.family import Family, Part, Pattern, Structure
from rph._program.fingerprint import Words, hash_rows, mix
from rph._program.staged import Numbers, StagedProgram
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats, Ints

_ROUNDING = 2e-14
"""Conditional probabilities are quotients of sums, and count as equal within this share."""

_Edges = tuple[Ints, Ints, Floats]
"""A layer's starts, children and probabilities."""
_NO_EDGES: _Edges = np.zeros(2, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0)
_COMBINED: dict[Part, np.ufunc] = {"cost": np.add, "lower": np.maximum, "upper": np.minimum}


class Layer(NamedTuple):
    """The nodes of one stage. `rph_core::benders::Layer` describes the fields."""

    family: Family
    integer: Ints
    members: Ints
    futures: Ints
    starts: Ints
    children: Ints
    probabilities: Floats


class _Level(NamedTuple):
    """The tree's nodes in one layer."""

    labels: Ints
    """Each scenario's node."""
    first: Ints
    """Each node's first scenario."""
    mass: Floats
    columns: Ints
    """The program's columns that are decided here."""
    rows: Ints


@dataclass(frozen=True, eq=False)
class NodeGraph:
    layers: list[Layer]
    states: list[Ints]
    """The program's columns that each layer gets as its state, and then none."""
    nodes: list[Ints]
    """For each layer, each tree node's node here."""
    _levels: list[_Level]
    _edges: list[Ints]
    """For each layer after the first, each tree node's place among its parent's edges."""

    @classmethod
    def of(cls, program: StagedProgram, tree: ScenarioTree) -> NodeGraph:
        layer_of, labels = _layers(program, tree)
        decided, rows = layer_of[program.column_stages], layer_of[program.row_stages]
        last_use = decided.copy()
        np.maximum.at(last_use, program.columns, rows[program.rows])
        levels, programs, states = [], [], [np.zeros(0, dtype=np.int64)]
        for t, nodes in enumerate(labels):
            first = np.empty(nodes.max() + 1, dtype=np.int64)
            first[nodes[::-1]] = np.arange(len(nodes))[::-1]
            own, carried = np.flatnonzero(decided == t), states[t][last_use[states[t]] > t]
            mass = np.bincount(nodes, tree.probabilities).astype(float)
            levels.append(_Level(nodes, first, mass, own, np.flatnonzero(rows == t)))
            states.append(np.r_[own[last_use[own] > t], carried])
            shape = _shape(program, levels[t].rows, states[t], own, states[t + 1])
            is_late = layer_of[program.revealed] > t
            programs.append(_family(program, *shape, levels[t], is_late, tree.probabilities))

        layers: list[Layer] = []
        edges: list[Ints] = []
        merged: list[Ints] = []
        classes = np.zeros(0, dtype=np.int64)
        for t in reversed(range(len(levels))):
            family, members = programs[t]
            if (t, len(levels)) == (1, 2):
                order = by_likeness(family.values.ravel(), len(family.values))
                family = replace(family, values=family.values[order])
                members = _ranks(order)[members]
            futures, rest = np.zeros_like(members), _NO_EDGES
            if layers:
                futures, places, rest = _futures(levels[t], levels[t + 1], classes)
                edges.insert(0, places)
            keys = members * (futures.max() + 1) + futures
            _, chosen, classes = np.unique(keys, return_index=True, return_inverse=True)
            integer = np.flatnonzero(np.isin(levels[t].columns, program.integer))
            layers.insert(0, Layer(family, integer, members[chosen], futures[chosen], *rest))
            merged.insert(0, classes)
        return cls(layers, states, merged, levels, edges)

    @cached_property
    def digest_without_sides(self) -> Floats:
        """Graphs with one digest differ at most in their rows' lower and upper sides, and in the
        root's program. A run's cuts depend on nothing else."""
        digest = hashlib.sha256()
        for t, (family, _, members, *edges) in enumerate(self.layers):
            spans, structure = family.structure.spans, family.structure
            is_kept = np.full(len(family.base), t > 0)
            is_kept[spans["row_lower"].start : spans["row_upper"].stop] = False
            varies, base = is_kept[family.positions], np.where(is_kept, family.base, 0.0)
            own = family.positions[varies], family.values[:, varies][members]
            for array in (*structure.matrix, structure.listed, base, *own, *edges):
                digest.update(repr(array.shape).encode() + array.tobytes())
        return np.frombuffer(digest.digest(), np.uint8).astype(float)

    def expand(
        self, tables: list[tuple[Floats, Ints, Ints]], of_rows: bool = False
    ) -> list[tuple[Ints, Floats, Ints]]:
        """From a run's policy, for each layer: some of the program's columns, their distinct
        values with a row each, and each scenario's row. Likewise for the rows, from its duals."""
        parts, chosen = [], np.zeros(1, dtype=np.int64)
        for t, (level, (x, starts, children)) in enumerate(zip(self._levels, tables, strict=True)):
            indices = level.rows if of_rows else level.columns
            table = x.reshape(len(starts), -1)[:, : len(indices)]
            parts.append((indices, table, chosen[level.labels]))
            if t + 1 < len(tables):
                parents = level.labels[self._levels[t + 1].first]
                chosen = children[starts[chosen[parents]] + self._edges[t]]
        return parts


def decided_in(program: StagedProgram, tree: ScenarioTree) -> tuple[int, Ints, Bools]:
    """The number of layers, each column's layer, and whether a later layer depends on it."""
    layer_of, labels = _layers(program, tree)
    decided, rows = layer_of[program.column_stages], layer_of[program.row_stages]
    is_state = np.zeros(len(decided), dtype=bool)
    is_state[program.columns[rows[program.rows] > decided[program.columns]]] = True
    return len(labels), decided, is_state


def _layers(program: StagedProgram, tree: ScenarioTree) -> tuple[Ints, list[Ints]]:
    """The first layer at which each stage is known, and for each layer the scenarios' nodes.

    A stage in which nothing is decided has no layer, and one that follows no branching joins the
    layer before it.
    """
    paths = np.c_[tree._nodes - tree._nodes.min(axis=0), np.arange(len(tree))]
    counts = paths.max(axis=0) + 1
    used = np.unique(np.r_[0, program.column_stages, program.row_stages])
    sizes, first = np.unique(counts[used], return_index=True)
    return np.searchsorted(sizes, counts), [np.ascontiguousarray(paths[:, t]) for t in used[first]]


def _shape(
    program: StagedProgram, rows: Ints, incoming: Ints, own: Ints, outgoing: Ints
) -> tuple[Structure, dict[Part, Numbers]]:
    """A layer's columns are the incoming state, its own, and a copy of each state that it only
    carries on."""
    carried = outgoing[np.isin(outgoing, incoming)]
    width, height = len(incoming) + len(own) + len(carried), len(rows) + len(carried)
    place, row_place = np.full(len(program.start), -1), np.full(len(program.row_stages), -1)
    place[np.r_[incoming, own]], row_place[rows] = np.arange(width - len(carried)), range(len(rows))
    inside = np.flatnonzero(row_place[program.rows] >= 0)
    ties, copies = np.arange(len(rows), height), np.arange(width - len(carried), width)
    matrix, order = Pattern.of(
        np.r_[row_place[program.rows[inside]], ties, ties],
        np.r_[place[program.columns[inside]], place[carried], copies],
        width,
    )
    place[carried] = copies
    signs = Numbers.fixed(np.repeat([-1.0, 1.0], len(carried)))

    def by_column(numbers: Numbers, other: float) -> Numbers:
        before, after = (Numbers.fixed(np.full(len(n), other)) for n in (incoming, carried))
        return Numbers.joined(before, numbers.at(own), after)

    zeros, none = Numbers.fixed(np.zeros(len(carried))), Pattern.of(own[:0], own[:0], width)[0]
    return Structure(height, matrix, none, np.zeros(width, dtype=bool), place[outgoing]), {
        "cost": by_column(program.cost, 0.0),
        "constant": Numbers.fixed([0.0]),
        "matrix": Numbers.joined(program.entries.at(inside), signs).at(np.argsort(order)),
        "row_lower": Numbers.joined(program.row_lower.at(rows), zeros),
        "row_upper": Numbers.joined(program.row_upper.at(rows), zeros),
        "lower": by_column(program.lower, -np.inf),
        "upper": by_column(program.upper, np.inf),
    }


def _family(
    program: StagedProgram,
    structure: Structure,
    parts: dict[Part, Numbers],
    level: _Level,
    is_late: Bools,
    probabilities: Floats,
) -> tuple[Family, Ints]:
    """A layer's distinct programs, and each tree node's. Of the numbers that are revealed later, a
    node takes the expected costs and the tightest bounds."""
    base, slots = Numbers.joined(*parts.values())
    positions = np.flatnonzero((slots >= 0) & (base != 0))
    slots = slots[positions]
    table = program.values[level.first][:, slots]
    if len(late := np.flatnonzero(is_late[slots])):
        order = np.argsort(level.labels, kind="stable")
        nodes = level.labels[order]
        starts = np.flatnonzero(np.diff(nodes, prepend=-1))
        weights = np.where(level.mass[nodes] > 0, probabilities[order], 1.0)
        weights /= np.bincount(nodes, weights)[nodes]
        for part, how in _COMBINED.items():
            span = structure.spans[part]
            own = late[(positions[late] >= span.start) & (positions[late] < span.stop)]
            values = program.values[:, slots[own]][order]
            values *= weights[:, None] if part == "cost" else 1.0
            combined = how.reduceat(values, starts)
            if part == "cost":
                zero_cancelled_costs(combined, how.reduceat(abs(values), starts))
            table[:, own] = combined
    chosen, members = _distinct(
        hash_rows(table, mix(np.arange(1, len(slots) + 1, dtype=np.uint64)))
    )
    table = table[chosen] * base[positions]
    base[positions], varies = table[0], (table != table[0]).any(axis=0)
    table = np.ascontiguousarray(table[:, varies])
    return Family(structure, base, np.arange(len(table)), positions[varies], table), members


def _futures(level: _Level, later: _Level, classes: Ints) -> tuple[Ints, Ints, _Edges]:
    """Each node's future, each child's place in it, and the futures' edges.
    `classes` has each child's node in the graph."""
    parents, count = level.labels[later.first], classes.max() + 1
    keys, edge = np.unique(parents * count + classes, return_inverse=True)
    tails, heads = np.divmod(keys, count)
    weights = np.bincount(edge, np.where(level.mass[parents] > 0, later.mass, 1.0)).astype(float)
    weights /= np.bincount(tails, weights)[tails]
    distinct, kinds = np.unique(weights, return_inverse=True)
    steps = np.cumsum(np.diff(distinct, prepend=-1) > _ROUNDING * distinct)
    starts = np.flatnonzero(np.diff(tails, prepend=-1))
    hashes = mix(mix(heads.astype(np.uint64) + np.uint64(1)) + steps[kinds].astype(np.uint64))
    chosen, futures = _distinct(np.add.reduceat(hashes, starts))
    lengths = np.diff(starts, append=len(keys))[chosen]
    kept = ranges(starts[chosen], lengths)
    return (
        futures,
        edge - starts[parents],
        (np.r_[0, np.cumsum(lengths)], heads[kept], weights[kept]),
    )


def _distinct(keys: Ints | Words) -> tuple[Ints, Ints]:
    """The first place of each distinct key, in increasing order, and each key's rank in those."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], _ranks(order)[inverse]


def _ranks(order: Ints) -> Ints:
    """The inverse of a permutation."""
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """These ranges of whole numbers, end to end."""
    offsets: Ints = np.repeat(starts + lengths - np.cumsum(lengths), lengths)
    return offsets + np.arange(len(offsets))
