"""The steps of the multipliers: Progressive Hedging over the scenarios' known hulls.

Each scenario takes a proximal step over its hull, the bundles are averaged, and the differences
move the multipliers. The hulls are incomplete, so the move is kept only if the scenarios' programs
confirm enough of its gain. That makes it a proximal bundle method (Boland, Christiansen, Dandurand,
Eberhard and Oliveira, 2019).
"""

import math
from typing import NamedTuple

import numpy as np

from rph._solvers.hedging.integer.consensus import consensus_of
from rph._solvers.hedging.integer.multipliers import admissible
from rph._solvers.hedging.integer.node import Node
from rph._solvers.hedging.integer.parameters import LEAST_GAIN, SERIOUS_STEP, STEP_FACTORS
from rph._solvers.hedging.integer.scenario import ScenarioModel
from rph._solvers.hedging.integer.sharing import Sharing
from rph._solvers.hedging.integer.thread_pool import ThreadPool
from rph._types import Floats


class Trial(NamedTuple):
    multipliers: Floats
    predicted: float
    """The bound that they would give if the hulls were complete."""
    points: list[Floats]
    """Each scenario's point of its hull; they nearly agree."""


class ProximalBundle:
    def __init__(self, models: list[ScenarioModel], sharing: Sharing, pool: ThreadPool) -> None:
        self._models, self._sharing, self._pool = models, sharing, pool
        self.metric = np.zeros(sharing.used.shape)

    def begin(self, answers: Floats, gap: float) -> float:
        """Sets the metric from the scenarios' first answers. Returns the step size that would gain
        the whole gap if the bound were quadratic in the multipliers."""
        sharing = self._sharing
        squares = (answers - sharing.average(answers)) ** 2
        scales = sharing.table(model.scales for model in self._models)
        spread = sharing.masses @ squares + 0.25 * scales**2
        np.divide(1.0, spread, self.metric, where=sharing.used)
        self.metric = sharing.average(self.metric)
        return 2 * gap / max(float(sharing.masses @ (self.metric * squares).sum(axis=1)), 0.01)

    def propose(self, node: Node, gap: float) -> Trial:
        """Minimises the augmented Lagrangian over the hulls."""
        assert node.step_size is not None
        sharing, models, pool = self._sharing, self._models, self._pool
        centre, weight, target = node.centre, node.step_size * self.metric, node.consensus
        if sharing.count:
            target = consensus_of(models, sharing, centre, weight, target, gap, pool.is_stopped)
        points = [
            model.hull.step(sharing.cost_weights[s], centre[s, :n], weight[s, :n], target[s, :n])
            for s, (model, n) in enumerate(zip(models, sharing.lengths, strict=True))
        ]
        y = sharing.table(x[m.shared] for m, x in zip(models, points, strict=True))
        node.consensus = sharing.average(y)
        u = admissible(centre + weight * (y - target), sharing, models, pool)
        return Trial(u, self.height(u), points)

    def update(self, node: Node, trial: Trial, gap: float) -> None:
        """Takes a serious or a null step. The trial's answers must have joined the hulls."""
        assert node.step_size is not None
        here, there = self.height(node.centre), self.height(trial.multipliers)
        promised = trial.predicted - here
        if there > -math.inf:
            kept = (there - here) / promised if 0 < promised < math.inf else float(there >= here)
            if kept >= SERIOUS_STEP:
                node.centre, here = trial.multipliers, there
            grows, shrinks = kept >= 0.5 and promised > LEAST_GAIN * gap, kept < 0 or promised < 0
            node.step_size *= STEP_FACTORS[0] if grows else STEP_FACTORS[1] if shrinks else 1.0
        node.heights.append(here)
        node.prospects.append(math.inf if math.isnan(promised) else promised)

    def height(self, multipliers: Floats) -> float:
        """The Lagrangian over the known hulls. It overestimates the true one, so it is no bound."""
        return float(self._sharing.masses @ self.values(multipliers))

    def values(self, multipliers: Floats) -> Floats:
        """Its term for each scenario."""
        rows = zip(self._models, self._sharing.cost_weights, multipliers, strict=True)
        return np.array([m.hull.least(weight, u[: len(m.shared)]) for m, weight, u in rows])
