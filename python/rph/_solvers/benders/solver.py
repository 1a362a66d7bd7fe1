"""`BendersSolver`."""

from dataclasses import dataclass

from rph._options import known_keywords
from rph._problem import Problem, compiled_of
from rph._results.result import Result
from rph._solvers.benders.loop import Loop
from rph._solvers.loop.options import Concurrent, Iterative


@known_keywords
@dataclass(frozen=True, eq=False, kw_only=True)
class BendersSolver(Iterative, Concurrent):
    """Cutting planes for linear problems on any tree. See `rph.solve` for options.

    Integers may be in the first stage, or in both of two stages if the first is binary.
    """

    _method = "benders"

    def run(self, problem: Problem) -> Result:
        """Solve until the gap closes or a limit is reached."""
        return Loop(compiled_of(problem), self._settings).run()
