"""From a solver's own numbers to the user's result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rph._backends.deadline import Deadline
from rph._core import relative_gap
from rph._execution.shard import Shard, Visit
from rph._problem import Problem
from rph._program.axes import unit_axes
from rph._results.data import Status
from rph._results.progress import Progress
from rph._results.result import Result
from rph._solvers.duals import duals_of
from rph._solvers.parameters import POLISH_GRACE
from rph._solvers.polish import polish
from rph._stats import Stats
from rph._types import Floats, StopCheck, never


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer in its own terms: minimised, and with any risk measure's variables."""

    method: str | None
    status: Status
    message: str | Callable[[float], str]
    """One that quotes the gap is a function of it, since a risk measure's gap may yet change."""
    x: Floats | None = None
    costs: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    gap: float = math.inf
    passes: int = 0
    history: Sequence[Progress] = ()
    state: Mapping[str, Floats] = field(default_factory=dict)
    fingerprint: str = ""


def make_result(
    problem: Problem,
    solution: Solution,
    stats: Stats,
    polish_for: float | None = None,
    visit: Visit | None = None,
    stop: StopCheck = never,
) -> Result:
    """`polish_for` is the time left to polish a CVaR policy, or None not to. `visit` reaches the
    scenarios, unless they are in this process. `stop` cuts the polish short."""
    x, costs, message = solution.x, solution.costs, solution.message
    objective, bound, gap = solution.objective, solution.bound, solution.gap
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
            if polish_for is not None and measure._ignores_low_costs:
                left = 0.0 if solution.status == "interrupted" else polish_for
                deadline = Deadline(max(left, POLISH_GRACE), stop=stop)
                visit = visit or Shard(plain._source).visit
                with stats.phase("polish"):
                    x, costs = polish(problem, measure, x, costs, deadline, visit)
            value_at_risk = sign * measure._threshold(costs, weights) + 0.0
            if math.isfinite(objective):
                objective = measure._value(costs, weights)
                bound = min(bound, objective)
                gap = gap and relative_gap(objective, bound)
    return Result(
        method=solution.method,
        status=solution.status,
        message=message if isinstance(message, str) else message(float(gap)),
        objective=float(sign * objective) + 0.0,
        bound=float(sign * bound) + 0.0,
        gap=float(gap),
        passes=solution.passes,
        solves=stats.solves,
        seconds=stats.elapsed,
        stats=stats.summary(),
        history=tuple(in_users_sense(entry, sign) for entry in solution.history),
        x=np.asarray(x, dtype=float),
        scenario_costs=sign * costs + 0.0,
        value_at_risk=value_at_risk,
        _tree=tree,
        _layout=layout,
        _state=dict(solution.state),
        _fingerprint=solution.fingerprint,
        _unit_axes=_unit_axes(problem),
        _duals=duals_of(problem),
    )


def _unit_axes(problem: Problem) -> tuple[int, ...]:
    """A cluster's driver has only scenario 0."""
    source = problem._risk_neutral._source
    if not (problem._is_compiled or 0 in problem._references):
        return ()
    return unit_axes(source.layout, source.families(np.array([0]))[0].structure)


def with_time(result: Result, phase: str, seconds: float) -> Result:
    """Adds time that was spent before or after the solver's own run."""
    phases = dict(result.stats["seconds"])
    phases[phase] = phases.get(phase, 0.0) + seconds
    return replace(
        result, seconds=result.seconds + seconds, stats=result.stats | {"seconds": phases}
    )


def in_users_sense(entry: Progress, sign: float) -> Progress:
    """Changes the signs for a maximisation."""
    return replace(
        entry,
        objective=sign * entry.objective,
        incumbent=sign * entry.incumbent,
        bound=sign * entry.bound,
    )
