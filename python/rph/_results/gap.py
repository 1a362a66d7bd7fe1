"""The one definition of the gap."""

import math

ZERO = 1e-8
"""A value within this share of the size of the objective's terms cannot be told from zero."""


def relative_gap(objective: float, bound: float, size: float = 0.0) -> float:
    """|objective - bound| over the larger of the two; 0 when both are zero next to `size`."""
    if not (math.isfinite(objective) and math.isfinite(bound)):
        return math.inf
    larger = max(abs(objective), abs(bound))
    return 0.0 if larger <= ZERO * size else abs(objective - bound) / larger
