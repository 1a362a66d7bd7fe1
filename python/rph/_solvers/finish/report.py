"""From a solver's own numbers to the user's result."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rph._backends.answer import ScenarioDuals
from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._core import allowed_error, objective_noise, relative_gap
from rph._execution.shard import Shard, Visit
from rph._frontends.nested_risk import NestedSource
from rph._program.axes import unit_axes
from rph._results.data import REVISION, Status
from rph._results.progress import Progress
from rph._results.result import Result
from rph._solvers.duals import duals_of
from rph._solvers.finish.diagnosis import explain_unbounded
from rph._solvers.finish.hidden_ray import has_hidden_ray
from rph._solvers.finish.polish import polish
from rph._solvers.finish.valuation import least_costs, listed_costs
from rph._solvers.finish.verdict import bound_error, cause_of_stall, noise, verdict
from rph._solvers.forms.coupled import Coupled, capped
from rph._solvers.forms.derived import as_written, chain
from rph._solvers.parameters import MOST_POLICY_ERROR, POLISH_GRACE
from rph._stats import Stats
from rph._types import Floats, StopCheck, never


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer in its own terms: minimised, and with any risk measure's variables. Its
    status is only a claim."""

    method: str | None
    status: Status
    message: str | Callable[[float], str]
    """One that quotes the gap is a function of it."""
    x: Floats | None = None
    costs: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    is_feasible: bool = False
    """If not, the objective is at most an estimate."""
    is_convex: bool = True
    is_mixture: bool = False
    """If so, its costs are those of its parts, and its own may be lower."""
    terms: float = 0.0
    """The sum of the sizes of the objective's terms."""
    error: float = 0.0
    """By how much the objective may be too low, since the rows hold only to a tolerance."""
    tol: float = 0.0
    passes: int = 0
    history: Sequence[Progress] = ()
    state: Mapping[str, Floats] = field(default_factory=dict)
    fingerprint: str = ""
    duals: ScenarioDuals = ()


def make_result(
    problem: CompiledProblem,
    solution: Solution,
    stats: Stats,
    polish_for: float | None = None,
    visit: Visit | None = None,
    stop: StopCheck = never,
) -> Result:
    """`polish_for` is the time left to polish a CVaR policy, or None not to. `visit` reaches the
    scenarios, unless they are in this process. `stop` cuts the polish short."""
    if polish_for is not None and math.isfinite(solution.bound):
        deadline = Deadline(max(polish_for, POLISH_GRACE), stop=stop)
        solution = _unless_unbounded(problem, solution, deadline)
    x, costs, objective = solution.x, solution.costs, solution.objective
    tree, risk, layout = problem.tree, problem.risk, problem.risk_neutral.layout
    sign, weights, value_at_risk = layout.sign, tree.probabilities, None
    if x is None or costs is None:
        costs = np.full(len(tree), np.inf)
    if x is None:
        x = np.full((len(tree), layout.size), np.nan)
    elif risk is not None:
        x, costs = risk.reveal(x, costs)
        if np.isfinite(costs).all():
            if solution.is_feasible:
                left = polish_for and (0.0 if solution.status == "interrupted" else polish_for)
                x, costs = _own_costs(problem, x, costs, solution, stats, left, visit, stop)
            if (threshold := risk.value_at_risk(costs, weights)) is not None:
                value_at_risk = sign * threshold + 0.0
            if math.isfinite(objective):
                objective = risk.value(costs, weights)
    elif solution.is_feasible:
        costs = _unmixed(problem, x, costs, polish_for, stop) if solution.is_mixture else costs
        objective = float(weights @ np.where(weights > 0, costs, 0.0))
    if solution.is_feasible and _is_too_inexact(solution, objective):
        # The method allowed for it beside a larger value, as with a poor threshold of CVaR.
        status: Status = solution.status
        status = "stalled" if status in ("optimal", "converged") else status
        message = "the best policy that was found meets the constraints too inexactly to be valued"
        solution = replace(_without_policy(solution), status=status, message=message)
        return make_result(problem, solution, stats)
    state = {**solution.state, "revision": np.array(REVISION)}
    written, outcomes = as_written(problem), None
    for link in chain(problem):
        if isinstance(link, Coupled) and solution.is_feasible:
            outcomes = link.outcomes(x, Deadline(max(polish_for or 0.0, POLISH_GRACE), stop=stop))
        x = link.restore(x, state)
    status, bound, gap, message = _judged(problem, solution, objective)
    return Result(
        method=solution.method,
        status=status,
        message=message,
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
        _tree=written.tree,
        _layout=written.risk_neutral.layout,
        _outcomes=outcomes,
        _state=state,
        _fingerprint=solution.fingerprint,
        _unit_axes=_unit_axes(written),
        _duals=duals_of(written, solution.duals),
    )


