"""Results that the first release stored: recognising their problem, and proving their policy again.

That release compiled some CVXPY models wrongly, and others to other arrays than today's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rph import _core
from rph._backends.deadline import Deadline
from rph._problem import Problem
from rph._program.extensive_form import assemble
from rph._program.family import select
from rph._program.fingerprint import combine_models
from rph._program.source import ArraySource
from rph._solvers.fixed import solve_fixed
from rph._types import Floats

_BATCH = 200
"""Continuous scenarios that are solved as one program."""


@contextmanager
def legacy_fingerprint(problem: Problem) -> Iterator[Callable[[], str | None]]:
    """A function for the problem's fingerprint in that release, or None if it has no other.

    Scenarios that are built within the context are not built a second time for it.
    """
    source, tree, risk = problem._front_end, problem.tree, problem._risk
    if not problem._has_cvxpy_models:
        yield lambda: None
        return
    from rph._frontends.cvxpy.legacy import LegacyCompiler
    from rph._frontends.cvxpy.sources import ModelSource

    assert isinstance(source, ModelSource)
    compiler = LegacyCompiler(source, len(tree))

    def fingerprint() -> str:
        if (families := compiler.families()) is None:
            layout = problem._source.layout
            return combine_models(tree, layout, risk and risk.measure, compiler.digests())
        plain = Problem._from_source(tree, ArraySource(source.layout, families))
        return (plain.with_risk(risk.measure) if risk else plain)._fingerprint

    source.observer = compiler.add
    try:
        yield fingerprint
    finally:
        source.observer = None


def proved_policy(problem: Problem, x: Floats, deadline: Deadline) -> _core.Policy | None:
    """The policy with its costs under today's compilation, or None unless it is feasible."""
    tree, widths = problem.tree, problem._source.layout.widths
    step = 1 if problem._class.kind == "integer" else _BATCH
    costs = np.empty(len(tree))
    for first in range(0, len(tree), step):
        batch = np.arange(first, min(first + step, len(tree)))
        families = [
            replace(family, scenarios=family.scenarios - first)
            for family in select(problem._families, batch)
        ]
        form = assemble(families, widths, np.ones(len(batch)), tree._nodes[batch])
        answer = solve_fixed(form.program, form.listed, x[batch], deadline)
        if deadline.interrupted:
            raise KeyboardInterrupt
        if answer.x is None:
            return None
        costs[batch] = form.costs(answer.x)
    weights = tree.probabilities
    return _core.Policy(x.ravel(), costs, float(weights @ costs), float(weights @ abs(costs)))
