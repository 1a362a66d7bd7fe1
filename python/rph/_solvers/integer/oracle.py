"""The master's calls. A step is a small quadratic program over the scenario's known hull."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rph import _core
from rph._backends.mip import MipLimits, MipResult
from rph._oracles.base import AnyWorker
from rph._solvers.integer.parameters import FIRST_GAP, STEP_WORK
from rph._solvers.integer.scenario import ScenarioModel
from rph._types import StopCheck


class HullOracle(AnyWorker):
    def __init__(self, models: list[ScenarioModel], workers: Callable[[], int]) -> None:
        self.models, self._workers = models, workers
        self.steps: dict[int, MipResult] = {}
        """Each scenario's latest step, in which the integers may be fractional."""
        self.awake = threading.Event()
        """Cleared during a round, to make the steps wait. They would compete for the GIL, and work
        on hulls that are about to change."""
        self.awake.set()
        self.finished = False
        """Once true, calls for bounds and policies are declined, since the rounds have given up."""

    def workers(self) -> int:
        return self._workers()

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        for place in range(len(calls)):
            while not (stop or self.awake.wait(0.05)):
                pass
            if stop:
                return
            call = calls.question(place)
            model = self.models[call["scenario"]]
            found = self._answer(model, call, stop.__bool__)
            if not found.points:
                calls.answer(place, found.outcome, work=found.work)
                continue
            x, summary = found.points[0], model.summary
            y, cost = x[model.listed], float(summary.cost @ x)
            cost += 0.0 if call["kind"] == "ray" else summary.constant
            value = call["cost_weight"] * cost + call["linear"] @ y[: len(call["linear"])]
            gap = max(value - found.bound, 0)
            calls.answer(place, "solved", y, cost, summary.terms(x), gap, found.work)

    def _answer(self, model: ScenarioModel, call: dict[str, Any], stop: StopCheck) -> MipResult:
        """The bound is on the call's objective, and finite only where that is linear."""
        kind, cost_weight, fixed = call["kind"], call["cost_weight"], call["fixed"]
        if kind == "step":
            return self._step(model, call, stop)
        if self.finished:
            return MipResult("failed")
        if kind == "bound" and cost_weight > 0 and len(model.shared):
            # The master gets only the relaxation: exact solves are kept for the rounds'
            # multipliers.
            return model.price_relaxation(cost_weight, call["linear"], stop)
        if kind == "bound":
            return model.price(cost_weight, call["linear"], model.exact, stop)
        span = slice(len(fixed), call["wanted"])
        target, weight = call["center"][span], call["weight"][span]
        if kind == "ray":
            return replace(model.direction(fixed, target, weight, stop), bound=-math.inf)
        if len(target):
            return model.nearest(fixed, target, weight, stop)
        return model.complete(fixed, cost_weight, stop)

    def _step(self, model: ScenarioModel, call: dict[str, Any], stop: StopCheck) -> MipResult:
        cost_weight, linear, weight, center = (
            call[k] for k in ("cost_weight", "linear", "weight", "center")
        )
        found = MipResult("solved")
        if not (len(weight) and model.hull):
            if len(model.shared):
                found = model.price(cost_weight, linear, MipLimits(relative=FIRST_GAP), stop)
            else:
                found = model.complete(call["fixed"], cost_weight, stop)
            if not found.points and not (len(weight) and model.hull):
                return found
        if len(weight):
            if model.is_unbounded and cost_weight > 0:
                return MipResult("unbounded")
            x = model.hull.step(cost_weight, linear, weight, center)
            found = MipResult("solved", (x,), work=found.work + STEP_WORK)
        self.steps[call["scenario"]] = found
        return found
