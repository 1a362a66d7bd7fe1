"""The inner approximation: its bound must hold of the very policy that is returned."""

import functools
import math

import cvxpy as cp
import numpy as np
import pytest
from planning import stagewise
from random_graphs import RandomGraph
from slow import sweep
from stage_models import by_grid, one_state, reservoir

import rph
from rph import PolicyGraph

RISK = rph.Nested(rph.CVaR(level=0.5, weight=0.5))


def averse(values):
    """`RISK`, of three equally likely values."""
    return 0.5 * np.mean(values) + 0.5 * np.sort(values)[1:] @ [1 / 3, 2 / 3]


def is_inner(policy):
    return "inner approximation" in policy.message and policy.error == 0


def value_of(policy, stages, measure):
    """Of a policy for `reservoir`, by following it along every branch."""

    @functools.cache
    def to_go(stage, level):
        if stage == stages:
            return 0.0
        steps = [policy.decide(stage, {"level": level}, k) for k in range(3)]
        rest = [to_go(stage + 1, round(float(own["level"]), 7)) for own in steps]
        return measure(rest + 50 * (1 + stage % 3) * np.array([own["thermal"] for own in steps]))

    return to_go(0, 200.0)


@pytest.mark.parametrize("measure", [np.mean, averse])
def test_a_long_horizon_matches_dynamic_programming(measure, tmp_path):
    problem = reservoir(60) if measure is np.mean else reservoir(60).with_risk(RISK)
    policy, optimum = rph.solve(problem, seed=0, threads=1), by_grid(60, measure=measure)[0][-1]
    assert policy.status == "optimal" and is_inner(policy)
    assert optimum * (1 - 1e-4) <= policy.bound <= optimum
    policy.save(tmp_path / "policy")
    value = value_of(rph.Policy.load(tmp_path / "policy"), 60, measure)
    assert optimum * (1 - 1e-9) <= value <= policy.objective * (1 + 1e-9) <= optimum * (1 + 1e-4)


@pytest.mark.parametrize("seed", sweep([*range(3, 17), *range(18, 300)], 20))
@pytest.mark.parametrize("passes", [None, 60])
def test_a_random_graph_behind_a_long_wait(seed, passes):
    """Some have states without bounds, or states from which no decision is feasible."""
    graph = RandomGraph(seed, spread=seed % 5)
    if math.isinf(optimum := graph.optimum()):
        return
    options = {"tol": 1e-9, "max_passes": passes} if passes else {"tol": 1e-5}
    policy = rph.solve(graph.problem(waiting=30), seed=seed, threads=1 + seed % 2, **options)
    assert passes or (policy.status == "optimal" and is_inner(policy))
    assert graph.sign * (policy.bound - optimum) <= 1e-8 * abs(optimum)
    if is_inner(policy):
        assert graph.sign * (graph.optimum(policy) - policy.objective) <= 1e-8 * abs(optimum)


@pytest.mark.parametrize("penalty", [1e3, 1e9])
def test_a_cliff_that_no_path_has_met(penalty):
    """A stock falls at each stage with a chance of 1e-3, and after three falls costs dearly. The
    first cuts are all flat, so no slope of theirs would do for a Lipschitz constant."""

    def stage(node, before, after):
        fall = cp.Parameter()
        cost = 1 + penalty * cp.pos(-after) * (node.stage == 39)
        return cp.Minimize(cost), [after == before - fall], {fall: [0, 1]}, [0.999, 0.001]

    chances = [math.comb(40, k) * 0.001**k * 0.999 ** (40 - k) for k in range(41)]
    optimum = 40 + penalty * np.maximum(np.arange(41) - 3, 0) @ chances
    problem = one_state(PolicyGraph.linear(40), stage, 3).with_risk(rph.Nested(rph.CVaR(0.5, 1e-9)))
    runs = [rph.solve(problem, max_passes=n, tol=1e-9, seed=0, threads=1) for n in (30, 300, 3000)]
    assert all(policy.objective >= optimum * (1 - 1e-9) for policy in runs)
    assert is_inner(runs[-1]) or "the optimum is proved no worse than" in runs[-1].message


