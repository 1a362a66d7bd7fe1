"""When more rounds are not worth their time."""

from __future__ import annotations

import math

_PROGRESS = 0.1
"""The share of the gap that has to close for some rounds to count as progress."""

_PROSPECT = 0.4
"""The share of the gap below which a promised gain in the bound is too little."""

_PATIENCE = (2, 10)
"""Rounds without progress: once the hulls promise no better bound, and while they still do."""


class Stall:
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
        climbed = height > self._height and height - self._height > _PROGRESS * gap
        if climbed or self._is_progress(bound, incumbent):
            self._bound, self._incumbent, self._idle = bound, incumbent, 0
            self._height = max(self._height, height)
            return False
        self._idle += 1
        prospect = abs(estimate - min(bound, height))
        exhausted = math.isfinite(gap) and prospect <= _PROSPECT * gap
        return self._idle >= _PATIENCE[0 if exhausted else 1]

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
        # With one side missing, the other may move for ever; only finding it is progress.
        return math.inf in gains or (math.isfinite(gap) and sum(gains) > _PROGRESS * gap)
