"""A round comes between passes: it finds new vertices and a bound, and then policies.

Steps over the known hulls cost little next to a mixed-integer solve, so several passes go by
between rounds. A round solves all scenarios at centred multipliers, so that each solve serves the
bound as well as the hull.
"""

from __future__ import annotations

import math
import time
from collections import deque

import numpy as np

from rph import _core
from rph._backends.mip import MipLimits, MipResult
from rph._oracles.base import ScaledOracle
from rph._program.family import Family
from rph._solvers.integer.evaluator import PolicyEvaluator
from rph._solvers.integer.heuristics import Hints, PrimalHeuristics
from rph._solvers.integer.neighbourhood import Neighbourhood
from rph._solvers.integer.oracle import HullOracle
from rph._solvers.integer.parameters import NODE_LIMITS, PASSES_PER_ROUND
from rph._solvers.integer.proximal_bundle import ProximalBundle
from rph._solvers.integer.sharing import Sharing
from rph._solvers.integer.termination import Termination
from rph._solvers.integer.thread_pool import ThreadPool
from rph._stats import Stats
from rph._types import Floats


class Rounds:
    def __init__(
        self, families: list[Family], sharing: Sharing, oracle: HullOracle, tol: float, stats: Stats
    ) -> None:
        """`families` has every scenario, or none."""
        self._sharing, self._oracle, self._tol, self._stats = sharing, oracle, tol, stats
        self._models = models = oracle.models
        self._pool = pool = ThreadPool(oracle.workers, stats)
        self.oracle = ScaledOracle(oracle, models[0].summary.scales, models[0].summary.cost_scale)
        self._evaluator = PolicyEvaluator(models, sharing, pool)
        self._neighbourhood = Neighbourhood(families, sharing, pool, tol)
        self._heuristics = PrimalHeuristics(sharing, pool, self._evaluator, self._neighbourhood)
        self._termination = Termination()
        self._bundle: ProximalBundle | None = None
        self._due = self._rounds = 0
        self._nodes = NODE_LIMITS[0]
        self._objectives: deque[float] = deque(maxlen=6)

    def close(self) -> None:
        self._pool.close()

    def after_pass(self, run: _core.Run, seconds_left: float) -> None:
        """Takes a round if one is due, and gives the run up once no round makes progress."""
        now = run.progress()
        if now["passes"] < self._due:
            return
        self._pool.deadline = time.monotonic() + seconds_left
        self._oracle.awake.clear()
        try:
            with self._stats.phase("policies"):
                self._oracle.finished = self._round(run)
        finally:
            self._oracle.awake.set()
            self._offer(run, -math.inf)
        self._due = now["passes"] + PASSES_PER_ROUND[math.isinf(run.progress()["gap"])]
        if self._oracle.finished and not self._pool.is_stopped():
            run.give_up()

    def _round(self, run: _core.Run) -> bool:
        pool, sharing, heuristics = self._pool, self._sharing, self._heuristics
        steps = [self._oracle.steps[s] for s in range(len(self._models))]
        self._rounds += 1
        self._take_from_master(run)
        if self._bundle is None:
            self._bundle = self._begin(run, steps)
            return False
        with self._stats.phase("bounds"):
            before, trial = pool.work, self._bundle.propose()
            answers = self._price(run, trial.multipliers)
            self._bundle.update(trial)
        if run.has_ended() or pool.is_stopped():
            return False
        # The heuristics start in turn from the master's point and from the trial's.
        work = pool.work - before
        relaxed = [step.points[0] for step in steps] if self._rounds % 2 else trial.points
        hints = Hints(relaxed, sharing.average(self._shared(relaxed)), self._bundle.metric, answers)
        heuristics.explore(hints, work)
        self._offer(run, -math.inf)
        now = run.progress()
        # The trial's prediction is limited by its step size, so the master's objective counts too.
        self._objectives.append(now["objective"])
        estimate = max(trial.predicted, min(self._objectives))
        stuck = self._termination.observe(
            now["bound"], now["incumbent"], self._bundle.height(), estimate
        )
        if run.has_ended() or not stuck:
            return False
        heuristics.exhaust(hints, work)
        self._offer(run, -math.inf)
        return self._termination.confirm(run.progress()["incumbent"])

    def _begin(self, run: _core.Run, steps: list[MipResult]) -> ProximalBundle:
        """Finds a first policy, whose gap sets the bundle method's first step size."""
        sharing, models = self._sharing, self._models
        points = [step.points[0] for step in steps]
        answers = self._shared(points)
        metric = sharing.table(model.scales**-2.0 for model in models)
        hints = Hints(None, sharing.average(answers), metric, answers)
        self._relax(run)
        if not run.has_ended():
            self._heuristics.explore(hints, sum(step.work for step in steps))
        self._offer(run, -math.inf)
        now, size = run.progress(), self._size(points) or models[0].summary.cost_scale
        gap = now["incumbent"] - now["bound"]
        gap = min(gap, size) if 0 < gap < math.inf else 0.1 * size
        return ProximalBundle(models, sharing, self._pool, answers, gap)

    def _relax(self, run: _core.Run) -> None:
        """Solves the extensive form's relaxation, and rounds it if it improves the bound."""
        alone = run.progress()["bound"]
        relaxation = self._neighbourhood.relaxation() if math.isfinite(alone) else None
        if relaxation and relaxation[0] >= alone:
            self._heuristics.adopt(self._neighbourhood.around(relaxation[1], None, 0.0))
            self._offer(run, relaxation[0])

    def _price(self, run: _core.Run, u: Floats) -> Floats:
        """Offers the bound, and returns the scenarios' answers."""
        sharing, evaluator = self._sharing, self._evaluator
        limits, no_goods = self._limits(run), evaluator.no_goods

        def price(s: int) -> MipResult:
            linear = u[s, : sharing.lengths[s]]
            return self._models[s].price(
                sharing.cost_weights[s], linear, limits, self._pool.is_stopped, no_goods
            )

        found = self._pool.each(price, range(len(u)))
        bounds = np.array([answer.bound for answer in found])
        evaluator.learn(bounds, u)
        # If the no-good cuts leave a scenario infeasible, every candidate has been evaluated.
        rest = math.inf if (bounds == np.inf).any() else float(sharing.masses @ bounds)
        self._offer(run, min(rest, evaluator.floor))
        if evaluator.objective - rest <= 2 * self._unproved(found, u):
            self._nodes = min(4 * self._nodes, NODE_LIMITS[1])
        pairs = zip(found, self._models, strict=True)
        return self._shared([(answer.points or model.hull.points())[0] for answer, model in pairs])

    def _unproved(self, found: list[MipResult], u: Floats) -> float:
        """How much higher the bound might be if every search had run to its end."""
        sharing, total = self._sharing, 0.0
        for s, (answer, model) in enumerate(zip(found, self._models, strict=True)):
            if not answer.points:
                return 0.0 if answer.outcome != "failed" else math.inf
            x, linear = answer.points[0], u[s, : sharing.lengths[s]]
            value = sharing.cost_weights[s] * model.summary.value(x) + linear @ x[model.shared]
            total += sharing.masses[s] * (value - answer.bound)
        return total

    def _shared(self, points: list[Floats]) -> Floats:
        return self._sharing.table(x[m.shared] for m, x in zip(self._models, points, strict=True))

    def _size(self, points: list[Floats]) -> float:
        """The expected sum of the absolute values of the cost's terms."""
        terms = [m.summary.terms(x) for m, x in zip(self._models, points, strict=True)]
        return float(self._sharing.probabilities @ terms)

    def _limits(self, run: _core.Run) -> MipLimits:
        """Limits that make a solve no more exact than the present gap calls for."""
        now = run.progress()
        gap = now["incumbent"] - now["bound"]
        if not math.isfinite(gap):
            return self._models[0].exact
        slack = max(0.1 * gap, 0.2 * self._tol * abs(now["incumbent"]))
        return MipLimits(absolute=slack, nodes=self._nodes)

    def _take_from_master(self, run: _core.Run) -> None:
        """Adopts the master's incumbent, which may be its own or from an earlier run."""
        policy, used = run.incumbent(), self._sharing.used
        self._heuristics.bound = run.progress()["bound"]
        if policy is not None and policy.objective < self._evaluator.objective:
            table = policy.x.reshape(len(used), -1)[:, : used.shape[1]]
            self._heuristics.adopt(np.where(used, table, 0.0))

    def _offer(self, run: _core.Run, bound: float) -> None:
        if self._neighbourhood.is_infeasible:
            bound = math.inf
        policy = None
        if best := self._evaluator.incumbent:
            pairs = zip(self._models, best.points, strict=True)
            x = np.concatenate([point[model.listed] for model, point in pairs])
            policy = _core.Policy(x, best.costs, best.objective, self._size(best.points))
        run.offer(min(bound, self._evaluator.objective, run.progress()["incumbent"]), policy)
        self._heuristics.bound = run.progress()["bound"]