def test_a_cycle_matches_value_iteration():
    problem = reservoir(graph=PolicyGraph.cyclic(3, discount=0.9)).with_risk(RISK)
    levels, values = np.arange(0, 201, 50), np.zeros(5)
    for stage in reversed(range(600)):
        price, after = 50 * (1 + stage % 3), 0.9 * values
        costs = [
            [price * np.maximum(150 - x - w + levels, 0) + after for w in (0, 50, 100)]
            for x in levels
        ]
        values = np.array(
            [
                averse(
                    [own[levels <= x + w].min() for own, w in zip(row, (0, 50, 100), strict=True)]
                )
                for row, x in zip(costs, levels, strict=True)
            ]
        )
    policy = rph.solve(problem, seed=0, threads=1)
    assert policy.status == "optimal"
    assert policy.bound <= values[-1] <= policy.objective * (1 + 1e-9)


def test_a_markov_chain_is_proved_and_its_policy_earns_that():
    problem = stagewise.battery(24, prices=3, outcomes=3).problem()
    policy = rph.solve(problem, tol=2e-3, seed=0, threads=1)
    assert policy.status == "optimal" and is_inner(policy)
    paths = rph.simulate(problem, policy, 2000, seed=0)
    assert policy.objective - 2 * paths.error <= paths.objective <= policy.bound + 2 * paths.error


def test_beyond_its_points_a_policy_follows_the_cuts():
    """No outcome of the table leads above 10."""

    def stage(_, before, after):
        rise = cp.Parameter(name="rise")
        return cp.Minimize(after + 1), [after == 0.5 * before + rise], {rise: [0, 1]}

    policy = rph.solve(one_state(PolicyGraph.linear(40), stage), seed=0, threads=1)
    assert is_inner(policy)
    assert policy.decide(5, {"x": 100}, {"rise": 7})["x"] == pytest.approx(57)


def test_a_resumed_run_keeps_its_proof():
    policy = rph.solve(reservoir(60).with_risk(RISK), seed=0, threads=1)
    again = rph.solve(reservoir(60).with_risk(RISK), start=policy, seed=1, threads=1)
    assert (again.status, again.objective) == ("optimal", policy.objective)
    assert again.passes <= 2
    moved = rph.solve(reservoir(60, initial=0).with_risk(RISK), start=policy, seed=1, threads=1)
    assert moved.objective == pytest.approx(by_grid(60, measure=averse)[0][0], rel=1e-4)


def test_with_many_states_under_risk_the_gap_is_unknown():
    problem = stagewise.valley(20, outcomes=5).problem().with_risk(RISK)
    policy = rph.solve(problem, max_passes=100, seed=0, threads=1)
    assert (policy.objective, policy.gap) == (math.inf, math.inf)
    assert "gap is unknown" in policy.message
    assert all(math.isinf(entry.incumbent) for entry in policy.history)
    assert rph.simulate(problem, policy, 5).risk is None


@pytest.mark.parametrize("cap", [1e9, 1e12, 1e15])
@pytest.mark.parametrize("waiting", [0, 30])
def test_a_cap_that_stands_for_none(cap, waiting):
    """After the wait a stock of 3 meets three demands of 1 or 2.5. Buying late is cheapest."""

    def stage(node, before, after):
        need, bought = cp.Parameter(), cp.Variable(bounds=[0, cap])
        if node.stage < waiting:
            return cp.Minimize(0 * need), [after == before], {need: [0, 1]}
        return cp.Minimize(bought), [after == before + bought - need], {need: [1, 2.5]}

    policy = rph.solve(one_state(PolicyGraph.linear(waiting + 3), stage, 3, [0, cap]), seed=0)
    assert (policy.status, policy.objective) == ("optimal", pytest.approx(3 * 1.75 - 3, rel=1e-4))
