"""`rph.solve`: the extensive form or the asynchronous method, whichever should be faster."""

from __future__ import annotations

import inspect
from typing import Any

from rph._model.problem import Problem
from rph._results.result import Result
from rph._solvers import options as checks
from rph._solvers.extensive import ExtensiveSolver
from rph._solvers.iterative import AsyncSolver


def solve(problem: Problem, **options: Any) -> Result:
    """Solve with the method that suits the problem's structure. Takes `AsyncSolver`'s options."""
    checks.check_problem(problem)
    checks.check_keywords("rph.solve", options, inspect.signature(AsyncSolver).parameters)
    iterative = AsyncSolver(**options)
    direct = {name: value for name, value in options.items() if name != "seed"}
    if set(direct) <= {"threads", "tol", "max_time", "progress"} and len(problem.tree) < 100:
        return ExtensiveSolver(**direct).run(problem)
    return iterative.run(problem)
