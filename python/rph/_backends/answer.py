"""What a checked solve of one program has shown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from rph._core import relative_gap
from rph._types import Floats, Ints

Outcome = Literal[
    "optimal",
    "feasible",
    "inexact",
    "infeasible",
    "unbounded",
    "time_limit",
    "interrupted",
    "failed",
]
"""`inexact` says that the only points found miss the rows by enough to matter in the objective."""

ScenarioDuals = Sequence[tuple[Ints, Floats]]
"""For each family: its scenarios, and their parts of the duals of its rows."""


@dataclass(frozen=True, eq=False)
class Answer:
    """`x`, where there is one, has been checked to be feasible."""

    status: Outcome
    message: str = ""
    """The solver's name and its own status."""
    x: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    size: float = 0.0
    """The size of the objective's terms."""
    zero: float = 0.0
    """An objective below this is lost in the error of those."""
    error: float = 0.0
    """By how much the objective may be too low, since the rows hold only to a tolerance."""
    retries: int = 0
    """The attempts after the first, apart from one that confirms infeasibility."""
    duals: Floats | None = None
    """Those that prove the bound: the slope of the optimum in each linear row's bounds."""
    scenario_duals: ScenarioDuals = ()
    """Of an extensive form, if they are exact enough to be the result's."""
    points: dict[int, Floats] = field(default_factory=dict)
    """Of an extensive form: all the columns of the few scenarios whose models were kept."""

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound, self.zero)
