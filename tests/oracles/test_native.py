"""The native oracle's methods, what stands behind them, and steps that fail."""

from dataclasses import replace

import cvxpy as cp
import models
import numpy as np
import pytest
from checks import assert_proved

import rph
from rph import _core
from rph._backends.highs import optimal_basis
from rph._execution import shard

SOLVERS = [rph.PHSolver, rph.RandomizedSolver, rph.ParallelSolver, rph.AsyncSolver]

LOSSES = {
    "second-order": lambda x, d: cp.norm(x - d) + cp.quad_over_lin(x[1:], x[0]),
    "exponential": lambda x, d: cp.log_sum_exp(x - d) - d @ cp.log(x) / 5,
    "entropy": lambda x, d: cp.sum(cp.kl_div(x, d)),
    "power": lambda x, d: -d @ cp.power(x, 0.3, approx=False),
    "two-sided power": lambda x, d: cp.pnorm(x - d, 3, approx=False),
}


@pytest.mark.parametrize("name", LOSSES)
def test_cones_are_solved_warm(name):
    data = np.random.default_rng(0).uniform(1, 5, (24, 4))

    def model(x, y, scenario):
        return LOSSES[name](x + y, data[scenario]) + cp.sum(y), [cp.sum(x) <= 9]

    def build(scenario):
        x, y = cp.Variable(4, nonneg=True), cp.Variable(4, bounds=[0, 1])
        cost, rules = model(x, y, scenario.index)
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), [{"x": x}, {"y": y}])

    x = cp.Variable(4, nonneg=True)
    parts = [model(x, cp.Variable(4, bounds=[0, 1]), s) for s in range(24)]
    whole = cp.Problem(cp.Minimize(sum(cost for cost, _ in parts) / 24), parts[0][1])
    optimum = whole.solve("CLARABEL", tol_gap_rel=1e-9, tol_gap_abs=1e-9)
    result = rph.PHSolver(tol=1e-6).run(rph.Problem(models.fan(24), build))
    assert_proved(result, optimum, 1e-6)
    assert result.stats["fallbacks"] <= result.solves / 50


def test_a_neighbours_bound_is_not_inherited():
    """The cap binds in one scenario, and the other has none."""

    def build(scenario):
        x, y = cp.Variable(), cp.Variable(bounds=[-np.inf, [1, np.inf][scenario.index]])
        cost = cp.norm(cp.hstack([x, y - 5, 3]))
        return rph.Subproblem(cp.Problem(cp.Minimize(cost)), [{"x": x}, {"y": y}])

    assert_proved(rph.PHSolver().run(rph.Problem(models.fan(2), build)), (5 + 3) / 2)


def test_highs_gives_the_basis_of_the_optimum():
    """Minimise -x - 2y with x + y <= 4, x - y >= -10 and y <= 3: x and the second row are basic."""
    entries = np.array([1.0, 1, 1, -1]), np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
    lower, upper = np.array([0, 0, -np.inf, -10]), np.array([np.inf, 3, 4, np.inf])
    assert optimal_basis(entries, np.array([-1.0, -2]), lower, upper, False) == [1, 2, 2, 1]
    assert optimal_basis(entries, np.array([-1.0, -2]), lower + 9, upper, False) is None


def test_a_call_that_the_simplex_method_cannot_prove_goes_to_highs():
    asked = []

    def backup(*program):
        asked.append(optimal_basis(*program))
        return asked[-1]

    native = _core.Native(models.farmer()._compiled.families, 1, True, backup)
    # No answer passes the check at a negative accuracy.
    calls = _core.Calls(np.array([1, 1, 1, -1, 0, -1, 0, 0, 0, 0, 0], dtype=float))
    native.solve(0, calls, _core.Stop())
    assert len(asked) == 1 and asked[0] is not None and calls.fallbacks() == 1
    assert calls.answers()[:2] == pytest.approx([0, -118_600])


class Unreliable:
    """The native oracle, but the steps on scenario 1 with these numbers fail."""

    def __init__(self, native, failing, outcome):
        self.native, self.failing, self.outcome, self.steps = native, failing, outcome, 0

    def workers(self):
        return 1

    def placement(self):
        return None

    def batch(self, worker):
        return 1

    def solve(self, worker, calls, stop):
        self.native.solve(worker, calls, stop)
        for place in range(len(calls)):
            if (calls.question(place)["scenario"], calls.question(place)["kind"]) == (1, "step"):
                if self.steps in self.failing:
                    calls.answer(place, self.outcome)
                self.steps += 1


@pytest.fixture
def failing(monkeypatch):
    def install(steps, outcome="failed"):
        def make(*arguments):
            made = plain(*arguments)
            return replace(made, oracle=Unreliable(made.oracle, steps, outcome))

        plain = shard.make_oracle
        monkeypatch.setattr(shard, "make_oracle", make)

    return install


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("steps", "outcome"),
    [(range(0, 9999, 3), "failed"), (range(2, 8), "failed"), ([3], "infeasible")],
)
def test_a_run_outlives_failed_steps(failing, solver, steps, outcome):
    failing(steps, outcome)
    assert_proved(solver(seed=0).run(models.farmer()), 108_390)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_scenario_that_keeps_failing_is_named(failing, solver):
    failing(range(9999))
    with pytest.raises(rph.SolveError, match="scenario 1 could not be solved"):
        solver(seed=0, tol=1e-8).run(models.farmer())


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_scenario_that_keeps_failing_does_not_cost_the_run_its_policy(failing, solver):
    failing(range(1, 9999))
    result = solver(seed=0, tol=1e-8).run(models.farmer())
    assert result.status == "stalled" and "scenario 1 could not be solved" in result.message
    assert -1e6 < result.objective <= 108_390 + 1e-3 <= result.bound + 2e-3
