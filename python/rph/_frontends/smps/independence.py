"""The randomness of SMPS files stage by stage, where the stages are independent."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._frontends.smps.core import Core
from rph._frontends.smps.entries import Entry
from rph._frontends.smps.factors import Continuous, Discrete, Factor
from rph._frontends.smps.limits import MAX_NUMBERS, MAX_SCENARIOS
from rph._frontends.smps.periods import Periods
from rph._frontends.smps.text import shown
from rph._program.stages import revealed
from rph._types import Floats, Ints


class Stagewise(NamedTuple):
    factors: list[list[Discrete]]
    """By stage: the independent distributions that it reveals whole."""
    of_row: Ints
    """The first stage in which all of a row's columns and numbers are known."""


def by_stage(core: Core, periods: Periods, factors: list[Factor]) -> Stagewise:
    """Raises with the cause if the problem has no such form."""
    stages: list[list[Discrete]] = [[] for _ in periods.stages]
    for factor in factors:
        if isinstance(factor, Continuous):
            raise ModelError(
                f"the {factor.law} distribution on line {factor.line.number} is continuous"
            )
        for stage, part in _parts(factor, list(periods.stages)):
            stages[stage].append(part)
    known = {e: stage for stage, own in enumerate(stages) for part in own for e in part.entries}
    of_row = np.zeros(len(core.senses), dtype=np.int64)
    pairs = [*core.matrix, *((e.row, e.column) for f in factors for e in f.entries)]
    rows, columns = np.array([own for own in pairs if min(own) >= 0], np.int64).reshape(-1, 2).T
    np.maximum.at(of_row, rows, periods.of_column[columns])
    for entry, stage in known.items():
        if entry.row >= 0:
            of_row[entry.row] = max(of_row[entry.row], stage)
    names = list(periods.stages)
    carried = _plain_sides(core, factors)
    for entry, stage in known.items():
        if (used := _first_use(entry, core, periods, of_row)) > stage and entry not in carried:
            name = entry_name(entry, list(core.rows), list(core.columns), core.objective)
            raise ModelError(
                f"{name} becomes known in period {shown(names[stage])}, before its use in period "
                f"{shown(names[used])}, and only a finite right-hand side without a range can wait"
            )
    numbers = 0
    for name, parts in zip(names, stages, strict=True):
        count = math.prod(len(part.probabilities) for part in parts)
        numbers += count * sum(len(part.entries) for part in parts)
        if count > MAX_SCENARIOS or numbers > MAX_NUMBERS:
            raise ModelError(
                f"with period {shown(name)} the joint outcomes pass the limit of "
                f"{MAX_SCENARIOS:,} a period, or of {MAX_NUMBERS:,} numbers in all"
            )
    return Stagewise(stages, of_row)


def entry_name(entry: Entry, rows: list[str], columns: list[str], objective: int) -> str:
    """Such as `rhs[DEMAND]`, `cost[BUY]` and `matrix[DEMAND,BUY]`."""
    if entry.row == objective and entry.column >= 0:
        return f"cost[{columns[entry.column]}]"
    names = [own[k] for own, k in ((rows, entry.row), (columns, entry.column)) if k >= 0]
    return f"{entry.kind}[{','.join(names)}]"


def _plain_sides(core: Core, factors: list[Factor]) -> set[Entry]:
    """The right-hand sides that can be passed on as states."""
    ranged = {*core.ranges, *(e.row for own in factors for e in own.entries if e.kind == "range")}
    return {
        entry
        for own in factors
        if isinstance(own, Discrete)
        for entry, values in zip(own.entries, own.values.T, strict=True)
        if entry.kind == "rhs" and entry.row not in ranged and np.isfinite(values).all()
    }


def _first_use(entry: Entry, core: Core, periods: Periods, of_row: Ints) -> int:
    if entry.row not in (-1, core.objective):
        return int(of_row[entry.row]) if core.senses[entry.row] != "N" else 0
    return int(periods.of_column[entry.column]) if entry.column >= 0 else 0


def _parts(factor: Discrete, names: list[str]) -> Iterator[tuple[int, Discrete]]:
    """Of the entries that vary. Scenarios are split if they are a product of their stages."""
    varies = (factor.values != factor.values[0]).any(axis=0)
    if len(stages := list(factor.labels)) == 1 and varies.any():
        yield stages[0], _part(factor, varies, factor.values[:, varies], factor.probabilities)
    if len(stages) == 1 or not varies.any():
        return
    nodes = np.stack([np.zeros(len(factor.values), np.int64), *factor.labels.values()], axis=1)
    known = revealed(factor.values, nodes)
    if (varies & (known > len(stages))).any():
        raise ModelError("some scenarios differ although they never branch")
    for step, stage in enumerate(stages, 1):
        if not (chosen := varies & (known == step)).any():
            continue
        values, outcomes = np.unique(factor.values[:, chosen], axis=0, return_inverse=True)
        parents, chances = nodes[:, step - 1], np.bincount(outcomes.ravel(), factor.probabilities)
        if not _is_product(parents, outcomes.ravel(), factor.probabilities):
            raise ModelError(
                f"the outcomes of period {shown(names[stage])}, or their probabilities, depend on "
                "the earlier periods"
            )
        yield stage, _part(factor, chosen, values, chances.astype(float))


def _part(factor: Discrete, chosen: np.ndarray, values: Floats, chances: Floats) -> Discrete:
    entries = [factor.entries[k] for k in np.flatnonzero(chosen)]
    return Discrete(entries, values, chances, {}, factor.periods[chosen])


def _is_product(parents: Ints, outcomes: Ints, probabilities: Floats) -> bool:
    """Whether every parent has every outcome, and in the same proportions."""
    left, right = np.bincount(parents, probabilities), np.bincount(outcomes, probabilities)
    pairs, places = np.unique(parents * len(right) + outcomes, return_inverse=True)
    if len(pairs) < len(left) * len(right):
        return False
    joint = np.bincount(places, probabilities)
    return bool(np.allclose(joint, np.outer(left, right).ravel(), rtol=1e-6, atol=0))
