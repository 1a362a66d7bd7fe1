"""Which scenario has each column and row of an extensive form, and at which place."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._frontends.linopy.matrices import Array, Matrices
from rph._frontends.linopy.scenarios import Scenarios
from rph._program.across import Across
from rph._program.coordinates import STRAYS, Grid, Scattered
from rph._program.layout import Shape
from rph._types import Ints

ALL = -1
"""The owner of what every scenario has."""

_MOST_EXCESSES = 100_000, 10
"""Every scenario gets a column for each row across them. A constraint may add the first number of
those in all, or the second for each of its coefficients."""


class Columns(NamedTuple):
    owners: Ints
    places: Ints
    """Both by the extensive form's column. The first stage comes first."""
    stages: tuple[tuple[tuple[str, Shape], ...], ...]
    width: int

    @classmethod
    def of(cls, matrices: Matrices, scenarios: Scenarios, later: Collection[str]) -> Columns:
        """The variables in `later` belong to the only scenario, though they lack its dimension."""
        owners, places, count = np.full(len(matrices.cost), ALL), np.full(len(matrices.cost), -1), 0
        stages: tuple[list[tuple[str, Shape]], ...] = [], []
        tables = [(array, scenarios.table(array)) for array in matrices.variables]
        for stage in 0, 1:
            for array, own in tables:
                if stage != (own is not None or array.name in later):
                    continue
                axes, table = own or (array.axes, array.places.reshape(1, -1))
                stages[stage].append((array.name, grid := Grid.of(axes, table >= 0)))
                scenario, entry = np.nonzero((table := table[:, grid.kept]) >= 0)
                owners[table[scenario, entry]] = scenario if stage else ALL
                places[table[scenario, entry]] = count + entry
                count += table.shape[1]
        return cls(owners, places, tuple(map(tuple, stages)), count)


class Rows:
    """A row belongs to the scenario of its variables. If those are all of the first stage, it
    belongs to the scenario that its coordinate names, or else to all. So does one across them."""

    def __init__(self, matrices: Matrices, scenarios: Scenarios, columns: Columns) -> None:
        self._matrices, self._scenarios = matrices, scenarios
        height, entries = len(matrices.row_lower), matrices.matrix.tocoo()
        owners = columns.owners[entries.col]
        self._least, self._most = np.full(height, len(scenarios.names)), np.full(height, ALL)
        np.minimum.at(self._least, entries.row[owners != ALL], owners[owners != ALL])
        np.maximum.at(self._most, entries.row, owners)

        self.owners, self.places = np.full(height, ALL), np.full(height, -1)
        """Both by the extensive form's row. One that limits nothing has the place -1."""
        self.count, self.names = 0, list[tuple[str, Shape]]()
        self.across, self.defining = list[Across](), np.zeros(0, dtype=np.int64)
        """The constraints across scenarios, and their rows in the extensive form."""
        self._elements: list[Ints] = []
        """For each constraint, a row of the extensive form that stands for each element."""
        self._strays: list[Ints] = []
        self._scattered: dict[str, tuple[Grid, Ints]] = {}
        for array in matrices.active_constraints:
            if not self._add_by_scenario(array):
                self._add_whole(array)
        self._place_strays()
        self.elements = self.places[_joined(self._elements)]
        """The place of each element of the `names`."""
        self.scattered = self._gathered()

    def _add_by_scenario(self, array: Array) -> bool:
        """If each row has only the variables of the scenario that its coordinate names."""
        if (found := self._scenarios.table(array)) is None:
            return False
        axes, table = found
        grid = Grid.of(axes, table >= 0)
        scenario, entry = np.nonzero((table := table[:, grid.kept]) >= 0)
        rows = table[scenario, entry]
        if not ((self._least[rows] >= scenario) & (self._most[rows] <= scenario)).all():
            return False
        self.owners[rows], self.places[rows] = scenario, self.count + entry
        self.count += table.shape[1]
        self.names.append((array.name, grid))
        self._elements.append(table.max(axis=0))
        return True

    def _add_whole(self, array: Array) -> None:
        """With all its axes. *Stray* rows are those of single scenarios, which are placed last."""
        flat = array.places.ravel()
        rows, grid = flat[flat >= 0], Grid.of(array.axes, flat[None] >= 0)
        is_across = (self._least[rows] < self._most[rows]).any()
        is_shared = is_across | (self._most[rows] == ALL)
        self._strays.append(strays := rows[~is_shared])
        self.owners[strays] = self._most[strays]
        self.places[rows[is_shared]] = self.count + np.arange(is_shared.sum())
        self.count += int(is_shared.sum())
        if len(strays) and len(self._scenarios.names) > 1:
            self._scattered[array.name] = grid, rows
        else:
            self.names.append((array.name, grid))
            self._elements.append(rows)
        if is_across:
            self.across.append(self._as_across(array.name, grid, rows))
            self.defining = np.r_[self.defining, rows]

    def _as_across(self, name: str, grid: Grid, rows: Ints) -> Across:
        own, count = self._matrices, len(self._scenarios.names)
        is_equation = own.row_lower[rows] == own.row_upper[rows]
        if is_equation.any() != is_equation.all():
            raise ModelError(
                f"{name!r} is over several scenarios, and has both equations and inequalities; "
                "make a constraint of each kind"
            )
        entries = np.diff(own.matrix.indptr)[rows].sum()
        if len(rows) * count > max(_MOST_EXCESSES[0], _MOST_EXCESSES[1] * entries):
            raise ModelError(
                f"{name!r} has {len(rows):,} rows that each tie a few of the {count:,} scenarios "
                "together, which is too many to split; make what the scenarios share a variable "
                f"without the dimension {self._scenarios.dimension!r}"
            )
        return Across(name, grid, "equation" if is_equation.all() else "mean")

    def _place_strays(self) -> None:
        """Each scenario's k-th gets the same place, so that constraints that a loop has added for
        one scenario after another line up."""
        rows = _joined(self._strays)
        rows = rows[np.argsort(self.owners[rows], kind="stable")]
        ranks = np.arange(len(rows)) - np.searchsorted(self.owners[rows], self.owners[rows])
        self.places[rows] = self.count + ranks
        self.count += int(ranks.max(initial=-1)) + 1

    def _gathered(self) -> dict[str, Scattered]:
        """Their places become the elements of one more name."""
        shared = np.unique(self.places[_joined([rows for _, rows in self._scattered.values()])])
        start, self.elements = len(self.elements), np.r_[self.elements, shared]
        self.names += [(STRAYS, shared.shape)] * bool(self._scattered)
        return {
            name: Scattered(
                grid, self.owners[rows], start + np.searchsorted(shared, self.places[rows])
            )
            for name, (grid, rows) in self._scattered.items()
        }


def _joined(parts: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])
