"""Evaluates candidates for the shared variables, and keeps the incumbent and the no-good cuts."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rph._backends.mip import MipResult
from rph._solvers.integer.parameters import MAX_NO_GOODS
from rph._solvers.integer.scenario import ScenarioModel
from rph._solvers.integer.sharing import Sharing
from rph._solvers.integer.thread_pool import ThreadPool
from rph._types import Floats


class Candidate(NamedTuple):
    points: list[Floats]
    """Each scenario's columns."""
    table: Floats
    costs: Floats
    objective: float


class PolicyEvaluator:
    """A candidate is a table of shared values on which the bundles agree."""

    def __init__(self, models: list[ScenarioModel], sharing: Sharing, pool: ThreadPool) -> None:
        self._models, self._sharing, self._pool = models, sharing, pool
        self.incumbent: Candidate | None = None
        self.is_binary = sharing.is_flat and all(_shares_binaries(model) for model in models)
        """If so, an evaluated candidate is excluded from later bounds by a no-good cut."""
        self.no_goods = np.zeros((0, sharing.used.shape[1]))
        self.floor = math.inf
        """A lower bound on the objective of every excluded candidate."""
        self._tried: set[int] = set()
        self._minorants: deque[tuple[Floats, Floats]] = deque(maxlen=20)
        self._infeasible: list[int] = []

    @property
    def objective(self) -> float:
        return math.inf if self.incumbent is None else self.incumbent.objective

    def learn(self, bounds: Floats, multipliers: Floats) -> None:
        """Records the cut cost_weight·f(y) + multipliers·y >= bound, valid for y not excluded."""
        cost_weights = self._sharing.cost_weights
        counts = (cost_weights > 0) & np.isfinite(bounds)
        divisor = np.where(counts, cost_weights, 1.0)
        self._minorants.append(
            (np.where(counts, bounds / divisor, -np.inf), multipliers / divisor[:, None])
        )

    def attempt(self, table: Floats, margin: float) -> Candidate | None:
        """Evaluates a new candidate, unless bounds show it worse than the incumbent by `margin`."""
        if self._pool.is_stopped() or (key := hash((table + 0.0).tobytes())) in self._tried:
            return None
        self._tried.add(key)
        least, cutoff = np.full(len(table), -np.inf), self.objective + max(margin, 0.0)
        for bounds, multipliers in self._minorants:
            least = np.maximum(least, bounds - (multipliers * table).sum(axis=1))
        models, sharing, stop = self._models, self._sharing, self._pool.is_stopped
        rows = [row[:length] for row, length in zip(table, sharing.lengths, strict=True)]

        def complete(s: int) -> MipResult:
            found = models[s].complete(rows[s], 1.0, stop)
            if found.outcome == "unbounded" and sharing.probabilities[s] == 0:
                return models[s].complete(rows[s], 0.0, stop)
            return found

        if self.is_binary:
            self._sweep(lambda s: models[s].relax(rows[s], stop), least, cutoff)
        answers, policy = self._sweep(complete, least, cutoff), None
        if len(answers) == len(models) and all(found.points for found in answers.values()):
            points = [answers[s].points[0] for s in range(len(models))]
            costs = np.array([m.summary.value(x) for m, x in zip(models, points, strict=True)])
            policy = Candidate(points, table, costs, self._expected(costs))
            if policy.objective < self.objective:
                self.incumbent = policy
        proved = self._expected(least)
        if self.is_binary and (policy or proved >= cutoff) and len(self.no_goods) < MAX_NO_GOODS:
            self.floor = min(self.floor, proved)
            self.no_goods = np.vstack([self.no_goods, table[0]])
        return policy

    def descend(self, targets: Floats, weights: Floats) -> Floats | None:
        """A candidate near the targets, by the core's descent down the tree."""

        def decide(tasks: list[tuple[int, int, Floats]]) -> list[Floats | None]:
            def nearest(task: int) -> MipResult:
                s, start, values = tasks[task]
                weight, stop = weights[s, start : len(values)], self._pool.is_stopped
                return self._models[s].nearest(values[:start], values[start:], weight, stop)

            decisions: list[Floats | None] = []
            for (s, start, values), found in zip(
                tasks, self._pool.each(nearest, range(len(tasks))), strict=True
            ):
                columns = self._models[s].shared[start : len(values)]
                decisions.append(found.points[0][columns] if found.points else None)
                if not found.points:
                    self._note_infeasible(s)
            return decisions

        sharing = self._sharing
        likeliest_last = np.argsort(-sharing.probabilities, kind="stable")[::-1].tolist()
        preferred = likeliest_last + self._infeasible
        nodes = sharing.native.descend(sharing.collapse(targets), preferred, decide)
        return None if nodes is None else sharing.spread(nodes)

    def _sweep(
        self, solve: Callable[[int], MipResult], least: Floats, cutoff: float
    ) -> dict[int, MipResult]:
        """Solves scenarios to raise their lower bounds `least`, until the mean reaches the
        cutoff."""
        answers = {}
        for piece in self._pieces():
            if self._expected(least) >= cutoff or self._pool.is_stopped():
                break
            for s, found in zip(piece, self._pool.each(solve, piece), strict=True):
                answers[s], least[s] = found, max(least[s], found.bound)
                if found.outcome == "infeasible":
                    self._note_infeasible(s)
        return answers

    def _pieces(self) -> Iterator[list[int]]:
        """The scenarios in batches: those that have been infeasible first, then the likeliest."""
        rank = self._sharing.probabilities.copy()
        rank[self._infeasible] = 2.0
        order = np.argsort(-rank, kind="stable").tolist()
        length = max(self._pool.size(), len(order) // 10)
        return (order[start : start + length] for start in range(0, len(order), length))

    def _note_infeasible(self, scenario: int) -> None:
        self._infeasible = [*(s for s in self._infeasible if s != scenario), scenario]

    def _expected(self, costs: Floats) -> float:
        """A scenario of probability 0 counts only if it is infeasible."""
        probabilities = self._sharing.probabilities
        if (costs == np.inf).any():
            return math.inf
        return float(probabilities @ np.where(probabilities > 0, costs, 0.0))


def _shares_binaries(model: ScenarioModel) -> bool:
    count = len(model.shared)
    return bool(count and model.summary.binary[:count].all())
