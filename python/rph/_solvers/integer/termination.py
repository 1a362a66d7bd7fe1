"""When more rounds are not worth their time."""

from __future__ import annotations

import math

from rph._solvers.integer.parameters import MIN_PROGRESS, MIN_PROSPECT, PATIENCE


class Termination:
    def __init__(self) -> None:
        self._bound, self._incumbent, self._height = -math.inf, math.inf, -math.inf
        """At the latest progress."""
        self._idle = 0

    def observe(self, bound: float, incumbent: float, height: float, estimate: float) -> bool:
        """Take a round's outcome, and say whether the run is stuck.

        The multipliers have climbed to `height`, and may reach `estimate`. Their climb is progress
        even while it stays below a bound from elsewhere.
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
        """Whether it is still stuck after a last search for evaluator."""
        return not self._is_progress(self._bound, incumbent)

    def _is_progress(self, bound: float, incumbent: float) -> bool:
        gains = [
            new - old
            for new, old in ((bound, self._bound), (-incumbent, -self._incumbent))
            if new > old
        ]
        gap = incumbent - bound
        # With one side missing, the other may move for ever; only finding it is progress.
        return math.inf in gains or (math.isfinite(gap) and sum(gains) > MIN_PROGRESS * gap)
