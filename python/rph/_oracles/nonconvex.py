"""IPOPT on models that CVXPY cannot show to be convex. It finds policies, and never a bound."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rph import _core
from rph._backends.base import Attempt, Task
from rph._backends.derivatives import differentiate
from rph._backends.ipopt import minimise
from rph._errors import in_scenario
from rph._frontends.base import Source
from rph._frontends.cvxpy.pickled import NonconvexSource
from rph._frontends.global_state import LOCK
from rph._frontends.risk import RiskSource, risk_neutral
from rph._oracles.single import Call, Reply, SingleOracle
from rph._program.nonlinear import Nonlinear
from rph._types import Floats, Ints

_KEPT = 4096
"""How many scenarios keep their derivatives."""
_RESTARTS = 4
"""The random starts that IPOPT gets after a failure."""


def smooth_program(source: Source, scenario: int) -> tuple[Nonlinear, Ints]:
    """A scenario of a nonconvex source, with any risk measure, and its listed columns."""
    import cvxpy as cp

    plain = risk_neutral(source)
    assert isinstance(plain, NonconvexSource)
    with LOCK, in_scenario(scenario):
        subproblem = plain.subproblem(scenario)
        cost = plain.layout.sign * subproblem.model.objective.expr
        constraints = list(subproblem.model.constraints)
        first, *later = ([*stage.values()] for stage in subproblem.stages)
        if isinstance(source, RiskSource):
            level, weight, price = source.measure.level, source.measure.weight, source.scales.price
            threshold, excess = cp.Variable(), cp.Variable(nonneg=True)
            constraints.append(cost / price <= threshold + excess)
            cost = (1 - weight) * cost + weight * price * (threshold + excess / (1 - level))
            first.append(threshold)
        return differentiate(cost, constraints, sum(later, first))


def search(program: Nonlinear, task: Task, options: Mapping[str, Any]) -> Attempt:
    """Solves by IPOPT, and after a failure from other starts."""
    with np.errstate(all="ignore"):
        program.functions.objective(program.guess)
        steepest = np.nan_to_num(abs(program.functions.gradient(program.guess)), posinf=1).max()
    # IPOPT scales a large objective down, but takes a tiny one for converged.
    if 1e-12 < steepest < 1e-2:
        options = {"obj_scaling_factor": 1e-2 / float(steepest), **options}
    first = attempt = minimise(program, task, options)
    generator, work = np.random.default_rng(0), first.work
    if first.outcome == "infeasible":
        # On an infeasible model, IPOPT often runs to its iteration limit.
        options = {"max_iter": 150, "expect_infeasible_problem": "yes", **options}
    for restart in range(_RESTARTS):
        if attempt.outcome in ("solved", "unbounded") or task.stop():
            break
        radius = 3.0**restart * (1 + abs(program.guess))
        low = np.maximum(program.lower, program.guess - radius)
        high = np.minimum(program.upper, program.guess + radius)
        moved = replace(program, guess=low + generator.random(len(low)) * (high - low))
        attempt = minimise(moved, replace(task, start=None), options)
        work += attempt.work
    keep_first = attempt.outcome == "failed" and first.outcome == "infeasible"
    return replace(first if keep_first else attempt, work=work)


def with_fixed(
    program: Nonlinear, held: Ints, values: Floats, task: Task, options: Mapping[str, Any]
) -> Attempt:
    """Solves for the other columns."""
    lower, upper = program.lower.copy(), program.upper.copy()
    inside = np.clip(values, lower[held], upper[held])
    if not np.allclose(inside, values, rtol=1e-9, atol=1e-10):
        return Attempt("infeasible", "a decision is out of bounds")
    lower[held] = upper[held] = inside
    guess = np.clip(program.guess if task.start is None else task.start[0], lower, upper)
    rows, columns = program.functions.jacobianstructure()
    # A row of fixed variables alone would leave IPOPT no interior, so it is only checked.
    live = np.bincount(rows, (lower < upper)[columns], len(program.row_lower)) > 0
    excess, rounding = program.excess(guess)
    if (excess > rounding)[~live].any():
        return Attempt("infeasible", "the earlier decisions break a constraint")
    room = 0.01 * rounding * (program.row_lower < program.row_upper)
    row_lower = np.where(live, program.row_lower - room, -np.inf)
    row_upper = np.where(live, program.row_upper + room, np.inf)
    rest = Nonlinear(program.functions, lower, upper, row_lower, row_upper, guess)
    free = (lower < upper).any()
    attempt = minimise(rest, task, options) if free else Attempt("solved", "", guess)
    if attempt.outcome == "solved" and attempt.x is not None:
        excess, rounding = program.excess(attempt.x)
        if (excess > rounding).any():
            return replace(attempt, outcome="failed")
    return attempt


class NonconvexOracle(SingleOracle):
    def __init__(self, source: Source, scenarios: Ints, options: Mapping[str, Any]) -> None:
        super().__init__(source.layout.size)
        self._options = options
        self._program = lru_cache(_KEPT)(partial(smooth_program, source))
        self._program(int(scenarios[0]))

    def reply(self, call: Call, stop: _core.Stop) -> Reply:
        if call.kind in ("bound", "ray"):
            return Reply("failed", work=1e5)
        program, listed = self._program(call.scenario)
        terms = call.terms(listed, len(program.guess))
        start = self.warm_starts.get(call.scenario)
        task = Task(call.cost_weight, *terms, call.accuracy, stop.__bool__, start)
        if call.kind == "step":
            attempt = search(program, task, self._options)
            self.warm_starts[call.scenario] = attempt.start
        else:
            attempt = with_fixed(
                program, listed[: len(call.fixed)], call.fixed, task, self._options
            )
        if attempt.outcome != "solved" or attempt.x is None:
            return Reply(attempt.outcome, work=attempt.work)
        return Reply("solved", attempt.x[listed], *program.cost(attempt.x), work=attempt.work)
