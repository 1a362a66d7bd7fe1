"""The class of a problem's models."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from rph._program.family import Family
from rph._types import Ints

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
