"""Limits, callbacks, interrupts and options."""

import io
import os
import signal
import sys
import threading
import time

import models
import numpy as np
import pytest
from checks import assert_non_anticipative, assert_valid, workers

import rph

SOLVERS = [rph.PHSolver, rph.RandomizedSolver, rph.ParallelSolver, rph.AsyncSolver]
# So stiff a penalty barely moves, so only a limit ends the run.
ENDLESS = {"mu": 1e-7, "max_passes": 10**9}


@pytest.fixture(scope="module")
def farmer():
    return models.farmer()


def assert_best_so_far(result, status):
    assert result.status == status
    assert result.objective <= models.FARMER <= result.bound < np.inf
    assert result.gap == pytest.approx((result.bound - result.objective) / result.bound)
    assert result.objective >= max(entry.incumbent for entry in result.history)
    assert_valid(result, models.FARMER)
    assert_non_anticipative(result)
    assert not workers()


@pytest.mark.parametrize("solver", SOLVERS)
def test_pass_limit(solver, farmer):
    result = solver(max_passes=3).run(farmer)
    assert_best_so_far(result, "pass_limit")
    assert (result.passes, result.solves) == (3, 9)
    assert [entry.passes for entry in result.history] == [1, 2, 3]


@pytest.mark.parametrize("solver", SOLVERS)
def test_time_limit(solver, farmer):
    assert_best_so_far(solver(max_time=0.3, **ENDLESS).run(farmer), "time_limit")


@pytest.mark.parametrize("limit", [{"max_time": 0}, {"max_passes": 0}])
def test_a_limit_of_zero(limit, farmer):
    result = rph.AsyncSolver(**limit).run(farmer)
    assert (result.passes, result.objective, result.bound) == (0, -np.inf, np.inf)
    assert "before the first pass" in result.message


@pytest.mark.parametrize("solver", SOLVERS)
def test_ctrl_c_returns_the_best_so_far(solver, farmer):
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    result = solver(callback=lambda now: now.passes == 2 and timer.start(), **ENDLESS).run(farmer)
    assert_best_so_far(result, "interrupted")


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_callback_sees_each_pass_and_may_stop(solver, farmer):
    seen = []
    result = solver(callback=lambda now: seen.append(now) or now.passes == 4).run(farmer)
    assert_best_so_far(result, "interrupted")
    assert tuple(seen) == result.history
    assert len(seen) == 4


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_exception_in_a_callback_comes_through(solver, farmer):
    def callback(now):
        return 1 / (now.passes - 2) > 1

    with pytest.raises(ZeroDivisionError) as caught:
        solver(callback=callback).run(farmer)
    assert caught.traceback[-1].name == "callback"
    assert not workers()


def test_delays_are_reported():
    def prox(scenario, center, weight):
        # Without the sleep, the threads of a busy machine may take turns and never overlap.
        time.sleep(0.002)
        y = (2 * scenario.index + weight * center) / (2 + weight)
        return y, np.sum((y - scenario.index) ** 2)

    tree = rph.ScenarioTree.from_branching([32])
    problem = rph.Problem.from_oracle(tree, [1, 1], prox, run_in="threads")
    alone, crowd = (
        rph.AsyncSolver(threads=threads, max_passes=5, tol=1e-9).run(problem) for threads in (1, 16)
    )
    assert all(entry.max_delay == 0 for entry in alone.history)
    assert any(0 < entry.mean_delay <= entry.max_delay for entry in crowd.history)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_the_display(terminal, progress, shown, farmer, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    result = rph.PHSolver(progress=progress).run(farmer)
    assert (f"{result.objective:.9g}" in screen.getvalue()) if shown else not screen.getvalue()
    assert ("\r" in screen.getvalue()) == (shown and terminal)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thread": 2}, "did you mean 'threads'"),
        ({"threads": 0}, "at least 1"),
        ({"mu": -1}, "above 0"),
        ({"mu": "atuo"}, "did you mean 'auto'"),
        ({"tol": float("nan")}, "relative accuracy"),
        ({"stepsize": 2}, "below 2"),
        ({"sampling": "shufle"}, "did you mean 'shuffle'"),
        ({"sampling": [1, 2]}, "2 weights for 3 scenarios"),
        ({"sampling": [1, 0, 1]}, "scenario 1"),
        ({"oracle": "clarable"}, "clarabel"),
        ({"start": "run.rph"}, "Result.load"),
        ({"checkpoint": 3}, "file's name"),
    ],
)
def test_bad_options(options, message, farmer):
    for run in (
        lambda: rph.AsyncSolver(**options).run(farmer),
        lambda: rph.solve(farmer, **options),
    ):
        with pytest.raises(rph.ModelError, match=message):
            run()


@pytest.mark.parametrize("passes", [1, 2, 4])
@pytest.mark.parametrize("risk", [rph.CVaR(0.5), rph.CVaR(0.7, 0.5)])
def test_the_message_quotes_the_results_gap(farmer, risk, passes):
    result = rph.PHSolver(max_passes=passes).run(farmer.with_risk(risk))
    assert result.status == "pass_limit" and f"with gap {result.gap:.2g}" in result.message
