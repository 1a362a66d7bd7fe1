"""`rph.solve`: the extensive form or the asynchronous method, whichever should be faster."""

from __future__ import annotations

import inspect
import time
from dataclasses import replace
from typing import Any

import numpy as np

from rph import _options as checks
from rph._problem import Problem, check_problem
from rph._program.source import ModelClass
from rph._results.result import Result
from rph._solvers.extensive.solver import ExtensiveSolver
from rph._solvers.hedging.solvers import AsyncSolver
from rph._solvers.parameters import DEEP_FORM, INTEGER_FORM_FACTOR, SMALL_FORM
from rph._solvers.report import with_time
from rph._stats import log


def solve(problem: Problem, **options: Any) -> Result:
    """Solve with the method that suits the problem's structure. Takes `AsyncSolver`'s options."""
    check_problem(problem)
    checks.check_keywords("rph.solve", options, inspect.signature(AsyncSolver).parameters)
    AsyncSolver(**options)
    # None is the default of every other option, but it turns the groups off.
    given = {name: v for name, v in options.items() if v is not None or name == "groups"}
    direct = {name: value for name, value in given.items() if name != "seed"}
    if extra := sorted(direct.keys() - inspect.signature(ExtensiveSolver).parameters):
        log.info(
            "chose the method 'async', since the extensive form takes no %s", " or ".join(extra)
        )
        return AsyncSolver(**given).run(problem)

    started, limit = time.monotonic(), checks.check_max_time(given.get("max_time"))
    try:
        model_class = problem._classify(lambda: time.monotonic() - started >= limit)
    except KeyboardInterrupt:
        stopped = AsyncSolver(max_time=0).run(problem)
        return replace(stopped, status="interrupted", message="interrupted before the first pass")
    spent = time.monotonic() - started
    if "max_time" in given:
        given["max_time"] = direct["max_time"] = max(limit - spent, 0.0)
    is_direct, reason = _suits_extensive(problem, model_class)
    log.info("chose the method %r, since %s", "extensive" if is_direct else "async", reason)
    result = (ExtensiveSolver(**direct) if is_direct else AsyncSolver(**given)).run(problem)
    return with_time(result, "compile", spent)


def _suits_extensive(problem: Problem, model_class: ModelClass | None) -> tuple[bool, str]:
    """The answer, and the reason for the log.

    A pass takes time in proportion to the scenarios' entries. The extensive form holds each
    node once, which in a deep tree is far less, but its time grows faster than its size.
    """
    if model_class is None:
        return False, "the time ran out while compiling"
    if not model_class.has_arrays:
        is_own = model_class.kind == "own"
        return False, "the problem has its own oracle" if is_own else "the model is nonconvex"
    tree, widths = problem.tree, problem._source.layout.widths
    structures = [(len(family.scenarios), family.structure) for family in problem._families]
    entries = sum(n * (len(s.matrix.indices) + len(s.hessian.indices)) for n, s in structures)
    columns = sum(n * s.columns for n, s in structures)
    nodes = np.diff(tree._nodes.max(axis=0), prepend=-1)
    repeated = int((len(tree) - nodes) @ widths)
    copies = columns / max(columns - repeated, 1)
    integral = model_class.kind == "integer"
    if integral and not repeated:
        # Branch and bound on independent scenarios together multiplies their search trees.
        return len(tree) == 1, f"its {len(tree):,} integer programs share no variable"
    size = entries / copies
    limit = max(SMALL_FORM, DEEP_FORM * copies**2) * (INTEGER_FORM_FACTOR if integral else 1)
    reason = f"the extensive form has about {size:,.0f} entries, and pays up to {limit:,.0f}"
    return bool(size <= limit), reason
