"""Quadratic and conic stages, against extensive forms and closed forms."""

import math

import cvxpy as cp
import numpy as np
import pytest
from random_graphs import CURVES, CurvedGraph
from slow import sweep
from stage_models import one_state

import rph
from rph import PolicyGraph


def assert_brackets(policy, optimum, sign=1, slack=1e-7):
    assert (policy.status, policy.error) == ("optimal", 0)
    assert sign * (policy.bound - optimum) <= slack * abs(optimum)
    assert sign * (optimum - policy.objective) <= slack * abs(optimum)


@pytest.mark.parametrize("seed", sweep([1, 2, 4, 5, 6, 9, 10, 11, *range(14, 60)], 5))
@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_random_graph(curve, seed):
    graph = CurvedGraph(seed, curve, spread=seed % 4)
    optimum, policy = graph.optimum(), rph.solve(graph.problem(), tol=1e-6, seed=seed, threads=1)
    if math.isinf(optimum):
        assert policy.status == "infeasible"
    else:
        assert_brackets(policy, optimum, graph.sign, 1e-6)


@pytest.mark.parametrize("size", [1e-3, 1e4])
@pytest.mark.parametrize("is_cyclic", [False, True])
@pytest.mark.parametrize("is_epigraph", [False, True])
def test_a_regulator_matches_riccatis_equation(size, is_cyclic, is_epigraph):
    def stage(_, before, after):
        push, noise, effort = cp.Variable(), cp.Parameter(), cp.Variable()
        rules = [after == 1.1 * before + push + noise, *[effort >= cp.square(push)] * is_epigraph]
        cost = cp.square(after) + 2 * (effort if is_epigraph else cp.square(push))
        return cp.Minimize(cost), rules, {noise: [-size, size]}

    square = constant = 0.0
    for _ in range(300 if is_cyclic else 30):
        left = 1 / (1 / (1 + 0.8 * square) + 1 / 2)
        square, constant = 1.21 * left, 0.8 * constant + left
    graph = (
        PolicyGraph.cyclic(1, discount=0.8) if is_cyclic else PolicyGraph.linear(30, discount=0.8)
    )
    policy = rph.solve(one_state(graph, stage, 3 * size), tol=1e-3, seed=0, threads=1)
    assert_brackets(policy, (9 * square + constant) * size**2)


def test_logarithmic_utility_consumes_equal_shares(tmp_path):
    returns = np.array([0.8, 1.1, 1.3])

    def stage(node, before, after):
        eaten, gain = cp.Variable(), cp.Parameter(name="gain")
        rules = [budget := after + eaten <= gain * before]
        table = {gain: returns if node.stage else [1]}
        return cp.Maximize(cp.log(eaten)), rules, table, None, {"eaten": eaten}, {"budget": budget}

    problem = one_state(PolicyGraph.linear(5), stage, 5e4, [0, np.inf])
    policy = rph.solve(problem, tol=1e-8, seed=0, threads=1)
    assert_brackets(policy, 5 * math.log(1e4) + 10 * np.log(returns).mean(), -1)
    policy.save(tmp_path / "policy")
    loaded = rph.Policy.load(tmp_path / "policy")
    assert loaded.decide(0, {"x": 5e4})["eaten"] == pytest.approx(1e4, rel=2e-3)
    assert loaded.decide(4, {"x": 100}, {"gain": 0.123})["eaten"] == pytest.approx(12.3)
    prices = rph.simulate(problem, loaded, 1, seed=0).dual("budget")
    assert abs(prices[0]) == pytest.approx(1e-4, rel=2e-3)


def test_a_stage_of_many_squares():
    """Too large for the dense method. The cheapest split of a load has equal marginal costs."""
    weights = np.linspace(1, 3, 260)

    def stage(node, before, after):
        made = cp.Variable(len(weights))
        rules = [after == before + cp.sum(made) - 50 * node.stage]
        return cp.Minimize(weights @ cp.square(made)), rules

    policy = rph.solve(one_state(PolicyGraph.linear(3), stage, bounds=[0, 99]), tol=1e-5, threads=1)
    assert_brackets(policy, 3 * 50**2 / (1 / weights).sum())


