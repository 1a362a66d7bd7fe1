"""The synchronous forms of Progressive Hedging. `AsyncSolver` is with the race."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from rph._options import known_keywords
from rph._problem import Problem, compiled_of
from rph._results.result import Result
from rph._solvers.hedging.loop import Loop
from rph._solvers.loop.options import Concurrent, Iterative
from rph._types import Floats

Sampling = Literal["shuffle", "uniform", "probability"] | Sequence[float] | Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Hedging(Iterative):
    mu: float | Literal["auto"] = "auto"
    groups: int | Literal["auto"] | None = "auto"
    oracle: str = "auto"
    oracle_options: Mapping[str, Any] | None = None

    def run(self, problem: Problem) -> Result:
        """Solve until the gap closes or a limit is reached."""
        return Loop(compiled_of(problem), self._settings).run()


@known_keywords
@dataclass(frozen=True, eq=False, kw_only=True)
class PHSolver(Hedging, Concurrent):
    """Classical Progressive Hedging: all scenarios step together. See `rph.solve` for options."""

    _method = "ph"


@known_keywords
@dataclass(frozen=True, eq=False, kw_only=True)
class RandomizedSolver(Hedging):
    """One drawn scenario steps at a time. See `rph.solve` for options."""

    sampling: Sampling = "shuffle"
    _method = "randomized"


@known_keywords
@dataclass(frozen=True, eq=False, kw_only=True)
class ParallelSolver(Hedging, Concurrent):
    """A batch of `threads` drawn scenarios steps together. See `rph.solve` for options."""

    sampling: Sampling = "shuffle"
    _method = "parallel"
