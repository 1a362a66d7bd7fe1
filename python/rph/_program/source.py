"""Where a problem's scenario models come from, and which class they belong to."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family, select
from rph._program.layout import Layout
from rph._types import Ints, StopCheck

_KINDS = ("convex", "integer", "nonconvex", "own")


class ModelClass(NamedTuple):
    """It decides the oracle. One integer or nonconvex scenario gives the whole problem its
    class."""

    kind: Literal["convex", "integer", "nonconvex", "own"]
    """"own" is a user's oracle, with no model behind it."""
    reason: str = ""
    """Why there are no arrays, in words for the user."""

    @property
    def has_arrays(self) -> bool:
        return self.kind in ("convex", "integer")

    @classmethod
    def of(cls, families: list[Family], scenarios: Ints) -> ModelClass:
        """The class of these scenarios, among families that may hold others too."""
        integer = (family for family in families if family.structure.integer.any())
        is_integer = any(np.isin(family.scenarios, scenarios).any() for family in integer)
        return cls("integer" if is_integer else "convex")

    @classmethod
    def of_union(cls, parts: Iterable[ModelClass]) -> ModelClass:
        return max(parts, key=lambda part: _KINDS.index(part.kind))


class Source(Protocol):
    """Compiles scenarios on demand, so that a cluster's driver need not hold them all."""

    @property
    def layout(self) -> Layout: ...

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        """Compiles these scenarios (increasing) and keeps them. None if `stop()` comes first."""

    def families(self, scenarios: Ints) -> list[Family]:
        """These scenarios as arrays, each in exactly one family. Their class must have arrays."""

    def portion(self, scenarios: Ints) -> Source:
        """A source for at least these scenarios that is cheap to send with cloudpickle."""


def front_end_of(source: Source) -> Any:
    """The source that compiles the models. That of a `build` function builds one to find out."""
    return source.front_end if hasattr(type(source), "front_end") else source  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class ArraySource:
    """Scenarios that are compiled already."""

    layout: Layout
    compiled: list[Family]
    dual_rows: DualRows | None = field(default=None, kw_only=True)

    @property
    def dual_names(self) -> Names:
        return self.dual_rows.names if self.dual_rows else ()

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass:
        return ModelClass.of(self.compiled, scenarios)

    def families(self, scenarios: Ints) -> list[Family]:
        return select(self.compiled, scenarios)

    def portion(self, scenarios: Ints) -> ArraySource:
        return ArraySource(self.layout, self.families(scenarios))