def test_a_random_matrix_of_squares():
    factors = np.array([[[2, 1], [0, 1]], [[1, -1], [1, 3]]])
    tables = factors.mT @ factors

    def build(_):
        before, after, matrix = cp.Variable(2), cp.Variable(2), cp.Parameter((2, 2), PSD=True)
        cost = cp.quad_form(after, matrix) - before[0]
        model = cp.Problem(cp.Minimize(cost), [cp.sum(after) == 1])
        return rph.Stage(model, {"x": (before, after)}, {matrix: tables})

    optimum = 0.0
    for price in [1, 0], [0, 0]:
        for table in tables:
            x = cp.Variable(2)
            cost = cp.quad_form(x, table) - np.array(price) @ x
            optimum += cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1]).solve(cp.CLARABEL) / 2
    problem = rph.StagewiseProblem(PolicyGraph.linear(2), build, initial={"x": 0})
    assert_brackets(rph.solve(problem, tol=1e-7), optimum)


def test_a_cone_can_be_the_cause_of_infeasibility():
    def stage(node, before, after):
        return cp.Minimize(after), [cp.norm(cp.hstack([before - 5, after])) <= 1] * node.stage

    policy = rph.solve(one_state(PolicyGraph.linear(2), stage, bounds=[0, 3]))
    assert policy.status == "infeasible"
    assert "node 1" in policy.message and "norm" in policy.message


def test_cuts_are_not_kept_for_another_cone():
    def problem(share):
        def stage(_, before, after):
            good = cp.Variable()
            return cp.Maximize(good), [cp.PowCone3D(before - after, cp.Constant(1), good, share)]

        return one_state(PolicyGraph.linear(2), stage, 8, [0, 8])

    earlier = rph.solve(problem(0.3), tol=1e-6)
    assert_brackets(rph.solve(problem(0.7), tol=1e-6, start=earlier), 2 * 4**0.7, -1)


@pytest.mark.parametrize("slope", [1e-3, 1e-5])
def test_an_optimum_far_beyond_the_data(slope):
    def stage(_, before, after):
        sold = cp.Variable(nonneg=True)
        return cp.Maximize(100 * sold - slope * cp.square(sold) - after), [after >= before + 1]

    policy = rph.solve(one_state(PolicyGraph.linear(2), stage))
    assert_brackets(policy, 2 * 2500 / slope - 3, -1)


@pytest.mark.parametrize("wealth", [0.1, 1e3, 1e6])
@pytest.mark.parametrize("power", [1, 2])
def test_a_cost_with_a_pole_in_any_units(wealth, power):
    """The first pass consumes all, and leaves a state that is only just infeasible."""

    def stage(_, before, after):
        return cp.Minimize(cp.power(before - after, -power)), []

    policy = rph.solve(one_state(PolicyGraph.linear(3), stage, wealth, [0, np.inf]), seed=0)
    assert_brackets(policy, 3 * (wealth / 3) ** -power)


@pytest.mark.parametrize("share", [0.5, 0.3, 0.1])
@pytest.mark.parametrize("approx", [False, True])
def test_a_power_of_nothing_is_not_taken_for_something(share, approx):
    """A tolerance of 1e-12 in what is consumed would be worth 0.06 at the power 0.1."""

    def stage(_, before, after):
        income, eaten = cp.Parameter(), cp.Variable(nonneg=True)
        utility = cp.power(eaten, share, approx=approx)
        return cp.Maximize(utility), [after + eaten == income], {income: [0, 1]}

    policy = rph.solve(one_state(PolicyGraph.linear(2), stage, bounds=[0, 1]), seed=0, threads=1)
    assert policy.objective - 1e-9 <= 1 <= policy.bound + 1e-9
    assert policy.status == "optimal" or share < 0.5
