"""Turning values for the shared variables into a policy, and remembering how each one fared."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rph._arrays import Floats
from rph._oracles.integer.crew import Crew
from rph._oracles.integer.highs import Found
from rph._oracles.integer.scenario import ScenarioModel
from rph._oracles.integer.sharing import Sharing

_MOST_BARRED = 500


class Policy(NamedTuple):
    points: list[Floats]
    """Each scenario's columns."""
    table: Floats
    costs: Floats
    objective: float


class Policies:
    """A candidate is a table of shared values on which the bundles agree."""

    def __init__(self, models: list[ScenarioModel], sharing: Sharing, crew: Crew) -> None:
        self._models, self._sharing, self._crew = models, sharing, crew
        self.best: Policy | None = None
        self.is_binary = sharing.is_flat and all(_shares_binaries(model) for model in models)
        """Then a candidate that has been tried can be barred from the scenarios' programs."""
        self.barred = np.zeros((0, sharing.used.shape[1]))
        self.floor = math.inf
        """A lower bound on the objective of every barred candidate."""
        self._tried: set[int] = set()
        self._minorants: deque[tuple[Floats, Floats]] = deque(maxlen=20)
        self._objectors: list[int] = []

    @property
    def objective(self) -> float:
        return math.inf if self.best is None else self.best.objective

    def learn(self, bounds: Floats, multipliers: Floats) -> None:
        """Take note that scale·f(y) + multipliers·y >= bound wherever y is not barred."""
        scales = self._sharing.scales
        counts = (scales > 0) & np.isfinite(bounds)
        divisor = np.where(counts, scales, 1.0)
        self._minorants.append(
            (np.where(counts, bounds / divisor, -np.inf), multipliers / divisor[:, None])
        )

    def attempt(self, table: Floats, margin: float) -> Policy | None:
        """Evaluate a new candidate, unless it is seen to lose to the best by `margin` or more."""
        if self._crew.halted() or (key := hash((table + 0.0).tobytes())) in self._tried:
            return None
        self._tried.add(key)
        least, cutoff = np.full(len(table), -np.inf), self.objective + max(margin, 0.0)
        for bounds, multipliers in self._minorants:
            least = np.maximum(least, bounds - (multipliers * table).sum(axis=1))
        models, sharing, halt = self._models, self._sharing, self._crew.halted
        rows = [row[:length] for row, length in zip(table, sharing.lengths, strict=True)]

        def complete(s: int) -> Found:
            found = models[s].complete(rows[s], 1.0, halt)
            if found.outcome == "unbounded" and sharing.probabilities[s] == 0:
                return models[s].complete(rows[s], 0.0, halt)
            return found

        if self.is_binary:
            self._sweep(lambda s: models[s].relax(rows[s], halt), least, cutoff)
        answers, policy = self._sweep(complete, least, cutoff), None
        if len(answers) == len(models) and all(found.points for found in answers.values()):
            points = [answers[s].points[0] for s in range(len(models))]
            costs = np.array([m.outline.value(x) for m, x in zip(models, points, strict=True)])
            policy = Policy(points, table, costs, self._expected(costs))
            if policy.objective < self.objective:
                self.best = policy
        proved = self._expected(least)
        if self.is_binary and (policy or proved >= cutoff) and len(self.barred) < _MOST_BARRED:
            self.barred, self.floor = np.vstack([self.barred, table[0]]), min(self.floor, proved)
        return policy

    def descend(self, targets: Floats, weights: Floats) -> Floats | None:
        """Down the tree, one scenario of each node finds the decision nearest to its target."""
        sharing, table = self._sharing, targets.copy()
        rank = sharing.probabilities.copy()
        rank[self._objectors] = 2 + np.arange(len(self._objectors))
        order = np.argsort(-rank, kind="stable")
        for stage in np.flatnonzero(np.diff(sharing.starts)[: sharing.depths.max()]):
            span = slice(*sharing.starts[stage : stage + 2])
            members = order[sharing.depths[order] > stage]
            _, first, bundle = np.unique(
                sharing.nodes[members, stage], return_index=True, return_inverse=True
            )

            def decide(s: int, span: slice = span) -> Found:
                fixed, model = table[s, : span.start], self._models[s]
                return model.nearest(fixed, table[s, span], weights[s, span], self._crew.halted)

            deciders = members[first].tolist()
            decisions = []
            for s, found in zip(deciders, self._crew.each(decide, deciders), strict=True):
                if not found.points:
                    self._object(s)
                    return None
                decisions.append(found.points[0][self._models[s].shared[span]])
            table[members, span] = np.array(decisions)[bundle]
        return table

    def _sweep(
        self, solve: Callable[[int], Found], least: Floats, cutoff: float
    ) -> dict[int, Found]:
        """Raise `least` scenario by scenario, until its mean reaches the cutoff."""
        answers = {}
        for piece in self._pieces():
            if self._expected(least) >= cutoff or self._crew.halted():
                break
            for s, found in zip(piece, self._crew.each(solve, piece), strict=True):
                answers[s], least[s] = found, max(least[s], found.bound)
                if found.outcome == "infeasible":
                    self._object(s)
        return answers

    def _pieces(self) -> Iterator[list[int]]:
        """Those who objected before come first, then the likeliest."""
        rank = self._sharing.probabilities.copy()
        rank[self._objectors] = 2.0
        order = np.argsort(-rank, kind="stable").tolist()
        length = max(self._crew.size(), len(order) // 10)
        return (order[start : start + length] for start in range(0, len(order), length))

    def _object(self, scenario: int) -> None:
        self._objectors = [*(s for s in self._objectors if s != scenario), scenario]

    def _expected(self, costs: Floats) -> float:
        """A scenario of probability 0 counts only if it is infeasible."""
        probabilities = self._sharing.probabilities
        if (costs == np.inf).any():
            return math.inf
        return float(probabilities @ np.where(probabilities > 0, costs, 0.0))


def _shares_binaries(model: ScenarioModel) -> bool:
    count = len(model.shared)
    return bool(count and model.outline.binary[:count].all())
