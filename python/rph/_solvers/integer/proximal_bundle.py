"""The multipliers for the bound, by a proximal bundle method on the hulls.

The master's own multipliers are optimal for the known hulls, which at first are small and
misleading. These stay near a centre, which moves only after a serious step (Boland, Christiansen,
Dandurand, Eberhard and Oliveira, 2019).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rph._solvers.integer.multipliers import admissible
from rph._solvers.integer.parameters import BUNDLE_SWEEPS, SERIOUS_STEP, STEP_FACTORS
from rph._solvers.integer.scenario import ScenarioModel
from rph._solvers.integer.sharing import Sharing
from rph._solvers.integer.thread_pool import ThreadPool
from rph._types import Floats


class Trial(NamedTuple):
    multipliers: Floats
    predicted: float
    """The bound that they would give if the hulls were complete."""
    points: list[Floats]
    """Each scenario's point of its hull; they nearly agree."""


class ProximalBundle:
    def __init__(
        self,
        models: list[ScenarioModel],
        sharing: Sharing,
        pool: ThreadPool,
        answers: Floats,
        gap: float,
    ) -> None:
        """It starts from the scenarios' own `answers`, with about `gap` to gain."""
        self._models, self._sharing, self._pool = models, sharing, pool
        self._centre, self._consensus = np.zeros(answers.shape), sharing.average(answers)
        squares = (answers - self._consensus) ** 2
        scales = sharing.table(model.scales for model in models)
        spread = sharing.masses @ squares + 0.25 * scales**2
        self.metric = np.divide(1.0, spread, np.zeros(scales.shape), where=sharing.used)
        # The step that would gain the whole gap if the bound were quadratic in the multipliers.
        self._step_size = (
            2 * gap / max(float(sharing.masses @ (self.metric * squares).sum(axis=1)), 0.01)
        )

    def propose(self) -> Trial:
        """Minimise the augmented Lagrangian over the hulls, by accelerated averaging."""
        sharing, masses, weight = self._sharing, self._sharing.masses, self._step_size * self.metric
        target = consensus = self._consensus
        centre = self._centre
        for sweep in range(BUNDLE_SWEEPS):
            points = [
                model.hull.step(
                    sharing.cost_weights[s], centre[s, :n], weight[s, :n], target[s, :n]
                )
                for s, (model, n) in enumerate(zip(self._models, sharing.lengths, strict=True))
            ]
            y = sharing.table(x[m.shared] for m, x in zip(self._models, points, strict=True))
            slopes = centre + weight * (y - target)
            consensus, before = sharing.average(y), consensus
            drift = masses @ (weight * (consensus - target) ** 2).sum(axis=1)
            spread = masses @ (weight * (y - consensus) ** 2).sum(axis=1)
            if drift <= 1e-3 * spread or self._pool.is_stopped():
                break
            target = consensus + sweep / (sweep + 3) * (consensus - before)
        self._consensus = consensus
        u = admissible(slopes, sharing, self._models, self._pool)
        return Trial(u, self._value(u), points)

    def height(self) -> float:
        """An estimate of the bound at the centre."""
        return self._value(self._centre)

    def update(self, trial: Trial) -> None:
        """Takes a serious or a null step. The trial's answers must have joined the hulls."""
        here, there = self._value(self._centre), self._value(trial.multipliers)
        if there == -math.inf:
            return
        promised = trial.predicted - here
        kept = (there - here) / promised if 0 < promised < math.inf else float(there >= here)
        if kept >= SERIOUS_STEP:
            self._centre = trial.multipliers
        self._step_size *= STEP_FACTORS[0] if kept >= 0.5 else STEP_FACTORS[1] if kept < 0 else 1.0

    def _value(self, multipliers: Floats) -> float:
        """The Lagrangian over the known hulls. It overestimates the true one, so it is no bound."""
        rows = zip(
            self._models,
            self._sharing.cost_weights,
            multipliers,
            self._sharing.lengths,
            strict=True,
        )
        return float(
            self._sharing.masses
            @ [m.hull.least(cost_weight, u[:n]) for m, cost_weight, u, n in rows]
        )
