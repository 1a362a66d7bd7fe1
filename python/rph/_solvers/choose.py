"""`rph.solve`: the extensive form or the asynchronous method, whichever should be faster."""

from __future__ import annotations

import inspect
import time
from dataclasses import replace
from typing import Any

import numpy as np

from rph import _options as checks
from rph._compile.errors import NotConic
from rph._model.problem import Problem
from rph._model.program import has_integers
from rph._results.result import Result
from rph._solvers.extensive import ExtensiveSolver
from rph._solvers.iterative import AsyncSolver

_SMALL = 30_000
"""Entries of an extensive form that is solved at once, whatever its shape."""

_DEEP = 7_000
"""It may also have this many times the square of how often a pass solves each node."""


def solve(problem: Problem, **options: Any) -> Result:
    """Solve with the method that suits the problem's structure. Takes `AsyncSolver`'s options."""
    checks.check_problem(problem)
    checks.check_keywords("rph.solve", options, inspect.signature(AsyncSolver).parameters)
    AsyncSolver(**options)
    given = {name: value for name, value in options.items() if value is not None}
    direct = {name: value for name, value in given.items() if name != "seed"}
    if not set(direct) <= set(inspect.signature(ExtensiveSolver).parameters):
        return AsyncSolver(**given).run(problem)

    started, limit = time.monotonic(), checks.check_max_time(given.get("max_time"))
    try:
        ready = problem._compile(lambda: time.monotonic() - started >= limit)
    except NotConic:
        ready = False
    except KeyboardInterrupt:
        stopped = AsyncSolver(max_time=0).run(problem)
        return replace(stopped, status="interrupted", message="interrupted before the first pass")
    spent = time.monotonic() - started
    if "max_time" in given:
        given["max_time"] = direct["max_time"] = max(limit - spent, 0.0)
    is_direct = ready and _suits_extensive(problem)
    result = (ExtensiveSolver(**direct) if is_direct else AsyncSolver(**given)).run(problem)
    return replace(result, seconds=result.seconds + spent)


def _suits_extensive(problem: Problem) -> bool:
    """A pass takes time in proportion to the scenarios' entries. The extensive form holds each
    node once, which in a deep tree is far less, but its time grows faster than its size.
    """
    tree, widths = problem.tree, problem._source.layout.widths
    structures = [(len(family.scenarios), family.structure) for family in problem._families]
    entries = sum(n * (len(s.matrix.indices) + len(s.hessian.indices)) for n, s in structures)
    columns = sum(n * s.columns for n, s in structures)
    nodes = np.diff(tree._nodes.max(axis=0), prepend=-1)
    repeated = int((len(tree) - nodes) @ widths)
    copies = columns / max(columns - repeated, 1)
    integral = has_integers(problem._families)
    if integral and not repeated:
        # Branch and bound on independent scenarios at once multiplies their trees.
        return len(tree) == 1
    return bool(entries / copies <= max(_SMALL, _DEEP * copies**2) * (10 if integral else 1))
