"""The multipliers at which the scenarios are priced: a proximal bundle method on the hulls.

The master's own multipliers are best for the known hulls, which early on are so small that they
lead far astray. These stay near the best so far, and move on only when the scenarios bear them
out (Boland, Christiansen, Dandurand, Eberhard and Oliveira, 2019).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rph._arrays import Floats
from rph._oracles.integer.crew import Crew
from rph._oracles.integer.multipliers import admissible
from rph._oracles.integer.scenario import ScenarioModel
from rph._oracles.integer.sharing import Sharing

_SWEEPS = 20
_SERIOUS = 0.1
"""The share of the promised gain that makes a trial the new centre."""


class Trial(NamedTuple):
    multipliers: Floats
    promise: float
    """The bound that they would give if the hulls were complete."""
    points: list[Floats]
    """Each scenario's point of its hull; they nearly agree."""


class Ascent:
    def __init__(
        self, models: list[ScenarioModel], sharing: Sharing, crew: Crew, answers: Floats, gap: float
    ) -> None:
        """It starts from the scenarios' own `answers`, with about `gap` to gain."""
        self._models, self._sharing, self._crew = models, sharing, crew
        self._centre, self._consensus = np.zeros(answers.shape), sharing.average(answers)
        squares = (answers - self._consensus) ** 2
        units = sharing.table(model.units for model in models)
        spread = sharing.masses @ squares + 0.25 * units**2
        self.metric = np.divide(1.0, spread, np.zeros(units.shape), where=sharing.used)
        # The step that would gain the whole gap if the bound were quadratic in the multipliers.
        self._reach = (
            2 * gap / max(float(sharing.masses @ (self.metric * squares).sum(axis=1)), 0.01)
        )

    def propose(self) -> Trial:
        """Minimise the augmented Lagrangian over the hulls, by accelerated averaging."""
        sharing, masses, weight = self._sharing, self._sharing.masses, self._reach * self.metric
        target = consensus = self._consensus
        centre = self._centre
        for sweep in range(_SWEEPS):
            points = [
                model.hull.step(sharing.scales[s], centre[s, :n], weight[s, :n], target[s, :n])
                for s, (model, n) in enumerate(zip(self._models, sharing.lengths, strict=True))
            ]
            y = sharing.table(x[m.shared] for m, x in zip(self._models, points, strict=True))
            slopes = centre + weight * (y - target)
            consensus, before = sharing.average(y), consensus
            drift = masses @ (weight * (consensus - target) ** 2).sum(axis=1)
            spread = masses @ (weight * (y - consensus) ** 2).sum(axis=1)
            if drift <= 1e-3 * spread or self._crew.halted():
                break
            target = consensus + sweep / (sweep + 3) * (consensus - before)
        self._consensus = consensus
        u = admissible(slopes, sharing, self._models, self._crew)
        return Trial(u, self._value(u), points)

    def height(self) -> float:
        """About the bound that the best multipliers so far give."""
        return self._value(self._centre)

    def judge(self, trial: Trial) -> None:
        """To be called once the trial's answers have joined the hulls."""
        here, there = self._value(self._centre), self._value(trial.multipliers)
        if there == -math.inf:
            return
        promised = trial.promise - here
        kept = (there - here) / promised if 0 < promised < math.inf else float(there >= here)
        if kept >= _SERIOUS:
            self._centre = trial.multipliers
        self._reach *= 2 if kept >= 0.5 else 0.7 if kept < 0 else 1.0

    def _value(self, multipliers: Floats) -> float:
        """The Lagrangian over the known hulls: no less than the true one, and so no bound."""
        rows = zip(
            self._models, self._sharing.scales, multipliers, self._sharing.lengths, strict=True
        )
        return float(self._sharing.masses @ [m.hull.least(scale, u[:n]) for m, scale, u, n in rows])
