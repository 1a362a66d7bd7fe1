"""Evaluates candidates for the shared variables, and keeps the incumbent and the no-good cuts."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from rph._backends.mip import MipLimits, MipResult
from rph._solvers.hedging.integer.effort import Effort
from rph._solvers.hedging.integer.parameters import MAX_NO_GOODS
from rph._solvers.hedging.integer.scenario import ScenarioModel
from rph._solvers.hedging.integer.sharing import Sharing
from rph._solvers.hedging.integer.thread_pool import ThreadPool
from rph._solvers.parameters import UNLIKELY
from rph._types import Floats


class Candidate(NamedTuple):
    points: list[Floats]
    """Each scenario's columns."""
    table: Floats
    costs: Floats
    objective: float


class PolicyEvaluator:
    """A candidate is a table of shared values on which the bundles agree."""

    def __init__(
        self,
        models: list[ScenarioModel],
        sharing: Sharing,
        pool: ThreadPool,
        effort: Effort,
        tol: float,
    ) -> None:
        self._models, self._sharing, self._pool = models, sharing, pool
        self._effort, self._tol = effort, tol
        self.cost_weight, self.rival = 1.0, math.inf
        """`rival` is the objective of a policy that is kept elsewhere."""
        self.unproved = 0.0
        """How much less the incumbent might cost if its searches had run to their end."""
        whole = sharing.table(model.summary.integer[model.shared] for model in models)
        self.incumbent: Candidate | None = None
        self.is_binary = sharing.is_flat and all(_shares_binaries(model) for model in models)
        """If so, an evaluated candidate is excluded from later bounds by a no-good cut."""
        self.is_whole = sharing.spread(sharing.collapse(whole)) > 0
        """The table of the shared variables that any scenario keeps integer."""
        self.no_goods = np.zeros((0, sharing.used.shape[1]))
        self.floor = math.inf
        """A lower bound on the objective of every excluded candidate."""
        self._tried: set[int] = set()
        self._minorants: deque[tuple[Floats, Floats, tuple[Floats, Floats]]] = deque(maxlen=20)
        self._infeasible: list[int] = []

    @property
    def objective(self) -> float:
        return min(self.rival, self.incumbent.objective if self.incumbent else math.inf)

    def is_within_tol(self, bound: float) -> bool:
        """Without costs, any policy will do."""
        value = self.objective
        return value < math.inf and (
            not self.cost_weight or value - bound <= self._tol * abs(value)
        )

    def learn(self, bounds: Floats, multipliers: Floats, box: tuple[Floats, Floats]) -> None:
        """Records the cut cost_weight·f(y) + multipliers·y >= bound, valid for y in the box and not
        excluded."""
        cost_weights = self._sharing.cost_weights
        counts = (cost_weights > 0) & np.isfinite(bounds)
        divisor = np.where(counts, cost_weights, 1.0)
        self._minorants.append(
            (np.where(counts, bounds / divisor, -np.inf), multipliers / divisor[:, None], box)
        )

    def attempt(self, table: Floats, margin: float) -> Candidate | None:
        """Evaluates a new candidate, unless bounds show it worse than the incumbent by `margin`."""
        table = table + 0.0
        key = hash((table.tobytes(), self._effort.level))
        if self._pool.is_stopped() or key in self._tried or self._is_excluded(table):
            return None
        self._tried.add(key)
        least, cutoff = np.full(len(table), -np.inf), self.objective + max(margin, 0.0)
        # A rival's own table is evaluated too, for the hulls and the heuristics.
        cutoff = cutoff if self.incumbent else math.inf
        for bounds, multipliers, (lower, upper) in self._minorants:
            is_inside = ((lower <= table) & (table <= upper)).all(axis=1)
            values = bounds - (multipliers * table).sum(axis=1)
            least = np.maximum(least, np.where(is_inside, values, -np.inf))
        models, sharing, stop = self._models, self._sharing, self._pool.is_stopped
        rows = [row[:length] for row, length in zip(table, sharing.lengths, strict=True)]
        complete = partial(self._complete, table, self._effort.for_policy(len(models)))

        if self.is_binary and cutoff < math.inf:
            self._sweep(lambda s: models[s].relax(rows[s], stop), least, cutoff)
        answers, policy = self._sweep(complete, least, cutoff), None
        proved = self._expected(least)
        if len(answers) == len(models) and all(found.points for found in answers.values()):
            policy = self._consider([answers[s].points[0] for s in range(len(models))], table)
            if policy is self.incumbent and math.isfinite(proved):
                self.unproved = max(policy.objective - proved, 0.0) * self.cost_weight
        is_settled = (
            proved == math.inf or proved >= self.objective - self._tol * abs(self.objective) / 2
        )
        is_settled &= proved == math.inf or self.cost_weight > 0
        if self.is_binary and is_settled and len(self.no_goods) < MAX_NO_GOODS:
            self.floor = min(self.floor, proved)
            self.no_goods = np.vstack([self.no_goods, table[0]])
        return policy

    def offer(self, points: list[Floats]) -> Candidate:
        """Takes a policy from the extensive form, which overlooks unlikely scenarios' costs."""
        pairs = list(zip(self._models, points, strict=True))
        points = [model.know(x) for model, x in pairs]
        table, p = self._sharing.table(x[m.shared] for m, x in pairs), self._sharing.probabilities
        unlikely = np.flatnonzero(p < UNLIKELY * p.max()).tolist()
        complete = partial(self._complete, table, self._effort.for_policy(len(points)))
        for s, found in zip(unlikely, self._pool.each(complete, unlikely), strict=True):
            points[s] = found.points[0] if found.points else points[s]
        return self._consider(points, table)

    def _complete(self, table: Floats, limits: MipLimits, s: int) -> MipResult:
        model, stop = self._models[s], self._pool.is_stopped
        found = model.complete(table[s, : len(model.shared)], self.cost_weight, limits, stop)
        if found.outcome == "unbounded" and self._sharing.probabilities[s] == 0:
            return model.complete(table[s, : len(model.shared)], 0.0, limits, stop)
        return found

    def _consider(self, points: list[Floats], table: Floats) -> Candidate:
        costs = np.array([m.summary.value(x) for m, x in zip(self._models, points, strict=True)])
        policy = Candidate(points, table, costs, self._expected(costs))
        if self.incumbent is None or policy.objective <= self.incumbent.objective:
            self.incumbent = policy
        return policy

    def _is_excluded(self, table: Floats) -> bool:
        return self.is_binary and bool((self.no_goods == table[0]).all(axis=1).any())

    def descend(self, targets: Floats, weights: Floats) -> Floats | None:
        """A candidate near the targets, by the core's descent down the tree."""

        def decide(tasks: list[tuple[int, int, Floats]]) -> list[Floats | None]:
            def nearest(task: int) -> MipResult:
                s, start, values = tasks[task]
                weight, stop = weights[s, start : len(values)], self._pool.is_stopped
                return self._models[s].nearest(
                    values[:start], values[start:], weight, seconds, stop
                )

            seconds = self._effort.for_policy(len(self._models)).seconds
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
