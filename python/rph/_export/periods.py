"""A problem in the form that every SMPS reader takes: one program in periods, in which only costs,
matrix entries and right-hand sides are random, and none of them in a period before it is known."""

import math

import numpy as np

from rph._program.family import Family
from rph._program.flat import symmetric, whole_bounds
from rph._program.quadratic import square_root
from rph._program.staged import Numbers, StagedProgram
from rph._program.stages import revealed
from rph._types import Bools, Floats, Ints


class PeriodProgram:
    """Its attributes are those of a `StagedProgram`, with names and a fixed Hessian."""

    def __init__(self, family: Family, widths: Ints, nodes: Ints) -> None:
        self._nodes = nodes
        shape, staged = family.structure, StagedProgram.of(family, widths, nodes)
        self.values, self._revealed = staged.values, staged.revealed
        self.rows, self.columns, self.entries = staged.rows, staged.columns, staged.entries
        self.cost, self.constant = staged.cost, staged.constant
        self.row_lower, self.row_upper = staged.row_lower, staged.row_upper
        self.column_names, self.row_names = list(shape.column_names), list(shape.row_names)
        self.column_stages, self.integer = staged.column_stages, shape.integer
        self._bounds_as_rows(staged.lower, staged.upper)
        self.hessian = self._fixed_hessian(family)
        self._constant_as_column()
        self._late_costs_on_copies()
        self._split_rows()
        self.row_stages = np.maximum(self._stages(self.row_lower), self._stages(self.row_upper))
        np.maximum.at(self.row_stages, self.rows, self._stages(self.entries))
        np.maximum.at(self.row_stages, self.rows, self.column_stages[self.columns])
        # Scenarios that the tree never tells apart need a period more.
        self.periods = nodes.shape[1] + (len(np.unique(nodes[:, -1])) < len(nodes))
        self._fill_periods()

    def _bounds_as_rows(self, lower: Numbers, upper: Numbers) -> None:
        """A column keeps the widest of its random bounds."""
        least = np.append(self.values.min(axis=0), 1.0)[lower.slots] * lower.factors
        most = np.append(self.values.max(axis=0), 1.0)[upper.slots] * upper.factors
        self.lower, self.upper = whole_bounds(least, most, self.integer)
        own = np.flatnonzero((lower.slots >= 0) | (upper.slots >= 0))
        sides = [
            Numbers(np.where(side.slots >= 0, side.factors, none), side.slots).at(own)
            for side, none in ((lower, -math.inf), (upper, math.inf))
        ]
        rows = self._add_rows([f"{self.column_names[k]}.bound" for k in own], *sides)
        self._add_entries(rows, own, _filled(own, 1.0))

    def _fixed_hessian(self, family: Family) -> tuple[Floats, Ints, Ints]:
        """One triangle. A random x'Qx becomes y'y, with y = Fx for a random F."""
        shape = family.structure
        i, j = shape.hessian.coordinates()
        if len(table := family.read(np.r_[shape.spans["hessian"]])) == 1:
            return table[0], i, j
        kinds, kind = np.unique(table, axis=0, return_inverse=True)
        roots = [square_root(symmetric(own, i, j, shape.columns)) for own in kinds]
        keys = [row * shape.columns + column for row, column, _ in roots]
        places = np.unique(np.concatenate(keys))
        factors = np.zeros((len(kinds), len(places)))
        for own, key, (_, _, values) in zip(factors, keys, roots, strict=True):
            own[np.searchsorted(places, key)] = values
        (row, column), entries = np.divmod(places, shape.columns), self._keep(factors[kind.ravel()])
        stages = np.zeros(row.max(initial=-1) + 1, dtype=np.int64)
        np.maximum.at(stages, row, np.maximum(self._stages(entries), self.column_stages[column]))
        new = self._define([f"square{k}" for k in range(len(stages))], stages, row, column, entries)
        return np.ones(len(new)), new, new

    def _constant_as_column(self) -> None:
        if self.constant.slots[0] >= 0:
            self._add_columns(["constant"], self._stages(self.constant), 1.0, 1.0, self.constant)
            self.constant = Numbers.fixed([0.0])

    def _late_costs_on_copies(self) -> None:
        """A cost that is revealed after its column's period is paid on a later copy of that."""
        is_late = self._stages(self.cost) > self.column_stages
        own, costs = np.flatnonzero(is_late), self.cost.at(is_late)
        self.cost = Numbers(self.cost.factors * ~is_late, np.where(is_late, -1, self.cost.slots))
        names, rows = [f"{self.column_names[k]}.priced" for k in own], np.arange(len(own))
        self._define(names, self._stages(costs), rows, own, _filled(own, 1.0), costs)

    def _split_rows(self) -> None:
        """Afterwards a row with a random bound is an equation, or has one side. Where a scenario
        lacks that side, the row is all zeros. Free rows are dropped."""
        lower, upper = self.row_lower, self.row_upper
        is_random = (lower.slots >= 0) | (upper.slots >= 0)
        is_split = is_random | (lower.factors > upper.factors)
        lows, highs = self._table(lower.at(is_split)), self._table(upper.at(is_split))
        is_equation = ((lows == highs) & np.isfinite(lows)).all(axis=0)
        split = np.flatnonzero(is_split)[~is_equation]
        is_kept = np.isfinite(lower.factors) | np.isfinite(upper.factors)
        is_kept[split] = False
        sides = lows[:, ~is_equation], highs[:, ~is_equation]
        has_both = np.asarray(np.isfinite(sides).any(axis=1).all(axis=0))
        for table, word, none in zip(sides, ("lower", "upper"), (math.inf, -math.inf), strict=True):
            binds = np.isfinite(table)
            used = binds.any(axis=0)
            pairs = zip(split[used].tolist(), has_both[used].tolist(), strict=True)
            names = [self.row_names[row] + f".{word}" * both for row, both in pairs]
            bounds = self._keep(np.where(binds, table, 0.0)[:, used]), _filled(split[used], none)
            rows = self._add_rows(names, *bounds[:: 1 if word == "lower" else -1])
            self._copy_entries(split[used], rows, binds[:, used])
        self._keep_rows(np.r_[is_kept, np.ones(len(self.row_names) - len(is_kept), dtype=bool)])

    def _copy_entries(self, sources: Ints, targets: Ints, binds: Bools) -> None:
        """From row to row. They are zero in the scenarios for which `binds` is false."""
        own = np.flatnonzero(np.isin(self.rows, sources))
        place = np.searchsorted(sources, self.rows[own])
        always, entries = np.asarray(binds.all(axis=0))[place], self.entries.at(own)
        masked = self._keep(self._table(entries.at(~always)) * binds[:, place[~always]])
        for chosen, numbers in (always, entries.at(always)), (~always, masked):
            self._add_entries(targets[place[chosen]], self.columns[own[chosen]], numbers)

    def _keep_rows(self, is_kept: Bools) -> None:
        inside = is_kept[self.rows]
        self.rows = (np.cumsum(is_kept) - 1)[self.rows[inside]]
        self.columns, self.entries = self.columns[inside], self.entries.at(inside)
        self.row_lower, self.row_upper = self.row_lower.at(is_kept), self.row_upper.at(is_kept)
        self.row_names = [self.row_names[row] for row in np.flatnonzero(is_kept)]

    def _fill_periods(self) -> None:
        """The time file names each period by a column and a row."""
        empty = np.setdiff1d(np.arange(self.periods), self.column_stages)
        self._add_columns([f"unused{t}" for t in empty], empty, 0.0, 0.0, _filled(empty, 0.0))
        empty = np.setdiff1d(np.arange(self.periods), self.row_stages)
        self._add_rows([f"unused{t}" for t in empty], _filled(empty, 0.0), _filled(empty, math.inf))
        self.row_stages = np.r_[self.row_stages, empty]

    def _define(
        self,
        names: list[str],
        stages: Ints,
        rows: Ints,
        columns: Ints,
        entries: Numbers,
        costs: Numbers | None = None,
    ) -> Ints:
        """New free columns, which equal these entries times the old ones."""
        zeros = _filled(stages, 0.0)
        new = self._add_columns(names, stages, -math.inf, math.inf, costs or zeros)
        ties = self._add_rows(names, zeros, zeros)
        self._add_entries(ties[rows], columns, entries)
        self._add_entries(ties, new, _filled(new, -1.0))
        return new

    def _add_columns(
        self, names: list[str], stages: Ints, lower: float, upper: float, costs: Numbers
    ) -> Ints:
        new = len(self.column_names) + np.arange(len(names))
        self.column_names += names
        self.column_stages = np.r_[self.column_stages, stages]
        self.lower = np.r_[self.lower, np.full(len(new), lower)]
        self.upper = np.r_[self.upper, np.full(len(new), upper)]
        self.cost = Numbers.joined(self.cost, costs)
        self.integer = np.pad(self.integer, (0, len(new)))
        return new

    def _add_rows(self, names: list[str], lower: Numbers, upper: Numbers) -> Ints:
        new = len(self.row_names) + np.arange(len(names))
        self.row_names += names
        self.row_lower = Numbers.joined(self.row_lower, lower)
        self.row_upper = Numbers.joined(self.row_upper, upper)
        return new

    def _add_entries(self, rows: Ints, columns: Ints, entries: Numbers) -> None:
        self.rows, self.columns = np.r_[self.rows, rows], np.r_[self.columns, columns]
        self.entries = Numbers.joined(self.entries, entries)

    def _keep(self, table: Floats) -> Numbers:
        """Scenarios by numbers, of which those that vary get slots."""
        varies = (table != table[0]).any(axis=0)
        slots = np.where(varies, self.values.shape[1] + np.cumsum(varies) - 1, -1)
        self.values = np.hstack([self.values, table[:, varies]])
        self._revealed = np.r_[self._revealed, revealed(table[:, varies], self._nodes)]
        return Numbers(np.where(varies, 1.0, table[0]), slots)

    def _table(self, numbers: Numbers) -> Floats:
        table, varies = np.tile(numbers.factors, (len(self.values), 1)), numbers.slots >= 0
        table[:, varies] *= self.values[:, numbers.slots[varies]]
        return table

    def _stages(self, numbers: Numbers) -> Ints:
        """By which they are known."""
        return np.asarray(np.append(self._revealed, 0)[numbers.slots])


def _filled(like: Ints, value: float) -> Numbers:
    return Numbers.fixed(np.full(len(like), value))
