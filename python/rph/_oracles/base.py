"""The contract for an oracle that the Rust core calls in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from rph import _core
from rph._types import Floats

Placement = tuple[list[int], dict[int, list[int]]]
"""The worker that owns each scenario; and for some workers, their copies of the others'."""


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
class ScaledOracle:
    oracle: _core.Native | Oracle
    scales: Floats
    """A typical size for each listed variable."""
    cost_scale: float
    """A typical size for a term of the cost."""
    thread_safe: bool = True
    """False if a process may make only one call at a time, to this oracle or any like it."""


class AnyWorker:
    """The part of `Oracle` for one whose workers all take any scenario, one call at a time."""

    def placement(self) -> None:
        return None

    def batch(self, worker: int) -> int:
        return 1
