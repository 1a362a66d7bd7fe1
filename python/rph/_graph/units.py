"""The units in which a stage-wise problem's numbers lie near 1. The core's tolerances rest on that.

They are fitted to a typical node of each structure. A curved stage's data say little of its
optimum's size, so there a few paths are solved first, each with its future known.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rph import _core
from rph._graph.curves import Linearised
from rph._graph.extensive import Chain
from rph._graph.paths import drawn_paths, factors
from rph._graph.program import GraphProgram
from rph._program.flat import FlatProgram, components
from rph._program.node_form import typical_program
from rph._program.scaling import (
    MAX_COST,
    cost_terms,
    natural_scaling,
    ordinary,
    power_of_two,
    powers_of_two,
)
from rph._types import Bools, Floats

_FAR = 1e6
"""A cap that is so many times the largest number that forces anything stands for none."""
_MISFIT = 16.0
"""A fitted unit stays if it is within this factor of a size that is known."""
_PATHS, _MOST_STEPS, _MOST_ENTRIES, _SECONDS = 3, 200, 30_000, 1.0
"""Of the paths that are solved."""
_NOISE = 1e-4
"""In such a solve, a smaller share of the solver's own unit may stand for 0."""


def scaled(program: GraphProgram) -> GraphProgram:
    """A state has the same unit in all nodes."""
    alike, count, seen = defaultdict(list), len(program.initial), _sizes_on_paths(program)
    for place, stage in enumerate(program.stages):
        alike[stage.family.structure, *stage.linearised.curves].append(place)
    fits = []
    for places in alike.values():
        sizes = [seen[place] for place in places if place in seen]
        middle = program.stages[places[len(places) // 2]].linearised
        fits.append(_Fit(middle, program.initial, np.max(sizes, axis=0) if sizes else np.zeros(0)))
    logs = np.array([np.log2(fit.units[fit.states[1]]) for fit in fits]).reshape(len(fits), count)
    # A node that only passes a state on says nothing of its size.
    weights = [
        len(own) * (fit.is_informed() + 1e-9) for own, fit in zip(alike.values(), fits, strict=True)
    ]
    common = (
        np.exp2(np.round(np.average(logs, 0, np.reshape(weights, logs.shape))))
        if count
        else np.ones(0)
    )
    for fit in fits:
        common[fit.program.integer[fit.states].any(axis=0)] = 1.0
    units = list(program.units)
    for places, fit in zip(alike.values(), fits, strict=True):
        fit.take(common)
        for place in places:
            units[place] = fit.units
    terms = np.concatenate([cost_terms(fit.program, fit.units) for fit in fits])
    unit = max(ordinary(terms), terms.max(initial=0.0) / MAX_COST)
    return replace(program, units=units, cost_unit=power_of_two(unit))


class _Fit:
    def __init__(self, stage: Linearised, initial: Floats, seen: Floats) -> None:
        """`seen` has the sizes that the first columns have had, or 0."""
        self._stage, self.program = stage, typical_program(stage.family)
        self.states = stage.family.structure.listed[: 2 * len(initial)].reshape(2, -1)
        """The incoming and the outgoing columns."""
        self._known = np.pad(seen, (0, len(self.program.cost) - len(seen))) * ~self.program.integer
        # The initial state says how large a state is, where nothing else does.
        self._hints = np.zeros(len(self._known))
        self._hints[self.states[0]] = abs(initial)
        self.units = self._fitted()

    def take(self, common: Floats) -> None:
        """The states' units. If they are far from this fit's, the other columns follow them."""
        if (abs(np.log2(self.units[self.states] / common)) > 2 * np.log2(_MISFIT)).any():
            self._hints[self.states] = common
            self.units = self._fitted()
        self.units[self.states] = common

    def is_informed(self) -> Bools:
        """For each state, whether rows link it to any number that tells a size."""
        own, (height, width) = self._anchored(self._hints), self.program.matrix.shape
        entries = own.matrix.tocoo()
        labels = components(entries.col, width + entries.row, width + height)
        sides = np.abs([np.r_[own.lower, own.row_lower], np.r_[own.upper, own.row_upper]])
        return np.isin(labels[self.states[1]], labels[((sides > 0) & (sides < np.inf)).any(axis=0)])

    def _fitted(self) -> Floats:
        units = self._near(natural_scaling(self._anchored(self._hints)).columns, self._known)
        if not self._stage.curves:
            return units
        hints = np.where((sizes := self._stage.sizes(units)) > 0, sizes, self._hints)
        units = self._near(natural_scaling(self._anchored(hints)).columns, self._known)
        return self._near(units, self._stage.sizes(units))

    def _anchored(self, hints: Floats) -> FlatProgram:
        own, sizes = self.program, np.where(self._known > 0, self._known, hints)
        own = replace(own, lower=np.where(sizes > 0, sizes, own.lower))
        forced = np.r_[own.lower, own.row_lower, -own.upper, -own.row_upper].max(initial=0.0)
        return own.without_bounds_beyond(_FAR * forced) if forced > 0 else own

    @staticmethod
    def _near(units: Floats, sizes: Floats) -> Floats:
        is_off = (sizes > 0) & ((units > _MISFIT * sizes) | (sizes > _MISFIT * units))
        return np.where(is_off, powers_of_two(np.where(is_off, sizes, 1.0)), units)


def _sizes_on_paths(program: GraphProgram) -> dict[int, Floats]:
    """By node, the largest value of each column, if any stage is curved."""
    stages, sizes = program.stages, dict[int, Floats]()
    shapes = {stage.family.structure for stage in stages}
    has_matrix = any(cone.kind == "psd" for own in shapes for cone in own.cones)
    if has_matrix or not any(stage.linearised.curves for stage in stages):
        return sizes
    entries = max(own.columns + len(own.matrix.indices) for own in shapes)
    steps = min(
        len(stages) + 20 * program.graph._is_cyclic, _MOST_STEPS, 2 + _MOST_ENTRIES // entries
    )
    nodes, outcomes = drawn_paths(program, _PATHS, steps, 0)
    for path, rows in zip(nodes[:, None], outcomes[:, None], strict=True):
        chain = Chain(program, path[0], [])
        family = chain.family(np.zeros(1, np.int64), path, rows, factors(program, path))
        width = family.structure.columns
        oracle = _core.Native([family.with_structure(listed=np.arange(width))], 1, True)
        if (x := oracle.optimum(0, width, _SECONDS, None)) is None:
            continue
        found = np.where(np.abs(x) > _NOISE * oracle.scales()[0], np.abs(x), 0.0)
        for place, block in zip(path[0].tolist(), chain.blocks, strict=False):
            sizes[place] = np.maximum(sizes.get(place, 0.0), found[block.columns])
    return sizes
