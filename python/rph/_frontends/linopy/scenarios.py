"""The scenario dimension of a linopy model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rph._errors import ModelError
from rph._frontends.linopy.matrices import Array, Matrices
from rph._options import did_you_mean
from rph._program.coordinates import Coordinate
from rph._tree import labels
from rph._tree.inputs import as_numbers
from rph._tree.tree import ScenarioTree
from rph._types import Ints


@dataclass(frozen=True, eq=False)
class Scenarios:
    dimension: str
    names: Sequence[Hashable]

    @classmethod
    def of(cls, matrices: Matrices, dimension: str) -> Scenarios:
        """Those of all the arrays, in the order in which they come. An array may lack some."""
        arrays, names = matrices.variables + matrices.constraints, dict[str, Hashable]()
        for array in arrays:
            if stacked := next((own for own in array.axes if dimension in own.levels), None):
                raise ModelError(
                    f"{array.name!r} has {dimension!r} as a level of {stacked.dimension!r}; "
                    "make it a dimension of its own, with a mask if need be"
                )
            if (axis := array.axis(dimension)) is not None:
                own = array.axes[axis].to_pandas().tolist()
                for text, count in Counter(map(labels.text_of, own)).most_common(1):
                    if count > 1:
                        raise ModelError(
                            f"{array.name!r} has the scenario {text!r} {count} times; give each "
                            "scenario a name of its own"
                        )
                names |= {labels.text_of(name): name for name in own}
        if not names:
            known = dict.fromkeys(own.dimension for array in arrays for own in array.axes)
            hint = did_you_mean(dimension, known).rstrip(".")
            raise ModelError(
                f"the model has no scenarios in a dimension {dimension!r}"
                + (hint or f"; give dimension= one of its own: {labels.shown(known) or 'none'}")
            )
        return cls(dimension, list(names.values()))

    def tree(self, probabilities: Any) -> ScenarioTree:
        """Probabilities with labels are matched by those."""
        if getattr(probabilities, "dims", ()):
            probabilities = probabilities.to_series()
        if given := labels.labels_of(probabilities):
            if (places := labels.places_of(self.names, given)) is None:
                raise ModelError(
                    f"probabilities has the labels {labels.shown(given)}; give one for each of "
                    f"the scenarios {labels.shown(self.names)}, or a list in their order"
                )
            entries = [entry for _, entry in probabilities.items()]
            probabilities = [entries[place] for place in places]
        if probabilities is not None:
            probabilities = as_numbers(probabilities, "probabilities", least=1)
            if probabilities.shape != (len(self.names),):
                raise ModelError(
                    f"probabilities has shape {probabilities.shape}; give one number for each of "
                    f"the {len(self.names):,} scenarios"
                )
        return ScenarioTree.from_branching([len(self.names)], probabilities)._named(self.names)

    def table(self, array: Array) -> tuple[tuple[Coordinate, ...], Ints] | None:
        """The array's other axes, and its places as scenarios by their entries. None unless it has
        the dimension, with none but these scenarios."""
        if (axis := array.axis(self.dimension)) is None:
            return None
        rows = [
            self._rows.get(labels.text_of(own), -1) for own in array.axes[axis].to_pandas().tolist()
        ]
        if -1 in rows:
            return None
        places = np.moveaxis(array.places, axis, 0)
        table = np.full((len(self.names), *places.shape[1:]), -1)
        table[rows] = places
        return array.axes[:axis] + array.axes[axis + 1 :], table.reshape(len(table), -1)

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {labels.text_of(name): row for row, name in enumerate(self.names)}
