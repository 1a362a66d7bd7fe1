"""Between passes: new vertices and a bound from one set of multipliers, then policies.

Steps over the known hulls cost little next to a mixed-integer solve, so several passes go by
between rounds. Since a round prices all scenarios at centred multipliers, each of its solves
serves the bound as well as the hull.
"""

from __future__ import annotations

import math
import time
from collections import deque

import numpy as np

from rph import _core
from rph._arrays import Floats
from rph._model.program import Family
from rph._oracles.integer.ascent import Ascent
from rph._oracles.integer.crew import Crew
from rph._oracles.integer.highs import Effort, Found
from rph._oracles.integer.neighbourhood import Neighbourhood
from rph._oracles.integer.oracle import HullOracle
from rph._oracles.integer.policies import Policies
from rph._oracles.integer.search import Clues, Search
from rph._oracles.integer.sharing import Sharing
from rph._oracles.integer.stall import Stall

_PASSES = (2, 10)
"""Between rounds: as a rule, and while the lack of a bound or a policy may have a reason that
only the master's passes reveal."""

_NODES = (200, 10**9)
"""The first and the last limit on a scenario's search. Its later nodes add little to the bound,
so the limit grows only once it accounts for much of the gap."""


class Rounds:
    def __init__(
        self, families: list[Family], sharing: Sharing, oracle: HullOracle, crew: Crew, tol: float
    ) -> None:
        """`families` has every scenario, or none."""
        self._sharing, self._oracle, self._crew, self._tol = sharing, oracle, crew, tol
        self._models = models = oracle.models
        self._policies = Policies(models, sharing, crew)
        self._neighbourhood = Neighbourhood(families, sharing, crew, tol)
        self._search = Search(sharing, crew, self._policies, self._neighbourhood)
        self._stall = Stall()
        self._ascent: Ascent | None = None
        self._due = self._rounds = 0
        self._nodes = _NODES[0]
        self._objectives: deque[float] = deque(maxlen=6)

    def after_pass(self, run: _core.Run, seconds_left: float) -> bool:
        """True once neither the bound nor the policy makes progress."""
        now = run.progress()
        if now["passes"] < self._due:
            return False
        self._crew.deadline = time.monotonic() + seconds_left
        self._oracle.awake.clear()
        try:
            self._oracle.finished = self._round(run)
        finally:
            self._oracle.awake.set()
            self._offer(run, -math.inf)
        self._due = now["passes"] + _PASSES[math.isinf(run.progress()["gap"])]
        return self._oracle.finished and not self._crew.halted()

    def _round(self, run: _core.Run) -> bool:
        crew, sharing, search = self._crew, self._sharing, self._search
        steps = [self._oracle.steps[s] for s in range(len(self._models))]
        self._rounds += 1
        self._take_from_master(run)
        if self._ascent is None:
            self._ascent = self._begin(run, steps)
            return False
        before, trial = crew.work, self._ascent.propose()
        answers = self._price(run, trial.multipliers)
        self._ascent.judge(trial)
        if run.verdict() or crew.halted():
            return False
        # The master's point is the best in the hulls, and the trial's the more cautious.
        work = crew.work - before
        relaxed = [step.points[0] for step in steps] if self._rounds % 2 else trial.points
        clues = Clues(relaxed, sharing.average(self._shared(relaxed)), self._ascent.metric, answers)
        search.explore(clues, work)
        self._offer(run, -math.inf)
        now = run.progress()
        if now["bound"] == math.inf:
            return True
        # A trial promises no more than its reach allows; the master's steps have no such limit.
        self._objectives.append(now["objective"])
        estimate = max(trial.promise, min(self._objectives))
        stuck = self._stall.observe(now["bound"], now["incumbent"], self._ascent.height(), estimate)
        if run.verdict() or not stuck:
            return False
        search.exhaust(clues, work)
        self._offer(run, -math.inf)
        return self._stall.confirm(run.progress()["incumbent"])

    def _begin(self, run: _core.Run, steps: list[Found]) -> Ascent:
        """A first policy from the first pass, which also tells how far the bound may rise."""
        sharing, models = self._sharing, self._models
        points = [step.points[0] for step in steps]
        answers = self._shared(points)
        metric = sharing.table(model.units**-2.0 for model in models)
        clues = Clues(None, sharing.average(answers), metric, answers)
        self._relax(run)
        if run.verdict() is None:
            self._search.explore(clues, sum(step.work for step in steps))
        self._offer(run, -math.inf)
        now, size = run.progress(), self._size(points) or models[0].outline.cost_unit
        gap = now["incumbent"] - now["bound"]
        gap = min(gap, size) if 0 < gap < math.inf else 0.1 * size
        return Ascent(models, sharing, self._crew, answers, gap)

    def _relax(self, run: _core.Run) -> None:
        """A relaxation that beats the scenarios' own optima is worth rounding."""
        alone = run.progress()["bound"]
        relaxation = self._neighbourhood.relaxation() if math.isfinite(alone) else None
        if relaxation and relaxation[0] >= alone:
            self._search.adopt(self._neighbourhood.around(relaxation[1], None, 0.0))
            self._offer(run, relaxation[0])

    def _price(self, run: _core.Run, u: Floats) -> Floats:
        """Offers the bound, and returns the scenarios' answers."""
        sharing, policies = self._sharing, self._policies
        effort, barred = self._effort(run), policies.barred

        def price(s: int) -> Found:
            linear = u[s, : sharing.lengths[s]]
            return self._models[s].price(
                sharing.scales[s], linear, effort, self._crew.halted, barred
            )

        found = self._crew.each(price, range(len(u)))
        bounds = np.array([answer.bound for answer in found])
        policies.learn(bounds, u)
        # A scenario with no point left has had all its candidates tried.
        rest = math.inf if (bounds == np.inf).any() else float(sharing.masses @ bounds)
        self._offer(run, min(rest, policies.floor))
        if policies.objective - rest <= 2 * self._unproved(found, u):
            self._nodes = min(4 * self._nodes, _NODES[1])
        pairs = zip(found, self._models, strict=True)
        return self._shared([(answer.points or model.hull.points())[0] for answer, model in pairs])

    def _unproved(self, found: list[Found], u: Floats) -> float:
        """How much higher the bound might be if every search had run to its end."""
        sharing, total = self._sharing, 0.0
        for s, (answer, model) in enumerate(zip(found, self._models, strict=True)):
            if not answer.points:
                return 0.0 if answer.outcome != "failed" else math.inf
            x, linear = answer.points[0], u[s, : sharing.lengths[s]]
            value = sharing.scales[s] * model.outline.value(x) + linear @ x[model.shared]
            total += sharing.masses[s] * (value - answer.bound)
        return total

    def _shared(self, points: list[Floats]) -> Floats:
        return self._sharing.table(x[m.shared] for m, x in zip(self._models, points, strict=True))

    def _size(self, points: list[Floats]) -> float:
        """Of the expected cost's terms."""
        terms = [m.outline.terms(x) for m, x in zip(self._models, points, strict=True)]
        return float(self._sharing.probabilities @ terms)

    def _effort(self, run: _core.Run) -> Effort:
        """No more exact than the present gap calls for."""
        now = run.progress()
        gap = now["incumbent"] - now["bound"]
        if not math.isfinite(gap):
            return self._models[0].exact
        slack = max(0.1 * gap, 0.2 * self._tol * abs(now["incumbent"]))
        return Effort(absolute=slack, nodes=self._nodes)

    def _take_from_master(self, run: _core.Run) -> None:
        """The master builds policies too, and may have one from an earlier run."""
        policy, used = run.policy(), self._sharing.used
        self._search.bound = run.progress()["bound"]
        if policy is not None and policy[2] < self._policies.objective:
            table = policy[0].reshape(len(used), -1)[:, : used.shape[1]]
            self._search.adopt(np.where(used, table, 0.0))

    def _offer(self, run: _core.Run, bound: float) -> None:
        if self._neighbourhood.is_infeasible:
            bound = math.inf
        policy = None
        if best := self._policies.best:
            pairs = zip(self._models, best.points, strict=True)
            x = np.concatenate([point[model.listed] for model, point in pairs])
            policy = (x, best.costs, best.objective, self._size(best.points))
        run.offer(min(bound, self._policies.objective, run.progress()["incumbent"]), policy)
        self._search.bound = run.progress()["bound"]
