"""`SDDPSolver`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from rph._errors import ModelError
from rph._graph.problem import StagewiseProblem
from rph._options import known_keywords
from rph._policy.policy import Policy
from rph._results.progress import Progress
from rph._solvers.loop.options import Iterative
from rph._solvers.loop.settings import Settings
from rph._solvers.parameters import MAX_SDDP_PASSES
from rph._solvers.sddp.loop import Loop
from rph._stats import Stats

if TYPE_CHECKING:
    from distributed import Client


@known_keywords
@dataclass(frozen=True, eq=False, kw_only=True)
class SDDPSolver:
    """Stochastic dual dynamic programming, for a `StagewiseProblem` with convex or integer stages.

    The options are those of `rph.solve`, with these differences.

    Attributes:
        tol (float): The relative gap to prove or, where that is out of reach, to show by
            simulation. Without it the run aims for 1e-4, but also ends once the bound settles.
        max_passes (int): 100,000 by default. A pass is one path, and a cut at each of its stages.
        start (Policy): Its cuts are kept if only the initial state has changed. On other data, its
            states are where the first cuts are made.
        client (Client): A Dask client, whose workers make the passes. `threads` then only values
            the policy, and a `seed` does not repeat a run.
    """

    tol: float | None = None
    threads: int | None = None
    max_time: float | None = None
    max_passes: int | None = None
    seed: int | None = None
    progress: bool | None = None
    callback: Callable[[Progress], object] | None = None
    start: Policy | None = None
    checkpoint: str | os.PathLike[str] | None = None
    client: Client | None = None
    _settings: Settings = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if self.start is not None and not isinstance(self.start, Policy):
            raise ModelError(
                f"start is a {type(self.start).__name__}; give an earlier rph.Policy, such as "
                "rph.Policy.load(path)"
            )
        own = {"tol": Iterative.tol if self.tol is None else self.tol, "start": None}
        own["max_passes"] = MAX_SDDP_PASSES if self.max_passes is None else self.max_passes
        vars(self)["_settings"] = Settings.checked("sddp", vars(self) | own)

    def run(self, problem: StagewiseProblem) -> Policy:
        """Train until the gap closes, the bound settles or a limit is reached."""
        if not isinstance(problem, StagewiseProblem):
            raise ModelError(
                f"SDDPSolver takes an rph.StagewiseProblem, not {type(problem).__name__}; for a "
                "problem on a tree, use rph.solve or BendersSolver"
            )
        return self._run(problem, Stats())

    def _run(self, problem: StagewiseProblem, stats: Stats, enough: float = math.inf) -> Policy:
        return Loop(problem, self._settings, self.start, self.tol is not None, stats, enough).run()
