"""`BendersSolver` with integers."""

import itertools

import cvxpy as cp
import models
import numpy as np
import pytest
import slow
from checks import assert_proved
from facility_location import facility_location
from integer.cases import check_against, crates, crews, parity
from random_linear import TREES, RandomInteger

import rph

pytestmark = pytest.mark.filterwarnings("ignore::rph.ModelWarning")


@pytest.mark.parametrize("seed", slow.sweep(range(10), quick=4))
@pytest.mark.parametrize(("kind", "where"), [*((t, "first") for t in TREES), ("wide", "binary")])
def test_random_problems(kind, where, seed):
    model = RandomInteger(kind, seed, where)
    check_against(model, rph.BendersSolver(threads=1 + seed % 2, seed=seed).run(model.problem()))


def test_a_gap_that_the_scenarios_linear_programs_cannot_see():
    assert_proved(rph.BendersSolver().run(parity(boolean=True)), 1.5)


def pairs(targets):
    """Whole pairs must make up what the chosen parts lack of each scenario's target."""

    def build(scenario):
        # Rows, and not bounds, make these binary.
        parts, count = cp.Variable(3, integer=True), cp.Variable(integer=True)
        rules = [parts >= 0, parts <= 1, count >= 0]
        rules.append([1, 2, 3] @ parts + 2 * count == targets[scenario.index])
        model = cp.Problem(cp.Minimize([5, 1, 4.5] @ parts + 2 * count), rules)
        return rph.Subproblem(model, [{"parts": parts}, {"count": count}])

    return rph.Problem(models.fan(len(targets)), build)


def test_a_candidate_that_only_the_integers_make_infeasible():
    assert_proved(rph.BendersSolver().run(pairs([5, 7, 9])), 1 + 4.5 + 2)
    result = rph.BendersSolver().run(pairs([5, 6]))
    assert result.status == "infeasible" and "conflict" in result.message


@pytest.mark.parametrize("big", [1e3, 1e7, 1e10])
def test_a_nearly_closed_site_cannot_be_used(big):
    def build(scenario):
        opened, sent = cp.Variable(2, boolean=True), cp.Variable(2, nonneg=True)
        rules = [sent <= big * opened, cp.sum(sent) >= 1 + scenario.index]
        model = cp.Problem(cp.Minimize([100, 90] @ opened + [1, 9] @ sent), rules)
        return rph.Subproblem(model, [{"opened": opened}, {"sent": sent}])

    assert_proved(rph.BendersSolver().run(rph.Problem(models.fan(3), build)), 102)


def test_scenarios_of_different_shapes():
    def build(scenario):
        opened = cp.Variable(2, boolean=True)
        spare = cp.Variable(2 - scenario.index, nonneg=True)
        vans = cp.Variable(1 + scenario.index, integer=True, bounds=[0, 9])
        rules = [[2, 3] @ opened + cp.sum(spare) + 2 * cp.sum(vans) >= 6.5 + scenario.index]
        cost = [3, 4] @ opened + 4 * cp.sum(spare) + 5 * cp.sum(vans)
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), [{"opened": opened}, {}])

    def recourse(lack):
        return min(5 * vans + 4 * max(lack - 2 * vans, 0) for vans in range(9))

    best = min(
        3 * a + 4 * b + np.mean([recourse(need - 2 * a - 3 * b) for need in (6.5, 7.5)])
        for a, b in itertools.product([0, 1], repeat=2)
    )
    assert_proved(rph.BendersSolver().run(rph.Problem(models.fan(2), build)), best)


def test_a_run_goes_on_from_its_checkpoint(tmp_path):
    problem, path = facility_location(6, 12, 15), tmp_path / "run.rph"
    early = rph.BendersSolver(max_passes=1, checkpoint=path).run(problem)
    assert early.status == "pass_limit" and np.isin(early.x, [0, 1]).all()
    optimum = rph.PHSolver(start=early, tol=1e-7).run(problem).objective
    assert_proved(rph.BendersSolver(checkpoint=path).run(problem), optimum)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (crates, "not binary"),
        (lambda: models.hydro(3, 2, whole=True), "more than two stages"),
        (lambda: facility_location().with_risk(rph.CVaR(0.5)), "CVaR"),
        (lambda: crews([0.3, 0.3, 0.4]), "quadratic"),
    ],
)
def test_other_shapes_are_refused_with_the_solver_to_use(make, cause):
    with pytest.raises(rph.ModelError, match=f"{cause}.*use rph.solve, AsyncSolver or Extensive"):
        rph.BendersSolver().run(make())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("penalty", [None, 1e6, 1e9])
@pytest.mark.parametrize("big", [1e6, 1e10])
def test_a_lazy_big_m_beside_the_true_capacity(big, penalty, seed):
    random = np.random.default_rng(seed)
    demand, rent = random.integers(1, 20, (3, 4)), random.integers(20, 100, 4)
    freight, capacity = random.integers(1, 9, (4, 4)), random.integers(20, 50, 4)

    def model(opened, big, wanted):
        sent, short = cp.Variable((4, 4), nonneg=True), cp.Variable(4, nonneg=True)
        load = cp.sum(sent, axis=1)
        rules = [cp.sum(sent, axis=0) + short >= wanted, load <= big * opened, load <= capacity]
        cost = rent @ opened + cp.sum(cp.multiply(freight, sent))
        if penalty and big > 50:
            return cost + penalty * cp.sum(short), rules
        return cost, [*rules, short == 0]

    def build(scenario):
        opened = cp.Variable(4, boolean=True)
        cost, rules = model(opened, big, demand[scenario.index])
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), [{"opened": opened}, {}])

    opened = cp.Variable(4, boolean=True)
    costs, rules = zip(*(model(opened, 50, wanted) for wanted in demand), strict=True)
    best = cp.Problem(cp.Minimize(sum(costs) / 3), [*itertools.chain(*rules)]).solve(cp.HIGHS)
    assert_proved(rph.BendersSolver().run(rph.Problem(models.fan(3), build)), best)


def test_a_scenario_of_probability_0_may_be_unbounded():
    def build(scenario):
        opened, more = cp.Variable(boolean=True), cp.Variable(integer=True)
        cost = opened + (more if scenario.index else -more)
        model = cp.Problem(cp.Minimize(cost), [opened >= 0.5, more >= opened - 0.5])
        return rph.Subproblem(model, [{"opened": opened}, {"more": more}])

    assert_proved(rph.BendersSolver().run(rph.Problem(models.fan(2, [0, 1]), build)), 2)
