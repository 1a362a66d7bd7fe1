"""The state of a run after one pass."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Progress:
    """What a callback receives, and one entry of `Result.history`.

    Attributes:
        passes (int): With `solves` and `seconds`, the effort so far in this run.
        incumbent (float): The best feasible policy's value. With `bound` it gives `gap`.
        objective (float): The mean of the scenarios' latest answers, which need not agree yet.
        primal_residual (float): The scenarios' relative disagreement. `dual_residual` is the
            movement of their average. With Benders or integers both hold the gap, up to 1.
        mu (float): The geometric mean of those in use; `stepsize` is the step.
        mean_delay (float): With `max_delay`, the updates between a worker's read and its write.

    In SDDP, `objective` is the cost of the pass's own path, or infinite if that says nothing.
    `incumbent` is the latest estimate of the policy's value, and `gap` reaches to its far end.
    """

    passes: int
    solves: int
    seconds: float
    objective: float
    incumbent: float
    bound: float
    gap: float
    primal_residual: float
    dual_residual: float
    mu: float
    stepsize: float
    mean_delay: float
    max_delay: int
