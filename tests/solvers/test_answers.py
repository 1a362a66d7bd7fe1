"""The iterative solvers against closed forms, published optima and the extensive form."""

import re

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
import slow
from checks import assert_non_anticipative, assert_proved, assert_true_policy, assert_valid
from random_problems import KINDS, random_problem
from reference import optimum_of

import rph
from rph._solvers.hedging.loop import Loop

SOLVERS = [rph.PHSolver, rph.RandomizedSolver, rph.ParallelSolver, rph.AsyncSolver]
CASES = models.REFERENCE + models.TRICKY


@pytest.mark.parametrize("oracle", ["auto", "clarabel"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_reference_and_tricky_models(case, oracle):
    problem = case.problem()
    for solver in SOLVERS if oracle == "auto" else [rph.PHSolver]:
        result = solver(seed=1, oracle=oracle).run(problem)
        assert result.status == case.status, (solver, result.message)
        assert re.search(case.message, result.message)
        assert result.passes < 2000
        if case.status == "optimal":
            assert_proved(result, case.value)
            assert_non_anticipative(result)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_policy_of_three_scenarios(solver):
    result = solver(tol=1e-9).run(models.three_scenarios())
    np.testing.assert_allclose(result.x, models.THREE_SCENARIOS_X, atol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_hydro_with_a_thousand_scenarios(solver):
    result = solver().run(models.hydro_from_parameters(11, 20))
    assert_proved(result, models.HYDRO[11, 20])


@pytest.mark.parametrize("name", instances.rows("small") + slow.marked(instances.rows("medium")))
def test_public_instances(name):
    problem = instances.load(name)
    for solver in [rph.PHSolver(), *(rph.AsyncSolver(threads=threads) for threads in (1, 2, 16))]:
        result = solver.run(problem)
        assert_proved(result, instances.optimum(name))
    assert_true_policy(problem, result)


@pytest.mark.parametrize("name", instances.rows("small"))
def test_public_instances_to_a_tight_tolerance(name):
    problem = instances.load(name)
    for solver in SOLVERS:
        assert_proved(solver(tol=1e-6, seed=2).run(problem), instances.optimum(name), 1e-6)


@pytest.mark.parametrize("mu", [1e-9, 3.0, 1e9])
@pytest.mark.parametrize("name", ["sgpf5y-3", "lands3-dep", "cargo-16"])
def test_a_bad_fixed_mu_never_ends_in_false_success(name, mu):
    optimum = instances.optimum(name)
    result = rph.PHSolver(mu=mu, max_passes=150).run(instances.load(name))
    assert_valid(result, optimum)
    if result.status != "pass_limit":
        assert_proved(result, optimum)


@pytest.mark.parametrize("seed", slow.sweep(range(12), quick=4))
@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_agree_with_the_extensive_form(kind, seed):
    problem, optimum = random_problem(kind, seed)
    for solver in SOLVERS:
        result = solver(seed=seed).run(problem)
        assert_proved(result, optimum)
        assert_non_anticipative(result)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, y, d: cp.norm(cp.hstack([x - d, y - 1, 1])),
        lambda x, y, d: cp.exp(x - d) - cp.log(y) - x,
        lambda x, y, d: cp.power(cp.abs(x - d), 1.7, approx=False) + cp.inv_pos(y),
    ],
    ids=["second-order", "exponential", "power"],
)
def test_cones(cost):
    data, x, ys = [1.0, 2.0, 4.0], cp.Variable(), cp.Variable(3)
    whole = sum(cost(x, y, d) for y, d in zip(ys, data, strict=True)) / 3
    optimum = cp.Problem(cp.Minimize(whole), [x + ys <= 3 + np.array(data) / 4]).solve("CLARABEL")
    problem = models.two_stage(
        data, lambda x, y, d: (cp.Minimize(cost(x, y, d)), x + y <= 3 + d / 4)
    )
    for solver in SOLVERS:
        assert_proved(solver(seed=0).run(problem), optimum)


@pytest.mark.parametrize("weight", [0.5, 1.0])
@pytest.mark.parametrize(
    "make", [models.farmer, lambda: models.hydro(4, 3), models.three_scenarios]
)
def test_risk_at_default_options(make, weight):
    problem = make().with_risk(rph.CVaR(level=0.6, weight=weight))
    optimum = optimum_of(problem)
    for solver in SOLVERS:
        assert_proved(solver(seed=0).run(problem), optimum)


def test_risk_on_a_quadratic_cost_with_many_seeds():
    """CVaR makes a cone of the cost, on which a very accurate interior point can break down."""
    problem = models.three_scenarios().with_risk(rph.CVaR(level=0.6, weight=0.5))
    for seed in range(60):
        assert_proved(rph.RandomizedSolver(seed=seed).run(problem), 35 / 36)


@pytest.mark.parametrize("sampling", ["uniform", "probability", np.linspace(1, 4, 16)], ids=str)
@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_every_sampling_law(solver, sampling):
    result = solver(sampling=sampling, seed=3).run(models.hydro_from_parameters(5, 5))
    assert_proved(result, models.HYDRO[5, 5])


@pytest.mark.parametrize("stepsize", ["theory", 0.5, 1])
@pytest.mark.parametrize("threads", [1, 4, 64])
def test_every_step_rule(stepsize, threads):
    solver = rph.AsyncSolver(stepsize=stepsize, threads=threads)
    assert_proved(solver.run(models.hydro_from_parameters(5, 5)), models.HYDRO[5, 5])


@pytest.mark.parametrize("name", ["cargo-16", "watc-16", "storm-8"])
def test_certifying_takes_less_work_than_the_steps(name, monkeypatch):
    shares, report = [], Loop._report

    def watched(self, run, *arguments, **keywords):
        shares.append(run.certificate_share())
        return report(self, run, *arguments, **keywords)

    monkeypatch.setattr(Loop, "_report", watched)
    assert rph.PHSolver(tol=1e-6).run(instances.load(name)).status == "optimal"
    assert 0 < shares[-1] < 0.5
