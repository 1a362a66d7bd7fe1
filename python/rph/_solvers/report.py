"""From a solver's own numbers to the user's result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from rph._arrays import Floats
from rph._direct import Watch
from rph._model.problem import Problem
from rph._oracles.base import Visit
from rph._results.gap import relative_gap
from rph._results.progress import Progress
from rph._results.result import Result, Status
from rph._solvers.tidy import tidied

_HURRY = 0.3
"""Seconds for tidying a policy after the run was told to stop."""


def make_result(
    problem: Problem,
    *,
    status: Status,
    message: str | Callable[[float], str],
    x: Floats | None,
    costs: Floats | None,
    objective: float,
    bound: float,
    gap: float,
    passes: int,
    solves: int,
    seconds: float,
    history: Iterable[Progress] = (),
    state: Mapping[str, Floats] | None = None,
    max_time: float = math.inf,
    fingerprint: str | None = None,
    tidy: bool = True,
    visit: Visit | None = None,
) -> Result:
    """Every number comes in the solver's terms: minimised, and as in `problem._families`.

    That includes `history`. `x` has the columns of `problem._source.layout`; it and `costs` are
    None without a policy. `tidy=False` skips all solving, as a checkpoint should. `fingerprint`
    is `problem._fingerprint` if the problem is compiled here, and otherwise empty. A
    `message` that quotes the gap is a function of it, since a risk measure's gap changes here.
    """
    started = time.monotonic()
    plain, tree, risk = problem._risk_neutral, problem.tree, problem._risk
    layout = plain._source.layout
    sign, value_at_risk = layout.sign, None
    if x is None or costs is None:
        costs = np.full(len(tree), np.inf)
    if x is None:
        x = np.full((len(tree), layout.size), np.nan)
    elif risk is not None:
        x, costs = risk.reveal(x, costs)
        if np.isfinite(costs).all():
            measure, weights = risk.measure, tree.probabilities
            if tidy and measure._is_blind:
                left = 0.0 if status == "interrupted" else max_time - seconds
                x, costs = tidied(plain, measure, x, costs, Watch(max(left, _HURRY)), visit)
            value_at_risk = sign * measure._threshold(costs, weights) + 0.0
            if math.isfinite(objective):
                objective = measure._value(costs, weights)
                bound = min(bound, objective)
                gap = gap and relative_gap(objective, bound)
    if fingerprint is None:
        fingerprint = problem._fingerprint if problem._is_compiled else ""
    return Result(
        status=status,
        message=message if isinstance(message, str) else message(float(gap)),
        objective=float(sign * objective) + 0.0,
        bound=float(sign * bound) + 0.0,
        gap=float(gap),
        passes=int(passes),
        solves=int(solves),
        seconds=seconds + time.monotonic() - started,
        history=tuple(in_users_sense(entry, sign) for entry in history),
        x=np.array(x, dtype=float),
        scenario_costs=sign * costs + 0.0,
        value_at_risk=value_at_risk,
        _tree=tree,
        _layout=layout,
        _state=dict(state or {}),
        _fingerprint=fingerprint,
    )


def in_users_sense(entry: Progress, sign: float) -> Progress:
    """Its own inverse."""
    return replace(
        entry,
        objective=sign * entry.objective,
        incumbent=sign * entry.incumbent,
        bound=sign * entry.bound,
    )
