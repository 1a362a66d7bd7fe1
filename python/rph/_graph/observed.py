"""The parameters through which a fitted chain's values enter the stages."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from rph._errors import ModelError
from rph._graph.fitting import Fit
from rph._graph.program import GraphProgram, split
from rph._program.layout import index_text
from rph._types import Bools, Floats, Ints


class Observed:
    """A scalar of a parameter *observes* an entry of `node.data` if, wherever a stage has several
    states, the mean of its outcomes is that entry."""

    def __init__(self, program: GraphProgram, fit: Fit) -> None:
        self._program, self._fit = program, fit
        self._data = np.vstack([own.means for own in fit.stages])
        spreads = (self._data.max(axis=0) - self._data.min(axis=0)) * 1e-6
        self._tolerances = 1e-12 * abs(self._data) + spreads
        counts, means = fit.counts, defaultdict[tuple[str, int], dict[int, Floats]](dict)
        for place in np.flatnonzero(np.repeat(counts >= min(2, counts.max()), counts)).tolist():
            stage = program.stages[place]
            with np.errstate(invalid="ignore"):
                mean = stage.probabilities @ stage.outcomes
            for name, own in split(mean, stage.parameters).items():
                means[name, own.size][place] = own.ravel()
        self._pairs = {key: self._matches(own) for key, own in means.items()}
        """By a parameter's name and size: its scalars, and the entry that each observes."""

    def _matches(self, means: dict[int, Floats]) -> tuple[Ints, Ints]:
        """An entry that is the same at all these nodes could match by chance."""
        places = list(means)
        varying = np.flatnonzero((self._data[places] != self._data[places[0]]).any(axis=0))
        first = means[places[0]]
        scalars, chosen = np.nonzero(self._equal(first[:, None], places[0], varying))
        entries = varying[chosen]
        for place, mean in means.items():
            kept = self._equal(mean[scalars], place, entries)
            scalars, entries = scalars[kept], entries[kept]
        return scalars, entries

    def _equal(self, values: Floats, place: int, entries: Ints) -> Bools:
        return np.asarray(
            abs(values - self._data[place, entries]) <= self._tolerances[place, entries]
        )

    def values(self, stage: int, given: Mapping[str, Floats]) -> Floats:
        """Paths by entries, from the parameters' values at this stage, paths by scalars. An entry
        that none observes is NaN, which it may be only if the states do not differ in it."""
        clusters, count = self._fit.stages[stage], len(next(iter(given.values())))
        first, found = int(self._fit.counts[:stage].sum()), dict[int, str]()
        values = np.full((count, self._data.shape[1]), np.nan)
        nodes = self._program.stages[first : first + len(clusters.means)]
        shapes = {name: shape for node in nodes for name, shape in node.parameters if name in given}
        for name, shape in shapes.items():
            if (size := given[name].shape[1]) != math.prod(shape):
                raise ModelError(
                    f"paths[{name!r}] has {size} numbers a stage; give values of shape {shape}"
                )
            for scalar, entry in zip(*self._pairs.get((name, size), ()), strict=True):
                own = given[name][:, scalar]
                if entry in found and not np.allclose(own, values[:, entry], rtol=1e-9, atol=0):
                    raise ModelError(
                        f"{self._entry(entry)} could be read from {found[entry]!r} or from "
                        f"{name!r}, whose values differ at stage {stage}; give its own as "
                        'paths["node"]'
                    )
                values[:, entry], found[entry] = own, name
        needed = np.flatnonzero((clusters.means != clusters.means[0]).any(axis=0))
        if missing := [entry for entry in needed.tolist() if entry not in found]:
            raise ModelError(
                f"several nodes may come at stage {stage}, and no parameter in paths has "
                f'{self._entry(missing[0])} itself for its outcomes; add paths["node"], with the '
                "real values[path, stage, ...] of what the chain was fitted to"
            )
        return values

    def fill(self, place: int, name: str, table: Floats, values: Floats) -> Floats:
        """Paths by scalars of a parameter that is not random at this node. Those that are
        `node.data` take the real `values`, where known; the others keep the one in `table`."""
        filled, is_real = np.tile(table, (len(values), 1)), np.zeros(len(table), dtype=bool)
        for scalar, entry in zip(*self._pairs.get((name, len(table)), ()), strict=True):
            own = values[:, entry]
            if not self._equal(table[scalar], place, entry) or np.isnan(own).any():
                continue
            if is_real[scalar] and not np.allclose(own, filled[:, scalar], rtol=1e-9, atol=0):
                raise ModelError(
                    f"{name!r} could be any of several entries of node.data, whose real values "
                    f"differ; give its own as paths[{name!r}]"
                )
            filled[:, scalar], is_real[scalar] = own, True
        return filled

    def _entry(self, entry: int) -> str:
        return "node.data" + index_text(tuple(map(int, np.unravel_index(entry, self._fit.shape))))
