"""The four forms of Progressive Hedging. docs/reference.md describes their options."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from rph import _options as options
from rph._problem import Problem, compiled_of
from rph._results.progress import Progress
from rph._results.result import Result
from rph._solvers.hedging.loop import Loop
from rph._solvers.loop.settings import Settings
from rph._types import Floats

if TYPE_CHECKING:
    from distributed import Client

Callback: TypeAlias = Callable[[Progress], object]
Sampling: TypeAlias = Literal["shuffle", "uniform", "probability"] | Sequence[float] | Floats


class _Iterative:
    _settings: Settings

    def run(self, problem: Problem) -> Result:
        """Solve until the gap closes or a limit is reached. Ctrl-C returns the best so far."""
        return Loop(compiled_of(problem), self._settings).run()


class PHSolver(_Iterative):
    """Classical Progressive Hedging: in each pass every scenario steps from the same averages."""

    @options.known_keywords
    def __init__(
        self,
        *,
        threads: int | None = None,
        tol: float = 1e-4,
        mu: float | Literal["auto"] = "auto",
        groups: int | Literal["auto"] | None = "auto",
        oracle: str = "auto",
        oracle_options: Mapping[str, Any] | None = None,
        max_time: float | None = None,
        max_passes: int | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
        start: Result | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Client | None = None,
    ) -> None:
        self._settings = Settings.checked("ph", locals())


class RandomizedSolver(_Iterative):
    """One drawn scenario steps at a time, and the averages follow at once."""

    @options.known_keywords
    def __init__(
        self,
        *,
        tol: float = 1e-4,
        mu: float | Literal["auto"] = "auto",
        groups: int | Literal["auto"] | None = "auto",
        sampling: Sampling = "shuffle",
        oracle: str = "auto",
        oracle_options: Mapping[str, Any] | None = None,
        max_time: float | None = None,
        max_passes: int | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
        start: Result | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self._settings = Settings.checked("randomized", locals())


class ParallelSolver(_Iterative):
    """A batch of distinct drawn scenarios, one a thread, steps from the same averages."""

    @options.known_keywords
    def __init__(
        self,
        *,
        threads: int | None = None,
        tol: float = 1e-4,
        mu: float | Literal["auto"] = "auto",
        groups: int | Literal["auto"] | None = "auto",
        sampling: Sampling = "shuffle",
        oracle: str = "auto",
        oracle_options: Mapping[str, Any] | None = None,
        max_time: float | None = None,
        max_passes: int | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
        start: Result | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Client | None = None,
    ) -> None:
        self._settings = Settings.checked("parallel", locals())


class AsyncSolver(_Iterative):
    """Each thread draws a scenario and steps by itself, and waits for no other."""

    @options.known_keywords
    def __init__(
        self,
        *,
        threads: int | None = None,
        tol: float = 1e-4,
        mu: float | Literal["auto"] = "auto",
        groups: int | Literal["auto"] | None = "auto",
        sampling: Sampling = "shuffle",
        stepsize: float | Literal["auto", "theory"] = "auto",
        oracle: str = "auto",
        oracle_options: Mapping[str, Any] | None = None,
        max_time: float | None = None,
        max_passes: int | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
        start: Result | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Client | None = None,
    ) -> None:
        self._settings = Settings.checked("async", locals())
