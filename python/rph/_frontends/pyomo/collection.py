"""The compiled scenarios of a Pyomo problem, gathered one by one and then aligned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rph._frontends.consistency import check_same_sense
from rph._frontends.pyomo.scenario import Memory, compile_scenario
from rph._program.alignment import aligned, common_names
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family, is_own
from rph._program.layout import Layout
from rph._program.merging import MERGE_BATCH, merge
from rph._program.source import ArraySource


class Collection:
    def __init__(self, scenarios: int) -> None:
        self._memory, self.maximize, self._scenarios = Memory(), False, scenarios
        self.names = self._memory.names
        self._merged: list[Family] = []
        self._fresh: list[Family] = []
        self.count = 0
        """The scenarios come in order."""

    def compile(self, model: Any, listed: Sequence[Any]) -> Family:
        """The next scenario, to be given to `add`."""
        is_checked = self.count in (0, self._scenarios - 1)
        family, maximize = compile_scenario(model, listed, self.count, self._memory, is_checked)
        if self.count:
            check_same_sense(maximize, self.maximize)
        self.maximize = maximize
        return family

    def add(self, family: Family) -> None:
        if len(self._fresh) == MERGE_BATCH:
            self._merged, self._fresh = self._merged + merge(self._fresh), []
        self._fresh, self.count = [*self._fresh, family], self.count + 1

    def families(self) -> list[Family]:
        return merge(self._merged + self._fresh)


def as_source(
    layout: Layout,
    families: list[Family],
    aliases: Names = (),
    aliased: Sequence[tuple[str, ...]] = (),
) -> ArraySource:
    """`aliases` are further names for arrays of rows, and `aliased` has each scenario's rows."""
    families = aligned(_without_settled_integers(families))
    rows = common_names(filter(is_own, family.structure.row_names) for family in families)
    taken = dict(aliases)
    rows = [name for name in rows if name not in taken]
    kinds = np.zeros(sum(len(family.scenarios) for family in families), dtype=np.int64)
    tables: list[list[int]] = []
    for family in families:
        places = {name: row for row, name in enumerate(family.structure.row_names)}
        seen: dict[tuple[str, ...], int] = {}
        for scenario in family.scenarios.tolist():
            if (own := aliased[scenario] if aliased else ()) not in seen:
                seen[own] = len(tables)
                tables.append([places.get(name, -1) for name in (*own, *rows)])
            kinds[scenario] = seen[own]
    table, names = np.array(tables, dtype=np.int64), (*aliases, *((name, ()) for name in rows))
    duals = DualRows(names, kinds, table, np.full(table.shape, layout.sign), 0 * table[0])
    return ArraySource(layout, families, dual_rows=duals)


def _without_settled_integers(families: list[Family]) -> list[Family]:
    """An integer variable that is fixed in every scenario leaves the problem continuous."""
    loose = set()
    for family in families:
        own, spans = np.flatnonzero(family.structure.integer), family.structure.spans
        lower, upper = (family.read(spans[side].start + own) for side in ("lower", "upper"))
        is_open = ((lower != upper) | (lower != lower.round())).any(axis=0)
        loose |= {family.structure.column_names[column] for column in own[is_open]}
    settled = []
    for family in families:
        shape = family.structure
        integer = shape.integer & np.array([name in loose for name in shape.column_names], bool)
        settled.append(family.with_structure(integer=integer))
    return settled
