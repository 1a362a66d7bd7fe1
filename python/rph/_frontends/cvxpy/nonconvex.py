"""Sources for models that break CVXPY's convexity rules, and so have no arrays."""

from __future__ import annotations

import numpy as np

from rph._program.risk_source import RiskScales, RiskSource, risk_neutral
from rph._program.scaling import power_of_two
from rph._program.source import Source, front_end_of
from rph._types import Ints, StopCheck, never


class AnyRiskSource(RiskSource):
    """Finds its scale factors also for a nonconvex model."""

    @property
    def scales(self) -> RiskScales:
        first = np.array([0])
        if self._scales is None and (found := self.classify(first, never)) and not found.has_arrays:
            from rph._frontends.cvxpy.pickled import NonconvexSource, typical_price

            models = as_models(self.inner, first, never)
            assert isinstance(models, NonconvexSource)
            self._scales = RiskScales(power_of_two(typical_price(models.subproblem(0))), 1.0)
        return super().scales


def as_models(source: Source, scenarios: Ints, stop: StopCheck) -> Source | None:
    """The scenarios of a nonconvex problem as pickled models, or None if `stop()` comes first."""
    from rph._frontends.cvxpy.sources import ModelSource

    if isinstance(source, RiskSource):
        inner = as_models(source.inner, scenarios, stop)
        return inner and RiskSource(inner, source.measure, source.scales)
    source = front_end_of(source)
    return source.pickled(scenarios, stop) if isinstance(source, ModelSource) else source


def model_digests(source: Source, scenarios: Ints) -> list[str]:
    """For the fingerprint of a nonconvex problem."""
    from rph._frontends.cvxpy.pickled import NonconvexSource

    models = as_models(risk_neutral(source), scenarios, never)
    assert isinstance(models, NonconvexSource)
    return [models.models[scenario].digest for scenario in scenarios.tolist()]
