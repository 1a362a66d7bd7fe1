"""Many scenarios as one program, with one variable for each tree node."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rph._program.family import Cone, Family
from rph._program.flat import FlatProgram, sparse, symmetric
from rph._program.layout import Layout
from rph._types import Bools, Floats, Ints

_EVEN, _LEAST_IMPORTANCE = 0.5, 1e-6
"""Scenarios count as equally likely if none has less than the first share of the mean probability.
Otherwise each counts as if it had at least the second."""


@dataclass(frozen=True, eq=False)
class ExtensiveForm:
    """Its tables have a row for each of the families' scenarios, in increasing order."""

    program: FlatProgram
    families: list[Family]
    columns: list[Ints]
    """For each family, members by columns: the place in the program."""
    listed: Ints
    """Scenarios by listed scalars: the place in the program."""
    scenarios: Ints
    _kept: Ints
    """For each row of the scenarios, the program's row that stands for it."""

    def rows(self) -> list[Ints]:
        """For each family, members by rows: the place in the program."""
        return [self._kept[places] for places in row_places(self.families)[0]]

    def scenario_duals(self, duals: Floats, weights: Floats) -> list[tuple[Ints, Floats]]:
        """For each family, its scenarios, and members by rows: their parts of the program's duals.
        Scenarios share a row's dual by their weights, or evenly if those are 0."""
        rows, mass, count = self.rows(), np.zeros(len(duals)), np.bincount(self._kept)
        own = [weights[family.scenarios, None] for family in self.families]
        for places, weight in zip(rows, own, strict=True):
            np.add.at(mass, places, weight)
        parts = (
            duals[places]
            * np.divide(weight, mass[places], 1 / count[places], where=mass[places] > 0)
            for places, weight in zip(rows, own, strict=True)
        )
        return list(zip((family.scenarios for family in self.families), parts, strict=True))

    def with_coupling(self, layout: Layout, weights: Floats) -> ExtensiveForm:
        """With the layout's coupling rows first, for a form of all the scenarios. Each is a sum in
        which the likeliest scenario has the weight 1."""
        from scipy.sparse import vstack

        if not (count := len(layout.coupling)):
            return self
        old, columns = self.program, self.listed[:, layout.coupled]
        lower, upper = np.transpose(layout.coupling) / weights.max()
        entries, rows = np.repeat(weights / weights.max(), count), np.arange(columns.size) % count
        block = sparse(entries, rows, columns.ravel(), count, len(old.cost))
        assert old.is_bound is not None
        program = replace(
            old,
            matrix=vstack([block, old.matrix], "csr"),
            row_lower=np.r_[lower, old.row_lower],
            row_upper=np.r_[upper, old.row_upper],
            is_bound=np.r_[np.zeros(count, dtype=bool), old.is_bound],
            coupling=count,
        )
        return replace(self, program=program, _kept=self._kept + count)

    def with_cuts(self, layout: Layout) -> ExtensiveForm:
        """With the layout's cuts after the coupling rows."""
        program = self.program
        for place, own in layout.cuts:
            switches = self.listed[:, layout.coupled[place]]
            program = own.added_to(program, own.columns(self.listed[0], switches))
        added = program.coupling - self.program.coupling
        return replace(self, program=program, _kept=self._kept + added)

    def points(self, x: Floats, scenarios: list[int]) -> dict[int, Floats]:
        """These scenarios' own columns at the program's point `x`."""
        return {
            int(family.scenarios[member]): x[columns[member]]
            for family, columns in zip(self.families, self.columns, strict=True)
            for member in np.flatnonzero(np.isin(family.scenarios, scenarios))
        }

    def costs(self, x: Floats) -> Floats:
        """Each scenario's own objective at the program's point `x`."""
        costs = np.empty(len(self.scenarios))
        for family, columns in zip(self.families, self.columns, strict=True):
            places = np.searchsorted(self.scenarios, family.scenarios)
            costs[places] = scenario_costs(family, x[columns], slice(None))
        return costs


def scenario_costs(family: Family, x: Floats, members: Ints | slice) -> Floats:
    """The objectives of these members, each at its row of `x`."""
    row, column = family.structure.hessian.coordinates()
    squares = family.part("hessian", members) * x[:, row] * x[:, column]
    costs: Floats = (
        (family.part("cost", members) * x).sum(axis=1)
        + squares @ np.where(row == column, 0.5, 1.0)
        + family.part("constant", members)[:, 0]
    )
    return costs


def assemble(
    families: list[Family], widths: Ints, weights: Floats, nodes: Ints | None
) -> ExtensiveForm:
    """`weights` and `nodes` have a row for each scenario. With `nodes=None` nothing is shared."""
    scenarios = np.sort(np.concatenate([family.scenarios for family in families]))
    listed, stages = listed_columns(scenarios, widths, nodes)
    columns, width = [], len(stages)
    for family in families:
        structure, members = family.structure, len(family.scenarios)
        private = np.setdiff1d(np.arange(structure.columns), structure.listed)
        table = np.empty((members, structure.columns), dtype=np.int64)
        # A group lists its shared columns a second time. The first place is the one that it shares.
        own, first = np.unique(structure.listed, return_index=True)
        rows = np.searchsorted(scenarios, family.scenarios)
        table[:, own] = listed[rows][:, first]
        listed[rows] = table[:, structure.listed]
        table[:, private] = width + np.arange(members * len(private)).reshape(members, -1)
        width += members * len(private)
        columns.append(table)
    stages = np.r_[stages, np.full(width - len(stages), len(widths))]
    program = with_columns(families, columns, weights, stages, *_stack(families, columns, width))
    kept = np.arange(len(program.row_lower))
    if nodes is not None:
        is_first = (twins := _first_twins(program)) == kept
        program, kept = program.with_rows(is_first), (np.cumsum(is_first) - 1)[twins]
    return ExtensiveForm(program, families, columns, listed, scenarios, kept)


