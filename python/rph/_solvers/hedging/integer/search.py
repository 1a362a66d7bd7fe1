"""Branch and bound on the shared variables, with Lagrangian bounds (Carøe and Schultz, 1999).

A round takes one step of the multipliers in one node. Every scenario's program is solved at them,
which gives both a bound and new points for the hulls. The heuristics then get their share.
"""

import heapq
import math
from dataclasses import replace

import numpy as np

from rph import _core
from rph._backends.mip import MipLimits, MipResult
from rph._program.family import Family
from rph._solvers.hedging.integer.effort import Effort
from rph._solvers.hedging.integer.evaluator import PolicyEvaluator
from rph._solvers.hedging.integer.heuristics import Hints, PrimalHeuristics
from rph._solvers.hedging.integer.multipliers import admissible
from rph._solvers.hedging.integer.neighbourhood import Neighbourhood
from rph._solvers.hedging.integer.node import Node
from rph._solvers.hedging.integer.parameters import PRUNED, UNPROVED
from rph._solvers.hedging.integer.proximal_bundle import ProximalBundle
from rph._solvers.hedging.integer.scenario import ScenarioModel
from rph._solvers.hedging.integer.sharing import Sharing
from rph._solvers.hedging.integer.thread_pool import ThreadPool
from rph._stats import Stats
from rph._types import Floats


