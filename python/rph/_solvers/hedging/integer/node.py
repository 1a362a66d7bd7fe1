"""A node of the search: a box for the shared variables, and the state of its multipliers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rph._solvers.hedging.integer.parameters import (
    LEAST_SPREAD,
    MIN_PROGRESS,
    MIN_PROSPECT,
    WINDOWS,
)
from rph._solvers.hedging.integer.scenario import ScenarioModel
from rph._solvers.hedging.integer.sharing import Sharing
from rph._types import Bools, Floats


@dataclass(eq=False)
class Node:
    lower: Floats
    upper: Floats
    """By shared variable."""
    centre: Floats
    """The table of multipliers from which a step starts."""
    consensus: Floats
    values: Floats
    """Each scenario's value at the centre, over its hull in the parent."""
    step_size: float | None = None
    """None until the hulls have points."""
    bound: float = -math.inf
    depth: int = 0
    heights: list[float] = field(default_factory=list)
    """The Lagrangian at the centre: on entry, and after each step."""
    prospects: list[float] = field(default_factory=list)
    """The gain that each step expected."""

    def __lt__(self, other: Node) -> bool:
        return (self.bound, -self.depth) < (other.bound, -other.depth)

    @classmethod
    def root(cls, sharing: Sharing, centre: Floats, consensus: Floats) -> Node:
        far = np.full(sharing.count, np.inf)
        return cls(-far, far, centre, consensus, np.full(len(centre), np.inf))

    def box(self, sharing: Sharing) -> tuple[Floats, Floats]:
        return sharing.spread(self.lower), sharing.spread(self.upper)

    def is_spent(self, gap: float) -> bool:
        """Whether its steps no longer close much of the gap. While a step expects far more than the
        one before, it is only the step size that holds them back."""
        before, latest = [0.0, 0.0, *self.prospects][-2:]
        is_flat = latest <= min(MIN_PROSPECT * gap, 1.2 * before + 1e-6 * gap)
        return is_flat or self.is_stuck(gap)

    def is_stuck(self, gap: float) -> bool:
        """While the steps expect much, they are still learning the hulls, and get longer."""
        is_learning = self.prospects[-1] > MIN_PROGRESS * gap
        heights, window = self.heights, WINDOWS[self.depth > 0] * (4 if is_learning else 1)
        return len(heights) > window and not heights[-1] - heights[-1 - window] > MIN_PROGRESS * gap

    def split(
        self, sharing: Sharing, models: list[ScenarioModel], consensus: Floats, whole: Bools
    ) -> list[Node]:
        """At the variable on which the points that the latest step mixed differ most, an integer if
        any does. None if they agree."""
        scales = sharing.table(model.scales for model in models)
        is_whole = sharing.collapse(whole) > 0
        pairs = zip(models, consensus, strict=True)
        squares = sharing.table(m.hull.dispersion(row[: len(m.shared)]) for m, row in pairs)
        weights = np.repeat(sharing.masses, sharing.lengths)
        relative = squares[sharing.used] / scales[sharing.used] ** 2
        spreads = np.bincount(sharing.slots, weights * relative, len(self.lower))
        is_open = sharing.collapse(sharing.table([relative])) > LEAST_SPREAD**2
        is_open &= self.lower < self.upper
        if not is_open.any():
            return []
        is_open &= is_whole | ~(is_open & is_whole).any()
        k = int(np.argmax(np.where(is_open, spreads, -1.0)))
        below = above = sharing.collapse(consensus)[k]
        if is_whole[k]:
            below = min(max(math.floor(below + 1e-6), self.lower[k]), self.upper[k] - 1)
            above = below + 1
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[k], upper[k] = above, below
        child = replace(self, depth=self.depth + 1)
        return [
            replace(child, upper=upper, heights=[], prospects=[]),
            replace(child, lower=lower, heights=[], prospects=[]),
        ]
