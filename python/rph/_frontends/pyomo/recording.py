"""Taking down what `write_to` needs of each scenario's model, while that is at hand."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from rph._frontends.pyomo.scenario import Compiler
from rph._frontends.pyomo.signature import signature_of
from rph._program.pyomo_models import KeptExcess, PyomoModels, Term
from rph._types import Floats


class Recording:
    """It sees the scenarios in order."""

    def __init__(self) -> None:
        self.listed: list[tuple[str, ...]] = []
        """Each scenario's own names for the variables that it lists."""
        self._excesses: list[tuple[KeptExcess, ...]] = []
        self._signatures: list[Floats] = []
        self._known: dict[Hashable, Any] = {}

    def add(self, compiled: Compiler) -> None:
        listed = tuple(compiled.column_names[column] for column in compiled.listed)
        signature, excesses = signature_of(compiled)[0], tuple(_excesses(compiled))
        self.listed.append(self._shared(listed))
        self._excesses.append(self._shared(excesses))
        self._signatures.append(signature)

    def models(
        self, listed: Sequence[tuple[str, ...]], aliased: Sequence[tuple[str, ...]] = ()
    ) -> PyomoModels:
        aliased = [*map(self._shared, aliased)] or [()] * len(listed)
        return PyomoModels(listed, aliased, self._excesses, np.array(self._signatures))

    def _shared(self, entry: Hashable) -> Any:
        return self._known.setdefault(entry, entry)


def _excesses(compiled: Compiler) -> Iterator[KeptExcess]:
    """A relation is in no model, so its numbers are kept if they limit an unlisted variable."""
    form, names, listed = compiled.form, compiled.column_names, set(compiled.listed)
    entries: dict[int, list[tuple[float, tuple[int, ...]]]] = {row: [] for row in form.excesses}
    places = np.flatnonzero(
        (form.rows >= len(form.constraints)) & (form.rows < len(form.lower) - 1)
    )
    for k in places.tolist():
        entries[int(form.rows[k])].append((float(form.values[k]), (int(form.columns[k]),)))
    for row, own in form.excesses.items():
        lower, upper = (
            float(s[row]) if math.isfinite(s[row]) else None for s in (form.lower, form.upper)
        )
        terms = entries[row]
        terms += [(v / (1 + (i == j)), (i, j)) for (i, j), v in form.hessians.get(row, {}).items()]
        named: list[Term] = []
        if own.constraint_name:
            lower, upper = (None if side is None else 0.0 for side in (lower, upper))
        elif all(listed.issuperset(columns) for _, columns in terms):
            continue
        else:
            named = [(factor, tuple(names[k] for k in columns)) for factor, columns in terms]
        yield KeptExcess(
            own.name, own.place, own.factor, lower, upper, own.constraint_name, tuple(named)
        )
