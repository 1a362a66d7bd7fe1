"""When a model's data become known, and which stages its rows and columns touch."""

from functools import cached_property

import numpy as np

from rph._program.family import Family
from rph._program.layout import Layout
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Ints
from rph._warnings.variables import Variables

_BLOCK = 1 << 22
"""How many numbers are compared at a time."""


class Timing:
    """Of the family of scenario 0. A number's stage is the first whose nodes all agree on it."""

    def __init__(
        self, tree: ScenarioTree, layout: Layout, family: Family, variables: Variables
    ) -> None:
        self.tree, self.layout, self.family, self.variables = tree, layout, family, variables
        self.structure, self.last = family.structure, tree.num_stages - 1
        self.is_whole = len(family.scenarios) == len(tree)
        self.listed_stage = np.full(self.structure.columns, -1)
        """For each column, -1 if it is not listed."""
        self.listed_stage[self.structure.listed] = np.repeat(range(self.last + 1), layout.widths)

        span, (row, column) = self.structure.spans["matrix"], self.structure.matrix.coordinates()
        numbers = family.numbers(0)
        present = numbers != 0
        present[family.positions] = True
        # A scalar that is listed again has a second column, and a row that ties the two.
        is_copy = self.listed_stage >= 0
        for columns in variables.columns:
            is_copy[columns[columns >= 0]] = False
        keep = present[span] & ~np.isin(row, row[is_copy[column]])
        self.row, self.column, self.value = row[keep], column[keep], numbers[span][keep]
        """The matrix's entries in scenario 0, without those ties."""
        lower, upper = (numbers[self.structure.spans[side]] for side in ("row_lower", "row_upper"))
        self.is_equality: Bools = lower == upper

    @cached_property
    def order(self) -> Ints:
        """The family's members, with those of each node side by side."""
        return np.lexsort(self.tree._nodes[self.family.scenarios].T[::-1])

    @cached_property
    def data_stage(self) -> Ints:
        """For each of the family's positions."""
        family, order = self.family, self.order
        nodes = self.tree._nodes[family.scenarios[order]]
        parted = np.minimum((nodes[1:] == nodes[:-1]).sum(axis=1), self.last)
        stage = np.zeros(len(family.positions), dtype=np.int64)
        for now in range(self.last, 0, -1):
            pairs, step = np.flatnonzero(parted == now), _BLOCK // (len(stage) + 1) + 1
            # Most numbers show their stage in the first few pairs, and are then left out.
            for some in np.split(pairs, range(min(8, step), len(pairs), step)):
                unknown = np.flatnonzero(stage == 0)
                first, second = (family.values[np.ix_(order[some + i], unknown)] for i in (0, 1))
                stage[unknown[~np.isclose(first, second, rtol=1e-9, atol=0).all(axis=0)]] = now
        return stage

    @cached_property
    def data_places(self) -> tuple[Ints, Ints]:
        """For each of the family's positions, its row or else its column; the other is -1."""
        structure, spans = self.structure, self.structure.spans
        row, column = np.full((2, len(self.family.base)), -1)
        row[spans["matrix"]] = structure.matrix.indices
        row[spans["row_lower"]] = row[spans["row_upper"]] = range(structure.rows)
        column[spans["hessian"]] = structure.hessian.coordinates()[1]
        for part in ("cost", "lower", "upper"):
            column[spans[part]] = range(structure.columns)
        return row[self.family.positions], column[self.family.positions]

    @cached_property
    def row_data(self) -> Ints:
        """The latest stage of each row's numbers."""
        return latest(self.data_places[0], self.data_stage, self.structure.rows)

    @cached_property
    def column_data(self) -> Ints:
        """The latest stage of each column's cost and bounds."""
        return latest(self.data_places[1], self.data_stage, self.structure.columns)

    @cached_property
    def row_listed(self) -> Ints:
        """The latest stage of each row's listed columns, or 0."""
        return latest(self.row, self.listed_stage[self.column], self.structure.rows)

    @cached_property
    def row_own(self) -> Ints:
        """The latest stage of each row's numbers and listed columns."""
        return np.maximum(self.row_data, self.row_listed)

    @cached_property
    def stage_range(self) -> tuple[Ints, Ints]:
        """For each column, the least and the greatest `row_own` of its rows that are no bounds."""
        keep = (np.bincount(self.row)[self.row] > 1) | (self.row_data[self.row] > 0)
        column, stages = self.column[keep], self.row_own[self.row[keep]]
        width = self.structure.columns
        return self.last - latest(column, self.last - stages, width), latest(column, stages, width)

    @cached_property
    def first_data(self) -> Ints:
        """The earliest stage of the varying numbers that each column meets, or 0."""
        return self.earliest(self.row_data)

    @cached_property
    def row_stage(self) -> Ints:
        """The stage that each row seems to belong to, by its numbers and its columns."""
        by_columns = latest(self.row, self.first_data[self.column], self.structure.rows)
        return np.maximum(self.row_own, by_columns)

    def earliest(self, row_stages: Ints) -> Ints:
        """For each column, the least positive stage among its rows and its own numbers, or 0."""
        stages = np.r_[row_stages[self.row], self.column_data]
        owners = np.r_[self.column, np.arange(self.structure.columns)][stages > 0]
        beyond = self.last + 1
        return (
            beyond - latest(owners, beyond - stages[stages > 0], len(self.column_data))
        ) % beyond


def latest(owners: Ints, stages: Ints, count: int) -> Ints:
    """Each owner's greatest stage, and at least 0. An owner of -1 is nobody."""
    result = np.zeros(count + 1, dtype=np.int64)
    np.maximum.at(result, owners, stages)
    return result[:-1]