def listed_columns(scenarios: Ints, widths: Ints, nodes: Ints | None) -> tuple[Ints, Ints]:
    """Scenarios by listed scalars: the place in the program. Then the stage of each such place."""
    blocks, counts = [], list[int]()
    for stage, width in enumerate(widths.tolist()):
        labels = scenarios if nodes is None else nodes[scenarios, stage]
        distinct, node = np.unique(labels, return_inverse=True)
        blocks.append(sum(counts) + node[:, None] * width + np.arange(width))
        counts.append(len(distinct) * width)
    return np.hstack(blocks), np.repeat(np.arange(len(counts)), counts)


def _stack(
    families: list[Family], columns: list[Ints], width: int
) -> tuple[Any, Floats, Floats, tuple[Cone, ...], Bools]:
    """Every scenario's rows, as `with_columns` takes them."""
    rows, height = row_places(families)
    lower, upper, is_bound, matrix = np.empty(height), np.empty(height), np.empty(height, bool), []
    for family, row, column in zip(families, rows, columns, strict=True):
        lower[row], upper[row] = family.part("row_lower"), family.part("row_upper")
        i, j = family.structure.matrix.coordinates()
        is_bound[row] = np.bincount(i, minlength=family.structure.rows) <= 1
        matrix.append((family.part("matrix"), row[:, i], column[:, j]))
    cones = tuple(c for f in families for c in f.structure.cones * len(f.scenarios))
    return sparse(*_joined(matrix), height, width), lower, upper, cones, is_bound


def with_columns(
    families: list[Family],
    columns: list[Ints],
    weights: Floats,
    stages: Ints,
    matrix: Any,
    row_lower: Floats,
    row_upper: Floats,
    cones: tuple[Cone, ...],
    is_bound: Bools,
) -> FlatProgram:
    """The program with these rows, the scenarios' weighted objectives, and all their bounds."""
    width = len(stages)
    cost, gross, constant = np.zeros(width), np.zeros(width), 0.0
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    integer, hessian, mass = np.zeros(width, dtype=bool), [], np.zeros(width)
    own = np.concatenate([weights[family.scenarios] for family in families])
    is_even = own.min() >= _EVEN * own.mean()
    for family, column in zip(families, columns, strict=True):
        weight = weights[family.scenarios, None]
        weighted = (weight * family.part("cost")).ravel()
        np.add.at(cost, column.ravel(), weighted)
        np.add.at(gross, column.ravel(), abs(weighted))
        np.maximum.at(lower, column.ravel(), family.part("lower").ravel())
        np.minimum.at(upper, column.ravel(), family.part("upper").ravel())
        if not is_even:
            np.add.at(mass, column, weight / own.mean())
        constant += float((weight * family.part("constant")).sum())
        integer[column[:, family.structure.integer]] = True
        i, j = family.structure.hessian.coordinates()
        hessian.append((weight * family.part("hessian"), column[:, i], column[:, j]))
    zero_cancelled_costs(cost, gross)
    objective = cost, constant, symmetric(*_joined(hessian), width)
    rows = matrix, row_lower, row_upper
    importance = None if is_even else mass.clip(_LEAST_IMPORTANCE, 1.0)
    return FlatProgram(
        *objective, *rows, lower, upper, integer, cones, stages, is_bound, importance
    )


def _joined(triplets: list[tuple[Floats, Ints, Ints]]) -> tuple[Floats, Ints, Ints]:
    values, rows, columns = (np.concatenate(own, axis=None) for own in zip(*triplets, strict=True))
    return values, rows, columns


def zero_cancelled_costs(cost: Floats, gross: Floats) -> None:
    """In place. `gross` is the sum of the sizes of the terms in each cost.

    Costs that cancel leave a rounding error, which on a free variable would look like a ray.
    """
    cost[abs(cost) <= 1e-13 * gross] = 0


def row_places(families: list[Family]) -> tuple[list[Ints], int]:
    """For each family, members by rows; every linear row comes before any cone's."""
    linear = [family.structure.linear_rows for family in families]
    conic = [family.structure.rows - family.structure.linear_rows for family in families]
    blocks, start = [], 0
    for family, rows in zip(families * 2, linear + conic, strict=True):
        members = len(family.scenarios)
        blocks.append(start + np.arange(members * rows).reshape(members, rows))
        start += members * rows
    pairs = zip(blocks[: len(families)], blocks[len(families) :], strict=True)
    return [np.hstack(pair) for pair in pairs], start


def _first_twins(program: FlatProgram) -> Ints:
    """For each row, the first one that equals it, as linear rows of a bundle's members may."""
    matrix, lower, upper = program.matrix, program.row_lower, program.row_upper
    # Equal rows have equal random projections; the candidates are then compared exactly.
    key = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    key += np.pi * np.where(np.isfinite(lower), lower, 1)
    key += np.e * np.where(np.isfinite(upper), upper, 1)
    _, first, group = np.unique(key[: program.linear_rows], return_index=True, return_inverse=True)
    rows = np.flatnonzero(first[group] != np.arange(len(group)))
    twins = first[group[rows]]
    is_equal = (
        (np.diff((matrix[rows] != matrix[twins]).indptr) == 0)
        & (lower[rows] == lower[twins])
        & (upper[rows] == upper[twins])
    )
    firsts = np.arange(len(lower))
    firsts[rows[is_equal]] = twins[is_equal]
    return firsts
