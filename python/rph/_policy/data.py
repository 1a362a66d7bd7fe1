"""The fields of a policy, for the modules that print and store one."""

from dataclasses import dataclass, field
from typing import Any

from rph._policy.cuts import Cuts
from rph._program.risk import CVaR
from rph._results.data import Status
from rph._results.progress import Progress

REVISION = 1
"""Stored with a policy, whose cuts a run takes over only in the same revision. Raise it after
mending a fault that could make them false. A policy of any revision still decides."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PolicyData:
    status: Status
    message: str
    objective: float
    error: float
    bound: float
    gap: float
    passes: int
    solves: int
    seconds: float
    history: tuple[Progress, ...]
    stats: dict[str, Any] = field(default_factory=dict)
    method: str = "sddp"
    _cuts: Cuts | None = None
    """None if the run ended before every node had some, or the problem has no solution."""
    _measure: CVaR | None = None
    """The one that is nested."""
    _revision: int = REVISION
