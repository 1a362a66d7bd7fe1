"""Where a problem's scenario models come from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from rph._arrays import Ints
from rph._model.layout import Layout
from rph._model.program import Family, select


class Source(Protocol):
    """Compiles scenarios on demand, so that a cluster's driver need not hold them all."""

    @property
    def layout(self) -> Layout: ...

    def families(self, scenarios: Ints) -> list[Family]:
        """These scenarios (increasing) as arrays, each in exactly one family."""

    def portion(self, scenarios: Ints) -> Source:
        """A source for at least these scenarios that is cheap to send with cloudpickle."""


@runtime_checkable
class Gradual(Protocol):
    """A source that may take long to compile, and can stop between scenarios."""

    def prepare(self, scenarios: Ints, stop: Callable[[], bool]) -> bool:
        """Compile these scenarios until `stop()`, keep them, and say whether all are done."""


@dataclass(frozen=True, eq=False)
class ArraySource:
    """Scenarios that are compiled already."""

    layout: Layout
    compiled: list[Family]

    def families(self, scenarios: Ints) -> list[Family]:
        return select(self.compiled, scenarios)

    def portion(self, scenarios: Ints) -> ArraySource:
        return ArraySource(self.layout, self.families(scenarios))
