"""When the rounds have stalled."""

from __future__ import annotations

import math

from rph._solvers.integer.parameters import MIN_PROGRESS, MIN_PROSPECT, PATIENCE


class Termination:
    def __init__(self) -> None:
        self._bound, self._incumbent, self._height = -math.inf, math.inf, -math.inf
        """At the latest progress."""
        self._idle = 0

    def observe(self, bound: float, incumbent: float, height: float, estimate: float) -> bool:
        """Takes a round's outcome, and says whether the run is stuck.

        `height` is the bundle method's value, and `estimate` what it may yet reach. A rise in
        `height` is progress even while it stays below the relaxation's bound.
        """
        gap = incumbent - bound
        climbed = height > self._height and height - self._height > MIN_PROGRESS * gap
        if climbed or self._is_progress(bound, incumbent):
            self._bound, self._incumbent, self._idle = bound, incumbent, 0
            self._height = max(self._height, height)
            return False
        self._idle += 1
        prospect = abs(estimate - min(bound, height))
        exhausted = math.isfinite(gap) and prospect <= MIN_PROSPECT * gap
        return self._idle >= PATIENCE[0 if exhausted else 1]

    def confirm(self, incumbent: float) -> bool:
        """Whether it is still stuck after a last search for policies."""
        return not self._is_progress(self._bound, incumbent)

    def _is_progress(self, bound: float, incumbent: float) -> bool:
        gains = [
            new - old
            for new, old in ((bound, self._bound), (-incumbent, -self._incumbent))
            if new > old
        ]
        gap = incumbent - bound
        # While one side is infinite the other may move for ever, so only its turning finite counts.
        return math.inf in gains or (math.isfinite(gap) and sum(gains) > MIN_PROGRESS * gap)
