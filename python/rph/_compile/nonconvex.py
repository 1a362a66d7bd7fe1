"""The way round arrays, for models that break CVXPY's convexity rules."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rph._arrays import Ints
from rph._compile.errors import NotConic
from rph._model.risk_source import RiskSource, Units
from rph._model.scaling import power_of_two
from rph._model.source import Source

if TYPE_CHECKING:
    from rph._compile.frozen import FrozenSource


class AnyRiskSource(RiskSource):
    """Finds its units also for a model that has no arrays."""

    @property
    def units(self) -> Units:
        try:
            return super().units
        except NotConic:
            from rph._compile.frozen import typical_price

            first = plain_models(self.inner, np.array([0]), lambda: False)
            assert first is not None
            self._units = Units(power_of_two(typical_price(first.subproblem(0))), 1.0)
            return self._units


def as_models(source: Source, scenarios: Ints, stop: Callable[[], bool]) -> Source | None:
    """After `families` raised `NotConic`: the scenarios frozen, or None if `stop()` comes first."""
    if not isinstance(source, RiskSource):
        return plain_models(source, scenarios, stop)
    inner = plain_models(source.inner, scenarios, stop)
    return inner and RiskSource(inner, source.measure, source.units)


def plain_models(source: Source, scenarios: Ints, stop: Callable[[], bool]) -> FrozenSource | None:
    from rph._compile.frozen import FrozenSource
    from rph._compile.sources import ModelSource

    if isinstance(source, FrozenSource):
        return source
    assert isinstance(source, ModelSource)
    return source.frozen(scenarios, stop)
