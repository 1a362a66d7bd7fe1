"""Integer stages, against extensive forms and dynamic programming."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from random_graphs import IntegerGraph
from slow import sweep
from stage_models import one_state

import rph
from rph import PolicyGraph

SEEDS = sweep([1, 2, 4, 5, 6, 9, 10, 11, *range(14, 100)], 8)


def small(seed, states):
    graph = IntegerGraph(seed, states, spread=seed % 4)
    return graph if len(graph.problem().to_tree().tree) <= 16 else small(seed + 1000, states)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("states", ["binary", "whole", "real"])
def test_a_random_graph(states, seed):
    optimum = (graph := small(seed, states)).optimum()
    options = {"tol": 1e-6, "seed": seed, "threads": 1}
    alone, best = (
        rph.SDDPSolver(**options).run(graph.problem()),
        rph.solve(graph.problem(), **options),
    )
    if math.isinf(optimum):
        assert best.status == "infeasible"
        assert alone.objective == optimum
        return
    assert best.status == "optimal"
    assert alone.status == "optimal" or (alone.status == "stalled" and states != "binary")
    for policy in alone, best:
        assert graph.sign * (policy.bound - optimum) <= 1e-7 * abs(optimum)
        assert graph.sign * (optimum - policy.objective) <= 1e-7 * abs(optimum)
    assert graph.optimum(best) == pytest.approx(best.objective, rel=1e-6)


SIZES, FIXED, STARTS = np.array([5, 3, 2]), np.array([9, 7, 6]), np.array([12, 5, 2])


def commitment(graph, squared=0.0):
    def build(node):
        was, on, need = cp.Variable(3), cp.Variable(3, boolean=True), cp.Parameter(name="need")
        short = cp.Variable(nonneg=True)
        cost = FIXED @ on + STARTS @ cp.pos(on - was) + 6 * short + squared * cp.square(short)
        model = cp.Problem(cp.Minimize(cost), [SIZES @ on + short >= need])
        return rph.Stage(model, {"on": (was, on)}, {need: np.array([1, 3.5, 6]) + node.stage % 4})

    return rph.StagewiseProblem(graph, build, initial={"on": 0})


def by_enumeration(stages, measure=np.mean, squared=0.0, discount=1.0):
    states, values = np.array([*itertools.product([0, 1], repeat=3)]), np.zeros(8)
    moves = FIXED @ states.T + np.maximum(states - states[:, None], 0) @ STARTS
    for stage in reversed(range(stages)):
        short = np.maximum(np.array([[1], [3.5], [6]]) + stage % 4 - states @ SIZES, 0)
        costs = moves[:, None] + 6 * short + squared * short**2 + discount * values
        values = np.array([measure(own) for own in costs.min(axis=2)])
    return values[0]


@pytest.mark.parametrize("squared", [0.0, 1.5])
@pytest.mark.parametrize("is_averse", [False, True])
def test_binary_states_are_proved_on_a_long_horizon(squared, is_averse):
    problem = commitment(PolicyGraph.linear(30), squared)
    problem = problem.with_risk(rph.Nested(rph.CVaR(level=2 / 3))) if is_averse else problem
    policy = rph.solve(problem, tol=1e-6, seed=0, threads=1)
    optimum = by_enumeration(30, max if is_averse else np.mean, squared)
    assert (policy.status, policy.method, policy.error) == ("optimal", "sddp", 0)
    assert (policy.bound, policy.objective) == pytest.approx((optimum, optimum), rel=1e-6)
    assert set(rph.simulate(problem, policy, 20, seed=0).x.ravel()) == {0, 1}


def test_binary_states_on_a_cycle():
    policy = rph.solve(commitment(PolicyGraph.cyclic(4, discount=0.8)), seed=0, threads=1)
    optimum = by_enumeration(200, discount=0.8)
    assert policy.status == "converged"
    assert optimum * (1 - 1e-4) <= policy.bound <= optimum * (1 + 1e-9)


def lots(stages):
    def stage(_, before, after):
        made, opened, need = cp.Variable(nonneg=True), cp.Variable(boolean=True), cp.Parameter()
        rules = [after == before + made - need, made <= 9 * opened]
        return cp.Minimize(10 * opened + after), rules, {need: [1, 3]}, None, {"opened": opened}

    return one_state(PolicyGraph.linear(stages), stage, bounds=[0, 6])


def lots_by_enumeration(stages):
    levels, values = np.arange(7), np.zeros(7)
    for _ in range(stages):
        made = levels - levels[:, None, None] + np.array([[1], [3]])
        values = np.where(made < 0, np.inf, 10 * (made > 0) + levels + values).min(axis=2).mean(1)
    return values[0]


def test_a_gap_that_cannot_close_is_stalled_with_both_numbers():
    policy, optimum = rph.solve(lots(16), seed=0, threads=1), lots_by_enumeration(16)
    assert (policy.status, policy.error) == ("stalled", 0)
    assert 0.8 * optimum <= policy.bound < optimum * (1 - 1e-4)
    assert optimum * (1 - 1e-9) <= policy.objective <= 1.1 * optimum


def test_a_small_tree_closes_it(tmp_path):
    assert rph.SDDPSolver(seed=0, threads=1).run(lots(4)).status == "stalled"
    policy = rph.solve(lots(4), seed=0, checkpoint=tmp_path / "policy")
    assert policy.status == "optimal"
    assert policy.objective == pytest.approx(lots_by_enumeration(4))
    loaded, every = rph.Policy.load(tmp_path / "policy"), [*itertools.product([1, 3], repeat=4)]
    assert rph.simulate(lots(4), loaded, {"param0": every}).objective == pytest.approx(
        policy.objective
    )
    assert loaded.decide(1, {"x": 0.25}, {"param0": 2.5})["opened"] == 1


@pytest.mark.parametrize("most", [1, 2])
def test_states_that_only_whole_numbers_forbid(most):
    """The second stage needs an even sum, which leaves 0 and, if it is allowed, 2."""

    def build(node):
        before, after = cp.Variable(2), cp.Variable(2, boolean=True)
        rules = [cp.sum(before) == 2 * cp.Variable(integer=True)] if node.stage else []
        cost = 1 if node.stage else -cp.sum(after)
        model = cp.Problem(cp.Minimize(cost + 4), [*rules, cp.sum(after) <= most])
        return rph.Stage(model, {"x": (before, after)})

    problem = rph.StagewiseProblem(PolicyGraph.linear(2), build, initial={"x": 0})
    policy = rph.SDDPSolver().run(problem)
    assert (policy.status, policy.objective) == ("optimal", pytest.approx(9 - 2 * (most - 1)))


def test_a_stage_without_whole_numbers_is_infeasible():
    def stage(node, before, after):
        return cp.Minimize(after), [2 * cp.Variable(integer=True) == 1] * (node.stage == 2)

    policy = rph.SDDPSolver().run(one_state(PolicyGraph.linear(4), stage, bounds=[0, 1]))
    assert policy.status == "infeasible"
    assert policy.message.startswith("node 2") and "whole numbers" in policy.message


@pytest.mark.parametrize("big", [1e4, 1e7, 1e9])
@pytest.mark.parametrize("need", [1e-3, 1, 30])
@pytest.mark.parametrize("is_state", [False, True])
def test_a_big_m_does_not_leak(big, need, is_state):
    """Opening costs 100, in this stage or the one before, and doing without costs 150."""

    def build(node):
        was, opened = cp.Variable(), cp.Variable(boolean=True)
        made, short = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        rules = [made + short >= need, made <= big * (was if is_state else opened)]
        model = cp.Problem(cp.Minimize(100 * opened + 150 / need * short), rules)
        return rph.Stage(model, {"opened": (was, opened)})

    problem = rph.StagewiseProblem(PolicyGraph.linear(3), build, initial={"opened": 0})
    policy = rph.SDDPSolver().run(problem)
    assert policy.objective == pytest.approx(300 + 50 * is_state)
    assert policy.status == "optimal" or (policy.status, big / need) == ("stalled", 1e12)
