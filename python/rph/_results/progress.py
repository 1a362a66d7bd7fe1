"""The state of a run after one pass."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Progress:
    """What a callback receives, and one entry of `Result.history`."""

    passes: int
    solves: int
    seconds: float
    objective: float
    """The expected objective of the scenarios' latest answers, which need not agree yet."""
    incumbent: float
    """The value of the best feasible policy so far; infinite while there is none."""
    bound: float
    gap: float
    primal_residual: float
    """The scenarios' disagreement, relative to the size of the decisions."""
    dual_residual: float
    """The movement of their average, in the multipliers' units and relative to their size."""
    mu: float
    stepsize: float
    mean_delay: float
    max_delay: int
    """The most updates in this pass that came between one worker's read and its write."""
