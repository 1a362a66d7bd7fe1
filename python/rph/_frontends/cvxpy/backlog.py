"""Scenarios that are built, and wait to be compiled together with others like them."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rph._frontends.cvxpy.batch import compile_batch, without_spare_zeros
from rph._frontends.cvxpy.checks import check_numbers
from rph._frontends.cvxpy.conditions import Conditions, merged_atoms, similar_atoms
from rph._frontends.cvxpy.conic import Columns
from rph._frontends.cvxpy.scenario import compile_scenario
from rph._frontends.cvxpy.snapshot import Prototype, Snapshot
from rph._frontends.cvxpy.variation import Differences, Variation
from rph._frontends.subproblem import Subproblem
from rph._program.family import Family
from rph._program.fingerprint import digests
from rph._program.layout import Layout

_FEWEST = 4
"""Fewer scenarios are compiled sooner one by one."""

_MOST_SCENARIOS, _MOST_NUMBERS = 1024, 1 << 22
"""A batch is full with this many scenarios, or with this many numbers that vary."""

_MOST_BATCHES = 64
"""Each holds two CVXPY models."""


class Candidate(NamedTuple):
    """A model that may join a batch with the same key."""

    subproblem: Subproblem
    snapshot: Snapshot
    merged: dict[int, int]
    key: tuple[int, Hashable, Hashable]
    """It begins with the hash of the signature."""


class Backlog:
    """The first model of a kind is compiled alone, and opens a batch that later ones join."""

    def __init__(self) -> None:
        self._batches: list[_Batch] = []
        self._similar: dict[int, list[int]] = {}
        self._seen: Counter[int] = Counter()
        """Both by hash, so that a model that is like no other leaves little behind."""
        self.returned: dict[int, Callable[[], Subproblem]] = {}
        """The scenarios that must be compiled alone after all, each with a copy of its model."""

    def __contains__(self, scenario: int) -> bool:
        """Whether its model is here, so that it must not be built again."""
        return scenario in self.returned or any(scenario in b.scenarios for b in self._batches)

    @property
    def is_waiting(self) -> bool:
        return any(batch.scenarios for batch in self._batches)

    @property
    def has_full(self) -> bool:
        return any(batch.is_full for batch in self._batches)

    def candidate(self, subproblem: Subproblem) -> Candidate | None:
        """None if the model must be compiled alone, which also reports any mistake in it."""
        with suppress(Exception):
            snapshot = Snapshot(subproblem)
            if np.isnan(snapshot.numbers).any():
                return None
            if (digest := hash(snapshot.signature)) not in self._similar:
                self._similar[digest] = similar_atoms(snapshot.nodes)
            merged = merged_atoms(snapshot.nodes, self._similar[digest])
            key = digest, tuple(merged.items()), snapshot.signature
            return Candidate(subproblem, snapshot, merged, key)
        return None

    def join(self, scenario: int, candidate: Candidate) -> dict[int, Columns] | None:
        """The columns of its variables, or None if no batch takes the model."""
        batch = self._batch_for(candidate)
        if batch is None or batch.has_failed:
            return None
        return batch.add(scenario, candidate)

    def open(self, candidate: Candidate, family: Family, columns: dict[int, Columns]) -> None:
        """Opens a batch for a model that was compiled alone, if more like it are to be expected."""
        digest = hash(candidate.key)
        self._seen[digest] += 1
        is_expected = len(self._seen) == 1 or self._seen[digest] >= _FEWEST - 1
        if is_expected and len(self._batches) < _MOST_BATCHES and not self._batch_for(candidate):
            with suppress(Exception):
                self._batches.append(_Batch(candidate, family, columns))

    def compile_fullest(self, layout: Layout) -> list[Family]:
        """One batch's families, or none if its scenarios are `returned`."""
        batch = max(self._batches, key=lambda batch: (batch.is_full, len(batch.scenarios)))
        scenarios, variation = sorted(batch.scenarios), batch.differences.variation()
        families = batch.compiled(scenarios, variation, layout)
        batch.empty()
        if not families:
            for member, scenario in enumerate(scenarios, start=1):
                self.returned[scenario] = partial(_model, batch.prototype, variation, member)
        return families

    def _batch_for(self, candidate: Candidate) -> _Batch | None:
        alike = (batch for batch in self._batches if batch.key == candidate.key)
        with suppress(Exception):
            return next((b for b in alike if b.conditions.admit(candidate.snapshot)), None)
        return None


class _Batch:
    """Member 0 is the model that opened it, and the others are `scenarios`."""

    def __init__(self, first: Candidate, family: Family, columns: dict[int, Columns]) -> None:
        self.key, self.prototype = first.key, Prototype(first.snapshot, first.merged)
        self.conditions = Conditions(self.prototype)
        self._first_digest = _digest(family, 0)
        self._columns = [columns.get(key) for key in first.snapshot.variable_ids]
        self.has_failed = False
        self.empty()

    @property
    def scenarios(self) -> Collection[int]:
        return self.differences.changes

    def empty(self) -> None:
        self.is_full = False
        self._latest: tuple[int, Subproblem] | None = None
        self.differences = Differences(self.prototype.numbers)

    def add(self, scenario: int, candidate: Candidate) -> dict[int, Columns]:
        self.differences.add(scenario, candidate.snapshot.numbers)
        self._latest, count = (scenario, candidate.subproblem), len(self.scenarios)
        is_large = count >= _FEWEST and self.differences.size >= _MOST_NUMBERS
        self.is_full = is_large or count >= _MOST_SCENARIOS
        pairs = zip(candidate.snapshot.variable_ids, self._columns, strict=True)
        return {key: columns for key, columns in pairs if columns is not None}

    def compiled(self, scenarios: list[int], variation: Variation, layout: Layout) -> list[Family]:
        """No families, unless the first and latest models get the arrays that they get alone."""
        if len(scenarios) < _FEWEST or self._latest is None:
            return []
        # Whatever fails here is tried scenario by scenario, which reports any real mistake.
        with suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            whole = compile_batch(self.prototype, self.conditions, variation)
            check_numbers(whole, layout)
            latest, subproblem = self._latest
            alone = compile_scenario(subproblem, latest)
            found = _digest(whole, 0), _digest(whole, 1 + scenarios.index(latest))
            if not isinstance(alone, str) and found == (self._first_digest, _digest(alone[0], 0)):
                base, members = whole.numbers(1), np.array(scenarios)
                family = replace(whole, base=base, scenarios=members, values=whole.values[1:])
                return without_spare_zeros(family)
        self.has_failed = True
        return []


def _model(prototype: Prototype, variation: Variation, member: int) -> Subproblem:
    return prototype.copy(variation.numbers(member))[0]


def _digest(family: Family, member: int) -> int:
    """Of all the member's numbers, to the last bit."""
    scenario = family.scenarios[[member]]
    return int(digests(scenario, [family.select(scenario)])[0])