def _unless_unbounded(problem: CompiledProblem, solution: Solution, deadline: Deadline) -> Solution:
    # An unfinished run may have paid any penalty on its way.
    terms = solution.terms if solution.status == "optimal" else math.inf
    if not has_hidden_ray(problem, terms, deadline):
        return solution
    if not solution.is_feasible:
        return replace(solution, bound=-math.inf)
    message = explain_unbounded(problem, deadline, "auto")
    solution = replace(_without_policy(solution), objective=-math.inf, bound=-math.inf)
    return replace(solution, status="unbounded", message=message)


def _is_too_inexact(solution: Solution, objective: float) -> bool:
    zero = objective_noise(solution.terms, math.inf, solution.tol)
    return solution.error > max(solution.tol, MOST_POLICY_ERROR) * abs(objective) + zero


def _without_policy(solution: Solution) -> Solution:
    return replace(solution, x=None, costs=None, objective=math.inf, is_feasible=False)


def _unmixed(
    problem: CompiledProblem, x: Floats, costs: Floats, seconds: float | None, stop: StopCheck
) -> Floats:
    """A mixture's own costs, as far as there is time to find them. None is no time."""
    if seconds is None:
        return costs
    deadline = Deadline(max(seconds, POLISH_GRACE), stop=stop)
    visit = Shard(problem.risk_neutral.source).visit
    return np.fmin(costs, least_costs(x, problem.scenarios, visit, deadline.has_passed))


def _own_costs(
    problem: CompiledProblem,
    x: Floats,
    costs: Floats,
    solution: Solution,
    stats: Stats,
    polish_for: float | None,
    visit: Visit | None,
    stop: StopCheck,
) -> tuple[Floats, Floats]:
    """The policy, polished if need be, and its costs. Those that the risk measure's variables give
    may be too high."""
    assert problem.risk is not None
    plain, risk = problem.risk_neutral.source, problem.risk
    if problem.has_families:
        exact = listed_costs(plain.families(problem.scenarios), x)
        costs = np.where(np.isnan(exact), costs, exact)
    # An extensive form's point has slack, which a small weight magnifies in a scenario's cost.
    is_magnified = isinstance(risk, NestedSource) and solution.method == "extensive"
    if polish_for is None or not (risk.ignores_low_costs or is_magnified):
        return x, _unmixed(problem, x, costs, polish_for, stop) if solution.is_mixture else costs
    if problem.layout.coupling:
        problem, visit = problem.with_source(capped(problem.risk_neutral, x).source), None
    visit = visit or Shard(problem.risk_neutral.source).visit
    with stats.phase("polish"):
        if not solution.is_convex:
            return x, np.fmin(costs, least_costs(x, problem.scenarios, visit, stop, False))
        deadline = Deadline(max(polish_for, POLISH_GRACE), stop=stop)
        if not risk.ignores_low_costs:
            return x, np.fmin(costs, least_costs(x, problem.scenarios, visit, deadline.has_passed))
        return polish(problem, risk, x, costs, deadline, visit)


def _judged(
    problem: CompiledProblem, solution: Solution, objective: float
) -> tuple[Status, float, float, str]:
    """The status, the bound, the gap and the message."""
    value = objective if solution.is_feasible else math.inf
    terms, tol = solution.terms, solution.tol
    zero = partial(noise, problem, value, solution.bound, terms, tol)
    bound = solution.bound
    if solution.error > allowed_error(value, 0.0, tol) and abs(value) > zero():
        # The gap must cover all that the policy may really cost.
        bound -= solution.error
    status, bound, gap, message = verdict(solution.status, value, bound, zero, tol)
    if tol < gap and math.isfinite(bound) and (error := bound_error(problem, status, bound, terms)):
        bound -= error
        gap = max(gap, relative_gap(value, bound))
    message = message or (own if isinstance(own := solution.message, str) else own(float(gap)))
    if status in ("stalled", "converged"):
        message += cause_of_stall(problem, objective, terms)
    return status, min(bound, objective), gap, message


def _unit_axes(problem: CompiledProblem) -> tuple[int, ...]:
    """A cluster's driver has only scenario 0."""
    source = problem.risk_neutral.source
    if not (problem.has_families or 0 in problem.front_end.references):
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
