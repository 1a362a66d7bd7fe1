import math
from dataclasses import replace

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
from hydro import hydro

import rph
from rph._analysis import replications

ORDER, SOLD, DEMAND = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
MODEL = cp.Problem(cp.Maximize(5 * SOLD - 2 * ORDER), [SOLD <= ORDER, SOLD <= DEMAND])


def newsvendor(size, rng):
    subproblem = rph.Subproblem(MODEL, [{"order": ORDER}, {"sold": SOLD}])
    demands = {DEMAND: rng.uniform(0, 100, size)}
    return rph.Problem.from_parameters(models.fan(size), subproblem, demands)


def profit(order):
    """With demand uniform on 0 to 100; the best order is 60."""
    return 3 * order - order**2 / 40


@pytest.mark.slow
def test_coverage():
    found = [
        rph.gap_interval(
            newsvendor, {"order": 30}, sample=40, replications=4, confidence=0.9, seed=seed
        )
        for seed in range(40)
    ]
    gap = profit(60) - profit(30)
    # A true 90% interval covers fewer than 31 of 40 once in two hundred tries.
    assert sum(each.upper >= gap for each in found) >= 31
    assert sum(abs(e.objective - profit(30)) <= e.objective_error for e in found) >= 31
    assert np.mean([each.upper for each in found]) < 1.5 * gap


def test_the_formula_against_sorted_demands():
    demands = []

    def source(size, rng):
        demands.append(rng.uniform(0, 100, size))
        return models.newsvendor(demand=demands[-1], p=None)

    found = rph.gap_interval(source, {"x": 50}, sample=8, replications=4)
    gaps = [
        max(5 * np.minimum(d, x).mean() - 2 * x for x in d) - (5 * np.minimum(d, 50).mean() - 100)
        for d in demands
    ]
    assert found.gaps == pytest.approx(gaps, abs=1e-6)
    assert found.upper == pytest.approx(np.mean(gaps) + 2.353363 * np.std(gaps, ddof=1) / 2)


def test_it_repeats_and_an_inexact_solve_only_widens_it(monkeypatch):
    def run():
        return rph.gap_interval(newsvendor, {"order": 60}, sample=10, replications=3)

    def loose(problem, **options):
        result = rph.solve(problem, **options)
        return replace(result, objective=result.objective - 1, bound=result.bound + 7)

    exact = run()
    monkeypatch.setattr(replications, "solve", loose)
    assert run().gaps == pytest.approx(exact.gaps + 7)


def test_ssn():
    problem = instances.load("ssn", sample=3)
    result = rph.solve(problem)
    found = rph.gap_interval(problem, result, sample=3, replications=3)
    # Published intervals put the optimum near 9.9, and three scenarios plan far worse.
    assert 0 < found.estimate < found.upper < math.inf
    assert found.objective > result.objective


def test_an_infeasible_decision_and_a_source_that_is_not_random():
    def needs(size, rng):
        return models.covering(rng.uniform(0, 9, size))

    found = rph.gap_interval(needs, {"x": 1}, sample=5)
    assert found.upper == math.inf
    assert "infeasible in replication 0" in str(found)
    same = rph.gap_interval(lambda *_: models.newsvendor(), {"x": 60}, replications=2)
    assert "all the samples were the same" in same.message


def test_an_interrupt_ends_the_series(monkeypatch):
    def stopped(problem, **options):
        return replace(rph.solve(problem, **options), status="interrupted")

    monkeypatch.setattr(replications, "solve", stopped)
    with pytest.raises(KeyboardInterrupt):
        rph.gap_interval(newsvendor, {"order": 60}, sample=3)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (models.newsvendor(), {}, "cannot be drawn"),
        (lambda *_: None, {}, "returned NoneType"),
        (lambda *_: hydro(3, 1), {}, "two stages"),
        (lambda *a: newsvendor(*a).with_risk(rph.CVaR()), {}, "mean only"),
        (newsvendor, {"replications": 1}, "at least 2"),
        (newsvendor, {"sample": 0}, "sample is 0"),
        (newsvendor, {"confidence": 95}, "confidence is 95"),
        (newsvendor, {"samples": 5}, "no option 'samples'"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(rph.ModelError, match=message):
        rph.gap_interval(source, {"order": 60}, **options)
