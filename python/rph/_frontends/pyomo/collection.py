"""The compiled scenarios of a Pyomo problem, gathered one by one and then aligned."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rph._errors import ModelError
from rph._frontends.base import ArraySource
from rph._frontends.consistency import check_same_sense
from rph._frontends.pyomo.across import ExcessRow, hidden_names
from rph._frontends.pyomo.components import NameCache
from rph._frontends.pyomo.order import NameOrder
from rph._frontends.pyomo.recording import Recording
from rph._frontends.pyomo.scenario import Compiler
from rph._frontends.pyomo.sharing import Sharing
from rph._program.across import Across
from rph._program.alignment import aligned, common_names
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family, is_own
from rph._program.indices import split_name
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
        self._is_tree, self.recording = is_tree, Recording()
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
        excesses: Sequence[ExcessRow] = (),
    ) -> Compiler:
        """The next scenario. So many of the listed variables as `first` belong to stage 0."""
        is_checked = self.count in (0, self._scenarios - 1)
        scenario = Compiler(model, listed, self.names, is_checked, excesses)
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
        self.order.add(form.constraints, scenario.row_names, scenario.order)
        if self._is_tree:
            self.recording.add(scenario)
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
    if layout.across:
        _check_names(layout.across, rows)
        families = [_with_excesses(family, layout.across) for family in families]
    priced = [own for own in layout.across if own.kind != "chance"]
    defining = [hidden_names(own.name, k)[1] for own in priced for k in range(own.size)]
    taken = dict(aliases := (*aliases, *prices_of(layout)))
    rows = order.within_components([name for name in rows if name not in taken])
    kinds = np.zeros(sum(len(family.scenarios) for family in families), dtype=np.int64)
    tables: list[list[int]] = []
    for family in families:
        places = {name: row for row, name in enumerate(family.structure.row_names)}
        seen: dict[tuple[str, ...], int] = {}
        for scenario in family.scenarios.tolist():
            if (own := aliased[scenario] if aliased else ()) not in seen:
                seen[own] = len(tables)
                tables.append([places.get(name, -1) for name in (*own, *defining, *rows)])
            kinds[scenario] = seen[own]
    table, names = np.array(tables, dtype=np.int64), (*aliases, *((name, ()) for name in rows))
    duals = DualRows(names, kinds, table, np.full(table.shape, layout.sign), 0 * table[0])
    return ArraySource(layout, families, named_rows=duals)


def prices_of(layout: Layout) -> Names:
    """The constraints across scenarios that have duals."""
    return tuple((own.name, own.shape) for own in layout.across if own.kind != "chance")


def _check_names(constraints: Sequence[Across], rows: list[str]) -> None:
    """`Result.dual` must know which is meant."""
    scalars, components = set(rows), {split_name(name)[0] for name in rows}
    for own in constraints:
        if own.name in scalars or (own.kind != "chance" and own.name in components):
            raise ModelError(
                f"{own.name!r} in across is also the name of a constraint that holds in each "
                "scenario; rename one, or give across that Constraint itself if it is to hold only "
                "across them"
            )


def _with_excesses(family: Family, constraints: Sequence[Across]) -> Family:
    places = {name: column for column, name in enumerate(family.structure.column_names)}
    own = [places[hidden_names(c.name, k)[0]] for c in constraints for k in range(c.size)]
    return family.with_structure(excess=np.array(own, dtype=np.int64))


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
