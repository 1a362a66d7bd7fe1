"""`BendersSolver`'s limits, interrupts, checkpoints and starts."""

import os
import signal
import threading

import models
import numpy as np
import pytest
from checks import assert_non_anticipative, assert_proved, assert_valid, workers
from planning import CASES, PLANNING
from reference import optimum_of

import rph

SHAPES = {
    "two stages": lambda: PLANNING["capacity"](12, hours=24),
    "nested": lambda: PLANNING["cascade"]([3, 3, 2]),
    "cvar": lambda: PLANNING["cascade"]([3, 3, 2]).with_risk(rph.CVaR(0.7, 0.5)),
}


@pytest.fixture(scope="module", params=SHAPES)
def case(request):
    problem = SHAPES[request.param]()
    return problem, optimum_of(problem)


def solver(**options):
    return rph.BendersSolver(threads=1, seed=0, **options)


def assert_best_so_far(result, status, optimum):
    assert result.status == status
    assert result.bound <= optimum <= result.objective < np.inf
    assert_valid(result, optimum)
    assert_non_anticipative(result)
    assert not workers()


def test_pass_limit(case):
    result = solver(max_passes=2).run(case[0])
    assert_best_so_far(result, "pass_limit", case[1])
    assert [entry.passes for entry in result.history] == [1, 2]
    assert "max_passes = 2; the policy is feasible" in result.message


@pytest.mark.parametrize("limit", [{"max_time": 0}, {"max_passes": 0}])
def test_a_limit_of_zero(limit):
    result = solver(**limit).run(models.farmer())
    assert (result.passes, result.objective, result.bound) == (0, -np.inf, np.inf)
    assert "before the first pass" in result.message


def test_a_callback_sees_each_pass_and_may_stop(case):
    seen = []
    result = solver(callback=lambda now: seen.append(now) or now.passes == 2).run(case[0])
    assert_best_so_far(result, "interrupted", case[1])
    assert tuple(seen) == result.history and len(seen) == 2


def test_ctrl_c_and_a_time_limit_stop_it_within_a_pass():
    make, optimum = CASES["savings"]
    problem, timer = make(), threading.Timer(0.005, os.kill, (os.getpid(), signal.SIGINT))
    result = solver(tol=1e-9, callback=lambda now: now.passes == 1 and timer.start()).run(problem)
    assert result.status == "interrupted" and result.objective <= optimum <= result.bound
    result = solver(tol=1e-9, max_time=0.15).run(problem)
    assert result.status == "time_limit" and result.objective <= optimum <= result.bound
    assert not workers()


def test_a_checkpoint_keeps_the_policy_the_bound_and_the_cuts(case, tmp_path):
    (problem, optimum), path = case, tmp_path / "run.rph"
    whole = solver().run(problem)
    saved = solver(checkpoint=path, max_passes=whole.passes - 1).run(problem)
    rest = solver(checkpoint=path).run(problem)
    assert_proved(rest, optimum)
    assert rest.history[0].bound >= saved.bound * (1 - 1e-12) and rest.solves < whole.solves
    again = rph.solve(problem, checkpoint=path)
    assert (again.status, again.method, again.passes) == ("optimal", "benders", 0)
    np.testing.assert_allclose(again.x, rest.x)
    with pytest.raises(rph.ModelError, match="another problem"):
        solver(checkpoint=path).run(models.farmer())


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (rph.BendersSolver, rph.BendersSolver),
        (rph.BendersSolver, rph.AsyncSolver),
        (rph.PHSolver, rph.BendersSolver),
        (rph.ExtensiveSolver, rph.BendersSolver),
    ],
)
@pytest.mark.parametrize(
    ("change", "optimum"),
    [({}, 150), ({"p": (0.1, 0.1, 0.8)}, 230), ({"demand": (10, 20, 30)}, 45)],
)
def test_a_start_survives_another_solver_and_new_data(first, second, change, optimum):
    start = first().run(models.newsvendor())
    assert_proved(second(start=start).run(models.newsvendor(**change)), optimum)


def test_a_policy_that_a_bound_refutes_is_never_called_optimal():
    problem = models.covering([1, 5, 3])
    start = solver().run(problem)
    start._state["objective"][0] *= 0.9
    for _ in range(2):
        start = solver(start=start).run(problem)
        assert (start.status, start.bound) == ("stalled", -np.inf)


@pytest.mark.parametrize("has_policy", [True, False])
def test_after_a_failed_solve_another_method_takes_over(case, has_policy, monkeypatch, tmp_path):
    class Failing:
        def __init__(self, *arguments):
            self.run, self.passes = real(*arguments), 0

        def __getattr__(self, name):
            return getattr(self.run, name)

        def advance(self):
            self.passes += 1
            return self.passes <= has_policy and self.run.advance()

        def status(self):
            return "stalled"

        def failure(self):
            return "a stage's linear program could not be solved"

    real = rph._core.BendersRun
    monkeypatch.setattr(rph._core, "BendersRun", Failing)
    if has_policy:
        assert_best_so_far(solver().run(case[0]), "stalled", case[1])
    else:
        with pytest.raises(rph.SolveError, match="could not be solved"):
            solver().run(case[0])
    result = rph.solve(case[0], checkpoint=tmp_path / "run")
    assert_proved(result, case[1])
    assert result.method != "benders"


def test_a_start_of_another_shape_is_refused():
    with pytest.raises(rph.ModelError, match="other variables at stage 0"):
        solver(start=solver().run(models.newsvendor())).run(models.farmer())


def test_a_tolerance_beyond_reach_ends_the_run(case):
    result = solver(tol=1e-12).run(case[0])
    assert result.status in ("optimal", "stalled") and result.gap < 1e-8
    assert_valid(result, case[1])
