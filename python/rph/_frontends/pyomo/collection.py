"""The compiled scenarios of a Pyomo problem, gathered one by one and then aligned."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rph._frontends.base import ArraySource
from rph._frontends.consistency import check_same_sense
from rph._frontends.pyomo.components import NameCache
from rph._frontends.pyomo.order import NameOrder
from rph._frontends.pyomo.scenario import Compiler
from rph._frontends.pyomo.sharing import Sharing
from rph._program.alignment import aligned, common_names
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family, is_own
from rph._program.layout import Layout
from rph._program.merging import MERGE_BATCH, merge


class Collection:
    """If any scenario needs its squares centred, all get that, so that their numbers mean the same.
    Until one does, both forms are kept, since a scenario's model cannot be asked for again."""

    def __init__(self, scenarios: int, is_tree: bool = True) -> None:
        """Without `is_tree` they are one stage's outcomes, which no model can reach across."""
        self.maximize, self._scenarios = False, scenarios
        self.names, self.order = NameCache(), NameOrder()
        self._sharing = Sharing(scenarios) if is_tree else None
        self.is_hashed = False
        """Whether a model has a set that Pyomo goes through in the order of hashes."""
        self._linear, self._centred = _Families(), _Families()
        self._expanded: _Families | None = _Families()
        self.count = 0
        """The scenarios come in order."""

    def add(
        self,
        model: Any,
        listed: Sequence[Any],
        first: int,
        rename: Callable[[Family], Family] = lambda family: family,
    ) -> Compiler:
        """The next scenario. So many of the listed variables as `first` belong to stage 0."""
        scenario = Compiler(model, listed, self.names, self.count in (0, self._scenarios - 1))
        form = scenario.form
        if self.count:
            check_same_sense(scenario.sign < 0, self.maximize)
        if self._expanded and scenario.needs_centring:
            self._expanded = None
        stores = [self._expanded, self._centred] if form.hessians else [self._linear]
        made = [
            (own, rename(scenario.family(self.count, own is self._centred, own.units)))
            for own in filter(None, stores)
        ]
        if self._sharing:
            self._sharing.add(made[0][1], model, form, listed, first)
        self.order.add(form.variables, scenario.column_names, scenario.order)
        self.order.add(form.sources[:-1], scenario.row_names, scenario.order)
        for own, family in made:
            own.add(family)
        self.maximize, self.count = scenario.sign < 0, self.count + 1
        self.is_hashed |= form.is_hashed
        return scenario

    def families(self) -> list[Family]:
        families = self._linear.merged() + (self._expanded or self._centred).merged()
        return sorted(families, key=lambda family: family.scenarios[0])


class _Families:
    def __init__(self) -> None:
        self.units: dict[str, float] = {}
        self._merged: list[Family] = []
        self._fresh: list[Family] = []

    def add(self, family: Family) -> None:
        if len(self._fresh) == MERGE_BATCH:
            self._merged, self._fresh = self._merged + merge(self._fresh), []
        self._fresh.append(family)

    def merged(self) -> list[Family]:
        return merge(self._merged + self._fresh)


def as_source(
    layout: Layout,
    families: list[Family],
    order: NameOrder,
    aliases: Names = (),
    aliased: Sequence[tuple[str, ...]] = (),
) -> ArraySource:
    """`aliases` are further names for arrays of rows, and `aliased` has each scenario's rows."""
    families = aligned(without_settled_integers(families))
    rows = common_names(filter(is_own, family.structure.row_names) for family in families)
    taken = dict(aliases)
    rows = order.within_components([name for name in rows if name not in taken])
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
    return ArraySource(layout, families, named_rows=duals)


def without_settled_integers(families: list[Family]) -> list[Family]:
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
