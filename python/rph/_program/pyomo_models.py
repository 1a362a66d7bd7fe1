"""What a result keeps of its scenarios' Pyomo models, to know one again and fill in its values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rph._types import Floats

T = TypeVar("T")
Term = tuple[float, tuple[str, ...]]
"""A factor, and the names of the one or two variables that it multiplies."""


class KeptExcess(NamedTuple):
    """A row that defines an excess. It is one of the model's constraints, or else has `terms`."""

    name: str
    """Of the constraint across scenarios."""
    place: int
    factor: float
    """Of the excess in the row."""
    lower: float | None
    upper: float | None
    """For one of the model's constraints, 0 stands for its own bound."""
    constraint: str
    terms: tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class PyomoModels:
    """Each sequence and table has an entry for each scenario."""

    listed: Sequence[tuple[str, ...]]
    """The scenario's own names for the listed scalars, with "" for one that it lacks."""
    aliased: Sequence[tuple[str, ...]]
    """Its names for the constraints in `duals`."""
    excesses: Sequence[tuple[KeptExcess, ...]]
    signatures: Floats
    parameters: tuple[str, ...] = ()
    """The scalars for which `from_parameters` has the `values`."""
    values: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A header for JSON, and arrays. What scenarios share is there once."""
        header: dict[str, Any] = {"parameters": self.parameters}
        arrays: dict[str, Any] = {"signatures": self.signatures, "values": self.values}
        for name in "listed", "aliased", "excesses":
            # Equal entries are mostly one object, and hashing a long tuple takes time.
            entries, kinds = getattr(self, name), dict[Any, int]()
            objects = {id(own): own for own in entries}
            kind = {key: kinds.setdefault(own, len(kinds)) for key, own in objects.items()}
            header[name], arrays[name] = list(kinds), [kind[id(own)] for own in entries]
        return header, arrays

    @classmethod
    def loaded(cls, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> PyomoModels:
        def entries(name: str, read: Callable[[Any], T]) -> list[tuple[T, ...]]:
            kinds = dict(enumerate(tuple(map(read, own)) for own in header[name]))
            return [kinds[kind] for kind in arrays[name].tolist()]

        def excess(fields: list[Any]) -> KeptExcess:
            own = KeptExcess(*fields)
            return own._replace(terms=tuple((factor, tuple(names)) for factor, names in own.terms))

        return cls(
            entries("listed", str),
            entries("aliased", str),
            entries("excesses", excess),
            arrays["signatures"],
            tuple(header["parameters"]),
            arrays["values"],
        )
