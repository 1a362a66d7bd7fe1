"""The lattice file. It is read one node at a time, and equal successors are kept once."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rph._errors import ModelWarning
from rph._formats import limits
from rph._formats.json_file import Scanner, scanning
from rph._formats.json_item import Item
from rph._formats.template import check_size
from rph._frontends.smps.text import shown
from rph._graph.graph import MAX_NODES
from rph._types import Floats, Ints

_KEYS = "stage", "state", "successors"


class Successors(NamedTuple):
    nodes: Ints
    probabilities: Floats


class Lattice(NamedTuple):
    """The nodes are in the file's order."""

    stages: Ints
    values: list[tuple[float, ...]]
    """Those that the node's stage uses."""
    futures: list[Successors]
    """The distinct ones, without edges of probability 0."""
    future_of: list[int]


def read_lattice(path: Path, names: list[Collection[str]]) -> Lattice:
    """`names` has the random names of each of the problem's stages."""
    reader = _Reader(Item(None, path), names)
    with scanning(path, limits.MAX_LATTICE_BYTES, limits.MAX_MEMBER_BYTES) as scanner:
        for name in scanner.keys():  # noqa: SIM118
            reader.add_node(name, scanner)
    return reader.lattice()


class _Reader:
    def __init__(self, file: Item, names: list[Collection[str]]) -> None:
        self._file, self._names = file, names
        self._numbers: dict[str, int] = {}
        """Of the nodes, in the order of their first mention."""
        self._places: dict[str, int] = {}
        self._stages, self._future_of = list[int](), list[int]()
        self._values: list[tuple[float, ...]] = []
        self._futures: dict[tuple[bytes, bytes], int] = {}
        self._edges = self._size = 0
        self._unseen = {name for own in names for name in own}
        self._lacking: dict[int, tuple[Item, set[str]]] = {}
        """By stage: the first node's state, and the names that it lacks."""

    def add_node(self, name: str, scanner: Scanner) -> None:
        node = Item({}, self._file, name)
        if name in self._places:
            raise node.error("there are two nodes of this name; rename one")
        if name in ("version", "variables", "maximize"):
            raise self._file.error(
                "this is not a lattice; give the problem first, then the lattice"
            )
        self._places[name] = len(self._places)
        self._number([name], node)
        for key in scanner.keys():  # noqa: SIM118
            if key in node.value:
                raise node.error(f"the key {shown(key)} is given twice; keep one")
            if key == "successors":
                node.value[key] = scanner.converted(partial(self._future, node))
            else:
                node.value[key] = scanner.value()
            node.only(_KEYS)
        stage = node["stage"].whole(0, MAX_NODES)
        self._stages.append(stage)
        self._values.append(self._state(node["state"], stage))
        self._future_of.append(node["successors"].value)

    def _state(self, state: Item, stage: int) -> tuple[float, ...]:
        """A name that all the nodes of a stage lack is 0 there, which is how SDDP.jl reads it."""
        names, given = self._names[stage] if stage < len(self._names) else (), state.mapping()
        self._size += len(names)
        check_size(self._file.place, self._size)
        self._unseen.difference_update(given)
        lacking = {own for own in names if own not in given}
        first, usual = self._lacking.setdefault(stage, (state, lacking))
        if lacking != usual:
            raise (state if lacking - usual else first).error(
                f"this node lacks {shown(min(lacking - usual or usual - lacking))}, which the "
                f"problem uses and other nodes of stage {stage} have; give it a value"
            )
        given.update(dict.fromkeys(lacking, 0.0))
        return state.numbers(names)

    def _check_lacking(self) -> None:
        if self._unseen:
            raise self._file.error(
                f"no node has a value for {shown(min(self._unseen))}, which the problem uses; "
                "is this its lattice?"
            )
        if gaps := [(stage, own) for stage, (_, own) in self._lacking.items() if own]:
            others = f", as are others in {len(gaps) - 1:,} more stages" * (len(gaps) > 1)
            warnings.warn(
                f"{self._file.place}: no node of stage {gaps[0][0]} has {shown(min(gaps[0][1]))}, "
                f"which the problem uses there, so it is taken as 0{others}",
                ModelWarning,
                stacklevel=5,
            )

    def _number(self, names: Collection[str], item: Item) -> Ints:
        known = self._numbers
        numbers = np.array([known.setdefault(name, len(known)) for name in names], dtype=np.int64)
        if len(known) > MAX_NODES:
            raise item.error(f"the lattice has more than the limit of {MAX_NODES:,} nodes")
        return numbers

    def _future(self, node: Item, value: Any) -> int:
        item = Item(value, node, "successors")
        given = list(item.mapping().values())
        if {*map(type, given)} != {float} or min(given) < 0 or max(given) > 1:
            given = [own.probability() for _, own in item.members()]
        numbers, chances = self._number(item.value, item), np.array(given)
        order = np.argsort(numbers)
        order = order[chances[order] > 0]
        numbers, chances = numbers[order], chances[order]
        if given:
            chances /= item.check_sum(chances.sum())
        if (key := (numbers.tobytes(), chances.tobytes())) not in self._futures:
            self._futures[key], self._edges = len(self._futures), self._edges + len(numbers)
            if self._edges > limits.MAX_EDGES:
                raise item.error(
                    f"the lattice has more than the limit of {limits.MAX_EDGES:,} edges, even with "
                    "equal successors counted once"
                )
        return self._futures[key]

    def lattice(self) -> Lattice:
        mentioned, stages = list(self._numbers), np.array(self._stages, dtype=np.int64)
        places = np.array([self._places.get(name, -1) for name in mentioned], dtype=np.int64)
        if (places < 0).any():
            raise self._file.error(
                f"the successor {shown(mentioned[places.argmin()])} is not a node of the lattice"
            )
        if not (stages == 0).any():
            raise self._file.error("no node has stage 0, where the stages of a lattice begin")
        futures = [
            Successors(places[np.frombuffer(numbers, np.int64)], np.frombuffer(chances))
            for numbers, chances in self._futures
        ]
        reached = [np.unique(stages[own.nodes]).tolist() for own in futures]
        for name, stage, future in zip(self._places, self._stages, self._future_of, strict=True):
            if reached[future] != [stage + 1] and (reached[future] or stage + 1 < len(self._names)):
                raise Item(None, Item(None, self._file, name), "successors").error(
                    f"this node is in stage {stage} and the problem has {len(self._names)} stages, "
                    f"so it must lead to stage {stage + 1}, but it leads to "
                    + (f"the stages {reached[future][:5]}" if reached[future] else "no node")
                )
        self._check_lacking()
        return Lattice(stages, self._values, futures, self._future_of)
