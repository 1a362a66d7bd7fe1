"""One scenario as the method sees it: what is known of it, and the way to ask for more."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rph._arrays import Floats
from rph._oracles.integer.highs import Effort, Found, Halt
from rph._oracles.integer.hull import Hull
from rph._oracles.integer.programs import Outline, Programs, Question, exact_effort

_REMEMBERED = 16
"""How many completions a scenario keeps."""

Ask = Callable[[Question, Halt], Found]


class ScenarioModel:
    """The questions are those of `Programs`. Every feasible point that they find joins `hull`."""

    def __init__(self, outline: Outline, ask: Ask, length: int, tol: float) -> None:
        self.outline, self._ask, self.exact = outline, ask, exact_effort(tol)
        self.listed, self.shared = outline.listed, outline.listed[:length]
        self.units = outline.units[:length]
        """Of the shared variables."""
        self.hull = Hull(outline.cost, outline.constant, self.shared)
        self.bottomless = False
        """Whether the cost falls for ever with the shared variables held."""
        self._completions: dict[bytes, Found] = {}
        self._lock = threading.Lock()

    def price(
        self, scale: float, linear: Floats, effort: Effort, halt: Halt, barred: Floats | None = None
    ) -> Found:
        def value(x: Floats) -> float:
            return float(scale * (self.outline.cost @ x) + linear @ x[self.listed[: len(linear)]])

        known = self.hull.points()
        if barred is not None and len(barred):
            known = [x for x in known if not (x[self.shared] == barred).all(axis=1).any()]
        question = partial(
            Programs.price,
            shared=len(self.shared),
            scale=scale,
            linear=linear,
            effort=effort,
            barred=barred,
            start=min(known, key=value, default=None),
        )
        return self._learn(question, halt)

    def price_relaxation(self, scale: float, linear: Floats, halt: Halt) -> Found:
        return self._ask(partial(Programs.price_relaxation, scale=scale, linear=linear), halt)

    def complete(self, fixed: Floats, scale: float, halt: Halt) -> Found:
        key = np.append(fixed, scale).tobytes()
        if (found := self._completions.get(key)) is not None:
            return replace(found, work=0.0)
        question = partial(Programs.complete, shared=len(self.shared), fixed=fixed, scale=scale)
        found = self._learn(question, halt)
        if found.outcome != "failed" and not halt():
            self._remember(key, found)
        return found

    def relax(self, fixed: Floats, halt: Halt) -> Found:
        """It spares `complete` if the relaxation's answer is integral."""
        key = np.append(fixed, 1.0).tobytes()
        if (found := self._completions.get(key)) is not None:
            return replace(found, work=0.0)
        found = self._learn(partial(Programs.relax, fixed=fixed), halt)
        if found.points:
            self._remember(key, found)
        return replace(found, points=())

    def nearest(self, fixed: Floats, target: Floats, weight: Floats, halt: Halt) -> Found:
        question = partial(Programs.nearest, fixed=fixed, target=target, weight=weight)
        return self._learn(question, halt)

    def direction(self, fixed: Floats, target: Floats, weight: Floats, halt: Halt) -> Found:
        question = partial(Programs.direction, fixed=fixed, target=target, weight=weight)
        return self._ask(question, halt)

    def _learn(self, question: Question, halt: Halt) -> Found:
        found = self._ask(question, halt)
        for x in found.points + found.seen:
            self.hull.add(x)
        if found.ray is not None:
            if found.ray[self.shared].any():
                self.hull.add_ray(found.ray)
            else:
                self.bottomless = True
        return found

    def _remember(self, key: bytes, found: Found) -> None:
        with self._lock:
            self._completions[key] = replace(found, points=found.points[:1])
            if len(self._completions) > _REMEMBERED:
                del self._completions[next(iter(self._completions))]
