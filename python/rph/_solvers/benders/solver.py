"""`BendersSolver`. docs/benders.md describes the method, and docs/reference.md its options."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from rph import _options as options
from rph._problem import Problem, compiled_of
from rph._results.progress import Progress
from rph._results.result import Result
from rph._solvers.benders.loop import Loop
from rph._solvers.loop.settings import Settings

if TYPE_CHECKING:
    from distributed import Client


class BendersSolver:
    """Cutting planes for linear problems: the L-shaped method, nested on deeper trees,
    and within branch and cut where there are integers."""

    @options.known_keywords
    def __init__(
        self,
        *,
        threads: int | None = None,
        tol: float = 1e-4,
        max_time: float | None = None,
        max_passes: int | None = None,
        seed: int | None = None,
        callback: Callable[[Progress], object] | None = None,
        progress: bool | None = None,
        start: Result | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Client | None = None,
    ) -> None:
        self._settings = Settings.checked("benders", locals())

    def run(self, problem: Problem) -> Result:
        """Solve until the gap closes or a limit is reached. Ctrl-C returns the best so far."""
        return Loop(compiled_of(problem), self._settings).run()
