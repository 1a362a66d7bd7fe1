"""The contract for an oracle that the master calls in Python, and what opening one yields."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from rph import _core
from rph._arrays import Floats, Ints
from rph._model.program import Family

Placement = tuple[list[int], dict[int, list[int]]]
"""The worker that owns each scenario; and for some workers, their copies of the others'."""

T = TypeVar("T")

Errand = Callable[[list[Family], Callable[[], bool]], T]
"""Gets some scenarios without their risk measure, and a function that says when to give up."""


class Visit(Protocol):
    def __call__(
        self, scenarios: Ints, errand_for: Callable[[Ints], Errand[T]], halt: Callable[[], bool]
    ) -> list[T]:
        """Runs an errand on each worker that has some of these. Empty if `halt()` comes first."""


class Oracle(Protocol):
    """The `Oracle` trait of the core crate, whose documentation says what a call asks."""

    def workers(self) -> int:
        """How many threads are to call `solve`. It may grow during a run."""

    def placement(self) -> Placement | None:
        """None if any worker may get any scenario. Read once a pass."""

    def batch(self, worker: int) -> int:
        """How many calls this worker likes to get at once."""

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        """Answer the calls in place, or return early once `stop` is true."""


@dataclass(frozen=True, eq=False)
class Request:
    """What the user's options ask of the oracle."""

    name: str
    workers: int
    tol: float
    options: Mapping[str, Any] = field(default_factory=dict)
    """The named solver's own."""


@dataclass(frozen=True, eq=False)
class Local:
    """An oracle for some scenarios in this process, as a pool's or a cluster's worker holds it."""

    oracle: _core.Native | Oracle
    units: Floats
    cost_unit: float
    thread_safe: bool = True
    """False if a process may make only one call at a time, to this oracle or any like it."""
    convex: bool = True
    """False if its answers are only local."""


@dataclass(frozen=True, eq=False)
class Opened:
    """An oracle that is ready for a run."""

    oracle: _core.Native | Oracle
    units: Floats
    """A typical size for each listed variable."""
    cost_unit: float
    """A typical size for a term of the cost."""
    fingerprint: Callable[[], str]
    """The problem's digest, by which a checkpoint is known to be its own."""
    after_pass: Callable[[_core.Run, float], bool] | None = None
    """Gets the run and the seconds left. It may `offer` bounds and policies, and returns True
    once the run has stalled. A run with this hook ends as `stalled` rather than `converged`."""
    convex: bool = True
    """False if the oracle's answers are only local."""
    visit: Visit | None = None
    """On a cluster, the way to the scenarios for tidying a policy under pure CVaR."""
