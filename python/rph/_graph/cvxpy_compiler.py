"""From CVXPY stages to arrays. Those that differ only in their numbers compile together."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rph._errors import ModelError
from rph._frontends.cvxpy import checks
from rph._frontends.cvxpy.batch import compile_batch
from rph._frontends.cvxpy.conditions import Conditions
from rph._frontends.cvxpy.scenario import compile_scenario
from rph._frontends.cvxpy.snapshot import Prototype, Snapshot
from rph._frontends.cvxpy.sources import rows_of
from rph._frontends.cvxpy.variation import Variation
from rph._frontends.subproblem import Subproblem
from rph._graph.dependence import Dependence
from rph._graph.graph import Node
from rph._graph.program import Slopes, StageProgram
from rph._graph.stage import Stage
from rph._graph.written import Written, at_node
from rph._program.dual_rows import Names
from rph._program.family import Family
from rph._program.fingerprint import digests
from rph._program.layout import Layout
from rph._program.merging import as_one
from rph._tree.labels import Axis
from rph._types import Floats, StopCheck

_FEWEST = 5
"""Fewer models are compiled sooner one by one."""
_MOST_NODES, _MOST_NUMBERS = 512, 1 << 22
"""A batch is full with this many nodes, or with this many numbers."""

Batch = dict[int, Written]
"""By the node's place."""


class CvxpyCompiler:
    def __init__(self, nodes: Sequence[Node], stages: dict[int, StageProgram]) -> None:
        """It puts each node's program into `stages`, at the latest in `finish`."""
        self._nodes, self._stages = nodes, stages
        self._dependences: dict[Hashable, Dependence] = {}
        self._waiting: dict[Hashable, Batch] = defaultdict(dict)

    def add(self, place: int, stage: Stage, states: Names, axis: Axis) -> bool:
        """Whether it maximises."""
        with at_node(self._nodes[place]):
            written = Written(stage, states, axis, self._dependences)
        batch = self._waiting[written.key]
        batch[place] = written
        size = len(batch) * (1 + written.members.shape[1]) * max(written.members.shape)
        if written.snapshot is None or len(batch) >= _MOST_NODES or size >= _MOST_NUMBERS:
            self._compile(self._waiting.pop(written.key))
        return written.maximize

    def finish(self, stop: StopCheck) -> bool:
        """False if `stop()` comes first."""
        for batch in self._waiting.values():
            if stop():
                return False
            self._compile(batch)
        return True

    def _compile(self, batch: Batch) -> None:
        while batch:
            first, written = next(iter(batch.items()))
            with at_node(self._nodes[first]):
                # This reports any mistake, and leaves CVXPY's questions in the constants.
                _alone(model := written.under(written.members[0]), 0)
            found = dict(_together(batch, model))
            for place in found or [first]:
                with at_node(self._nodes[place]):
                    own = batch.pop(place)
                    self._stages[place] = _program(own, found.get(place) or _one_by_one(own))


def _alone(subproblem: Subproblem, member: int, merges: bool = False) -> Family:
    if isinstance(compiled := compile_scenario(subproblem, member, merges), str):
        raise ModelError(
            f"{compiled.rpartition(';')[0]}; a stage must be convex, so a variable may be "
            "multiplied by a parameter or a number, but not by another variable"
        )
    return compiled[0]


def _one_by_one(written: Written) -> Family:
    families = [_alone(written.under(row), member) for member, row in enumerate(written.rows())]
    if (family := as_one(families, 0)) is None:
        raise ModelError("the outcome changes the model's shape; let it change only numbers")
    return family


def _together(batch: Batch, model: Subproblem) -> Iterator[tuple[int, Family]]:
    """The first node and those that are convex for its reasons, or none if that fails. Whatever
    fails here is tried one by one, which reports any real mistake."""
    first = next(iter(batch.values()))
    with suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if first.snapshot is None or not first.is_convex_throughout:
            return
        prototype = Prototype(Snapshot(model), {})
        conditions = Conditions(prototype)
        taken = {
            place: own
            for place, own in batch.items()
            if own.snapshot and own.is_convex_throughout and conditions.admit(own.snapshot)
        }
        rows = [own.rows() for own in taken.values()]
        if sum(map(len, rows)) < _FEWEST:
            return
        last = [*taken.values()][-1]
        whole = compile_batch(prototype, conditions, _variation([*taken.values()], rows))
        # The last member is the last model as it was written.
        check = whole.scenarios[-1:]
        alone = _alone(last.under(last.members[0]), int(check[0]), merges=True)
        if digests(check, [whole.select(check)]) != digests(check, [alone]):
            return
        ends = np.cumsum([len(own) for own in rows])
        for place, values in zip(taken, np.split(whole.values, ends), strict=False):
            yield place, replace(whole, scenarios=np.arange(len(values)), values=values)


def _variation(models: list[Written], rows: list[Floats]) -> Variation:
    random = models[0].slots
    numbers = [own.snapshot.numbers for own in models if own.snapshot]
    varies = np.isin(np.arange(len(numbers[0])), random)
    for own in numbers:
        varies |= own != numbers[0]
    places, counts = np.flatnonzero(varies), [len(own) for own in rows]
    table = np.repeat([own[places] for own in (*numbers, numbers[-1])], [*counts, 1], axis=0)
    table[:-1, np.searchsorted(places, random)] = np.vstack(rows)
    first = numbers[0].copy()
    first[places] = table[0]
    return Variation(first, places, table)


def _program(written: Written, members: Family) -> StageProgram:
    base, values, slopes = members.numbers(0), members.values, None
    differs = values != values[0]
    positions, values = members.positions[is_random := differs.any(axis=0)], values[:, is_random]
    if written.steps is not None:
        source, target = np.nonzero(differs[1:, is_random])
        rises = (values[1 + source, target] - values[0, target]) / written.steps[source]
        slopes = Slopes(values[0], target, source, rises)
        with np.errstate(invalid="ignore"):
            values = slopes.at(written.outcomes)
    base[positions], values = values[0], np.ascontiguousarray(values)
    family = Family(members.structure, base, np.arange(len(values)), positions, values)
    checks.check_numbers(family, Layout(()))
    rows = signs = np.zeros(0, dtype=np.int64)
    if written.duals:
        rows, signs = rows_of(written.duals, family.structure.origins[written.dual_places])
    named = written.parameters, written.outcomes, written.limits, slopes, written.decisions
    return StageProgram(
        family, written.probabilities, *named, written.duals, rows, signs.astype(float)
    )
