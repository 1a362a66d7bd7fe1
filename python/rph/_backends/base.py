"""What a solver is asked, and what it says. Nothing that it says is trusted yet.

A `Claim` answers one whole program. An `Engine` answers many tasks that differ in the objective.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from rph._types import Floats, StopCheck

Outcome = Literal["solved", "infeasible", "unbounded", "failed"]


@dataclass(frozen=True, eq=False)
class Claim:
    kind: Literal["point", "infeasible", "ray"]
    """A ray comes with `x`, and infeasibility with `duals`, where they need checking."""
    message: str
    x: Floats | None = None
    duals: Floats | None = None
    """One a row, positive where the lower side binds."""
    bound: float = -math.inf
    """From branch and bound."""
    infeasibility_cost: float = 0.0
    """The residuals times the multipliers, which bounds their effect on the objective."""
    converged: bool = True
    """False for the last iterate of an interior-point method that gave up."""
    finer: Callable[[], "Claim"] | None = None
    """Goes on from this point to a more exact one."""


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise cost_weight f(x) + linear x + diagonal x² / 2, with f the program's objective."""

    cost_weight: float
    linear: Floats
    diagonal: Floats
    accuracy: float
    stop: StopCheck
    start: Any = None
    """From an earlier `Attempt`."""


@dataclass(frozen=True, eq=False)
class Attempt:
    outcome: Outcome
    message: str
    x: Floats | None = None
    duals: Floats | None = None
    """One a row, positive where the lower side binds."""
    start: Any = None
    work: float = 1e6
    gap: float = math.inf
    """The absolute gap that branch and bound has left."""


class Engine(Protocol):
    def attempt(self, task: Task) -> Attempt: ...
