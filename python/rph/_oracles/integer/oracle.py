"""The master's calls. A step is a small quadratic program over the scenario's known hull."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rph import _core
from rph._oracles.integer.highs import Effort, Found, Halt
from rph._oracles.integer.scenario import ScenarioModel

_STEP_WORK = 1e5

_FIRST = Effort(relative=0.02)
"""A scenario's own optimum only starts the method off."""


class HullOracle:
    def __init__(self, models: list[ScenarioModel], workers: Callable[[], int]) -> None:
        self.models, self._workers = models, workers
        self.steps: dict[int, Found] = {}
        """Each scenario's latest, in which the integers may be fractional."""
        self.awake = threading.Event()
        """Steps wait while this is clear: they would only take the GIL from those who add
        vertices, and push the multipliers on against hulls that are about to change."""
        self.awake.set()
        self.finished = False
        """Once true, bounds and policies are declined, since the best are known."""

    def workers(self) -> int:
        return self._workers()

    def placement(self) -> None:
        return None

    def batch(self, worker: int) -> int:
        return 1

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
            x, outline = found.points[0], model.outline
            y, cost = x[model.listed], float(outline.cost @ x)
            cost += 0.0 if call["kind"] == "ray" else outline.constant
            value = call["scale"] * cost + call["linear"] @ y[: len(call["linear"])]
            gap = max(value - found.bound, 0)
            calls.answer(place, "solved", y, cost, outline.terms(x), gap, found.work)

    def _answer(self, model: ScenarioModel, call: dict[str, Any], halt: Halt) -> Found:
        """The bound is on the call's objective, and finite only where that is linear."""
        kind, scale, fixed = call["kind"], call["scale"], call["fixed"]
        if kind == "step":
            return self._step(model, call, halt)
        if self.finished:
            return Found("failed")
        if kind == "bound" and scale > 0 and len(model.shared):
            # Exact solves go to the rounds' multipliers, which are better than the master's.
            return model.price_relaxation(scale, call["linear"], halt)
        if kind == "bound":
            return model.price(scale, call["linear"], model.exact, halt)
        span = slice(len(fixed), call["wanted"])
        target, weight = call["center"][span], call["weight"][span]
        if kind == "ray":
            return replace(model.direction(fixed, target, weight, halt), bound=-math.inf)
        if len(target):
            return model.nearest(fixed, target, weight, halt)
        return model.complete(fixed, scale, halt)

    def _step(self, model: ScenarioModel, call: dict[str, Any], halt: Halt) -> Found:
        scale, linear, weight, center = (call[k] for k in ("scale", "linear", "weight", "center"))
        found = Found("solved")
        if not (len(weight) and model.hull):
            if len(model.shared):
                found = model.price(scale, linear, _FIRST, halt)
            else:
                found = model.complete(call["fixed"], scale, halt)
            if not found.points and not (len(weight) and model.hull):
                return found
        if len(weight):
            if model.bottomless and scale > 0:
                return Found("unbounded")
            x = model.hull.step(scale, linear, weight, center)
            found = Found("solved", (x,), work=found.work + _STEP_WORK)
        self.steps[call["scenario"]] = found
        return found
