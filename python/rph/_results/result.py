"""The answer of a run."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from rph._arrays import Floats
from rph._model.layout import Layout
from rph._model.tree import ScenarioTree
from rph._results.progress import Progress

Status = Literal[
    "optimal",
    "converged",
    "stalled",
    "time_limit",
    "pass_limit",
    "interrupted",
    "infeasible",
    "unbounded",
]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A policy, its value, and a bound on how much better any policy can be."""

    status: Status
    message: str
    objective: float
    bound: float
    gap: float
    passes: int
    solves: int
    seconds: float
    history: tuple[Progress, ...]
    x: Floats
    """Scenarios by listed variables, stage after stage."""
    scenario_costs: Floats
    """Each scenario's own objective under the policy, in the model's sense."""
    value_at_risk: float | None = None
    _tree: ScenarioTree
    _layout: Layout
    _state: dict[str, Floats] = field(default_factory=dict)
    """What an iterative solver needs to go on from here; empty for the extensive form."""
    _fingerprint: str = ""
    """The digest of the problem that was solved; empty if it was never compiled here."""

    def decision(self, stage: int = 0, scenario: int = 0) -> dict[str, Floats]:
        """One stage's variables by name, each in its own shape."""
        return self._layout.split(self.x[scenario], stage)