class Search:
    def __init__(
        self,
        families: list[Family],
        models: list[ScenarioModel],
        sharing: Sharing,
        pool: ThreadPool,
        tol: float,
    ) -> None:
        """`families` has every scenario, or none."""
        self.sharing, self._models, self._pool, self._tol = sharing, models, pool, tol
        self._effort = effort = Effort(pool, tol)
        self.evaluator = evaluator = PolicyEvaluator(models, sharing, pool, effort, tol)
        self._neighbourhood = Neighbourhood(families, sharing, pool, effort, tol)
        self._heuristics = PrimalHeuristics(sharing, pool, evaluator, self._neighbourhood)
        self._bundle = ProximalBundle(models, sharing, pool)
        self.cost_scale = models[0].summary.cost_scale
        self.bound, self.ignores_costs = -math.inf, False
        self.estimate: float | None = None
        """What the latest round expected of its bound."""
        self.culprit: int | None = None
        """A scenario that is infeasible by itself."""
        self._open: list[Node] = []
        self._node: Node | None = None
        self._closed = math.inf
        """The least bound of the closed nodes."""

    @property
    def is_exhausted(self) -> bool:
        return self._node is None and not self._open

    def raise_bound(self, bound: float) -> None:
        # A feasible policy overrules a proof of infeasibility, which rounding may have made.
        if bound < math.inf or self.evaluator.objective == math.inf:
            self.bound = self._heuristics.bound = max(self.bound, bound)

    def ignore_costs(self) -> None:
        """From now on it only asks whether any policy is feasible."""
        self.ignores_costs, self.evaluator.cost_weight = True, 0.0
        self.sharing.cost_weights[:] = 0.0

    def policy(self) -> _core.Policy | None:
        if (best := self.evaluator.incumbent) is None:
            return None
        pairs = list(zip(self._models, best.points, strict=True))
        x = np.concatenate([point[model.listed] for model, point in pairs])
        return _core.Policy(x, best.costs, best.objective, self._size(best.points))

    def begin(
        self, relaxed: _core.Policy | None, x: Floats, u: Floats, start: Floats | None
    ) -> None:
        """Takes the relaxation's policy, decisions and multipliers, and looks for a first policy.
        `start` has an earlier run's decisions."""
        sharing, models, points = self.sharing, self._models, None
        centre = sharing.table([u]) * (not self.ignores_costs)
        self._node = Node.root(sharing, centre - sharing.average(centre), sharing.spread(x))
        consensus = self._node.consensus
        if relaxed is not None:
            points = [np.full(len(model.summary.cost), np.nan) for model in models]
            for model, point, row in zip(
                models, points, relaxed.x.reshape(len(models), -1), strict=True
            ):
                point[model.listed] = row
            if np.isfinite(table := self._shared(points)).all():
                consensus = table
        metric = sharing.table(model.scales**-2.0 for model in models)
        earlier = None if start is None else sharing.spread(start)
        self._heuristics.begin(Hints(points, consensus, metric, consensus), earlier)

    def round(self, stats: Stats) -> None:
        if (node := self._node or self._take()) is None:
            return
        before, node.bound = self._pool.work, max(node.bound, self.bound)
        with stats.phase("bounds"):
            if node.step_size is None:
                self._open_root(node)
                return
            if not node.heights and not self._enter(node):
                return
            trial = self._bundle.propose(node, gap := self._gap(node))
            slack = self._limits(node, 1).absolute
            found = self._price(node, trial.multipliers, range(len(self._models)))
            if self._pool.is_stopped():
                return
            self._bundle.update(node, trial, gap)
            self._take_bound(node, found, trial.multipliers)
        self.estimate = trial.predicted if math.isfinite(trial.predicted) else self.estimate
        if node.bound < self._cutoff and self.bound < self._cutoff:
            consensus = self.sharing.average(self._shared(trial.points))
            hints = Hints(trial.points, consensus, self._bundle.metric, self._answers(found))
            with stats.phase("policies"):
                self._heuristics.explore(hints, self._pool.work - before)
                if self._neighbourhood.is_infeasible:
                    self.raise_bound(math.inf)
                if not self._pool.is_stopped():
                    self._decide(node, hints, self._unproved(found, trial.multipliers) - slack)
        self._prune()

    @property
    def _cutoff(self) -> float:
        value = self.evaluator.objective
        return value - PRUNED * self._tol * abs(value) if value < math.inf else value

    def _gap(self, node: Node) -> float:
        """Or a guess at it, while it is infinite."""
        size = self._size([model.hull.latest for model in self._models]) or self.cost_scale
        gap = self.evaluator.objective - node.bound
        return min(gap, size) if 0 < gap < math.inf else 0.1 * size

    def _take(self) -> Node | None:
        self._node = heapq.heappop(self._open) if self._open else None
        return self._node

    def _open_root(self, node: Node) -> None:
        """Solves the scenarios at the relaxation's multipliers, for the hulls' first points."""
        found = self._price(node, node.centre, range(len(self._models)))
        if suspects := [s for s, answer in enumerate(found) if answer.outcome == "infeasible"]:
            # It may be only the no-good cuts that leave them nothing.
            alone = zip(suspects, self._price(node, node.centre, suspects, False), strict=True)
            self.culprit = next((s for s, own in alone if own.outcome == "infeasible"), None)
        self._take_bound(node, found, node.centre)
        if all(model.hull for model in self._models):
            node.centre = admissible(node.centre, self.sharing, self._models, self._pool)
            node.step_size = self._bundle.begin(self._answers(found), self._gap(node))
        elif not self._pool.is_stopped() and node.bound < math.inf and not self._effort.grow():
            self._close(node)
        self._prune()

    def _enter(self, node: Node) -> bool:
        """Confines the hulls to a node, and solves again the scenarios whose best point that has
        taken away. Returns whether the node is ready for a step."""
        for model, lower, upper in zip(self._models, *node.box(self.sharing), strict=True):
            model.hull.confine(lower[: len(model.shared)], upper[: len(model.shared)])
        values = self._bundle.values(node.centre)
        changed = np.flatnonzero(values > node.values + 1e-9 * abs(values.clip(-1e300, 1e300)))
        found = self._price(node, node.centre, changed.tolist())
        if any(answer.outcome == "infeasible" for answer in found):
            node.bound = math.inf
        elif all(model.hull for model in self._models):
            node.heights.append(self._bundle.height(node.centre))
            if node.heights[0] >= self._cutoff:
                every = range(len(self._models))
                self._take_bound(node, self._price(node, node.centre, every), node.centre)
            if node.bound < self._cutoff:
                return True
        elif not self._pool.is_stopped() and not self._effort.grow():
            self._close(node)
        self._prune()
        return False

    def _limits(self, node: Node, count: int) -> MipLimits:
        value = self.evaluator.objective
        return self._effort.for_bound(count, value - max(node.bound, self.bound), value)

    def _price(
        self, node: Node, u: Floats, scenarios: range | list[int], excludes: bool = True
    ) -> list[MipResult]:
        sharing, box = self.sharing, node.box(self.sharing)
        no_goods = self.evaluator.no_goods[: None if excludes else 0]
        limits = self._limits(node, len(scenarios))

        def price(s: int) -> MipResult:
            own, stop = slice(sharing.lengths[s]), self._pool.is_stopped
            linear, ends = u[s, own], (box[0][s, own], box[1][s, own])
            weight = sharing.cost_weights[s]
            return self._models[s].price(weight, linear, ends, no_goods, limits, stop)

        return self._pool.each(price, scenarios)

    def _take_bound(self, node: Node, found: list[MipResult], u: Floats) -> None:
        bounds = np.array([answer.bound for answer in found])
        if (bounds == np.inf).any():
            node.bound = math.inf
        elif not self.ignores_costs:
            self.evaluator.learn(bounds, u, node.box(self.sharing))
            node.bound = max(node.bound, float(self.sharing.masses @ bounds))

    def _decide(self, node: Node, hints: Hints, unproved: float) -> None:
        """Once more steps would gain little: searches harder, or branches."""
        gap = self._gap(node)
        if unproved + self.evaluator.unproved >= UNPROVED * gap and self._effort.grow():
            self._heuristics.refine()
        elif node.is_spent(gap):
            self._heuristics.adopt_if_whole(hints.consensus)
            parent = replace(node, values=self._bundle.values(node.centre))
            if children := parent.split(
                self.sharing, self._models, hints.consensus, self.evaluator.is_whole
            ):
                self._node = None
                for child in children:
                    heapq.heappush(self._open, child)
            elif node.is_stuck(gap):
                self._close(node)

    def _close(self, node: Node) -> None:
        self._closed, self._node = min(self._closed, node.bound), None

    def _prune(self) -> None:
        """Closes the nodes that cannot hold a better policy, and raises the bound."""
        cutoff = self._cutoff
        if self._node and self._node.bound >= cutoff:
            self._close(self._node)
        if self._open and self._open[0].bound >= cutoff:
            self._closed, self._open = min(self._closed, self._open[0].bound), []
        bounds = [node.bound for node in (self._node, *self._open[:1]) if node]
        # The nodes' bounds leave out the candidates that no-good cuts exclude.
        evaluator = self.evaluator
        self.raise_bound(min(self._closed, evaluator.floor, evaluator.objective, *bounds))

    def _unproved(self, found: list[MipResult], u: Floats) -> float:
        """How much higher the bound might be if every search had run to its end."""
        sharing, total = self.sharing, 0.0
        for s, (answer, model) in enumerate(zip(found, self._models, strict=True)):
            if answer.points:
                x, linear = answer.points[0], u[s, : sharing.lengths[s]]
                value = sharing.cost_weights[s] * model.summary.value(x) + linear @ x[model.shared]
                total += sharing.masses[s] * (value - answer.bound)
            elif answer.outcome == "failed":
                return math.inf
        return total

    def _answers(self, found: list[MipResult]) -> Floats:
        pairs = zip(found, self._models, strict=True)
        return self._shared([own.points[0] if own.points else m.hull.latest for own, m in pairs])

    def _shared(self, points: list[Floats]) -> Floats:
        return self.sharing.table(x[m.shared] for m, x in zip(self._models, points, strict=True))

    def _size(self, points: list[Floats]) -> float:
        """The expected sum of the absolute values of the cost's terms."""
        terms = [m.summary.terms(x) for m, x in zip(self._models, points, strict=True)]
        return float(self.sharing.probabilities @ terms)
