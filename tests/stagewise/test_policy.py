"""What a planner does with a policy: decisions, water values, files, simulations and plots."""

import math
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from optional import require
from planning import stagewise
from stage_models import by_grid, one_state, reservoir

import rph
from rph import PolicyGraph

CHAIN = PolicyGraph.markov([[[1]], [[0.5, 0.5]], [[0.8, 0.2], [0.2, 0.8]]], discount=0.9)


@pytest.fixture(scope="module")
def solved():
    return (problem := reservoir()), rph.solve(problem, seed=0, threads=1, tol=1e-9)


@pytest.fixture(scope="module")
def chained():
    return (problem := reservoir(graph=CHAIN)), rph.solve(problem, seed=0, threads=1, tol=1e-9)


def test_it_decides_under_any_outcome(solved):
    decided = solved[1].decide(2, {"level": 30}, {"inflow": 12.5})
    assert decided == pytest.approx({"level": 0, "hydro": 42.5, "thermal": 107.5})
    assert solved[1].decide(2, {"level": 30}, 1)["hydro"] == pytest.approx(80)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((3, {"level": 0}, 0), "there is no node 3"),
        ((1, {"level": 0}, 0), "stands for 2 nodes"),
        ((0, {"levl": 0}, 0), "did you mean 'level'"),
        ((0, {}, 0), "lacks 'level'"),
        ((0, {"level": np.nan}, 0), "NaN"),
        ((0, {"level": 0}), "it has 3 outcomes"),
        ((0, {"level": 0}, 3), "no outcome 3"),
        ((0, {"level": 0}, {"inflow": [1, 2]}), "shape"),
        ((0, {"level": 0}, {"inflow": -1}), "declared sign"),
        ((0, {"level": -10}, 0), "no decision meets"),
    ],
)
def test_a_mistaken_question(chained, arguments, words):
    with pytest.raises(rph.ModelError, match=words):
        chained[1].decide(*arguments)


def test_an_outcome_off_the_table_needs_an_affine_model():
    def stage(_, before, after):
        p = cp.Parameter(name="p")
        return cp.Minimize(after), [after >= cp.pos(p)], {p: [1, 2]}

    policy = rph.solve(one_state(PolicyGraph.linear(2), stage))
    assert policy.decide(0, {"x": 0}, {"p": 2}) == pytest.approx({"x": 2})
    with pytest.raises(rph.ModelError, match="not affine"):
        policy.decide(0, {"x": 0}, {"p": -1})


def test_water_values_and_cuts_are_in_the_users_units():
    policy, exact = rph.solve(reservoir(initial=0)), by_grid(3)
    frame = require("pandas") and policy.to_frame("cuts")
    assert list(frame) == ["node", "stage", "kind", "intercept", "level"]
    for node in 0, 1:
        own = frame[frame.node == node]
        for level, truth in zip(range(0, 201, 50), exact[node + 1], strict=True):
            value, _ = policy.value(node, {"level": level})
            assert value == pytest.approx((own.intercept + own.level * level).max())
            assert value <= truth + 1e-6
    value, slopes = policy.value(1, {"level": 25})
    assert (value, slopes["level"]) == pytest.approx((11250, -150))
    assert policy.value(2, {"level": 10}) == (0, {"level": 0})


def test_a_maximised_and_discounted_value_and_an_infeasible_state():
    def stage(node, before, after):
        return cp.Maximize(5 * before + after), [before <= 4] * node.stage

    policy = rph.solve(one_state(PolicyGraph.linear(2, discount=0.5), stage, bounds=[0, 10]))
    assert policy.decide(0, {"x": 0}) == pytest.approx({"x": 4})
    assert policy.value(0, {"x": 2}) == (pytest.approx(10), {"x": pytest.approx(2.5)})
    assert policy.value(0, {"x": 5})[0] == -math.inf


def test_a_saved_policy_decides_the_same_without_the_model(tmp_path):
    problem = stagewise.valley(8, dams=5, outcomes=4).problem()
    policy, path = rph.solve(problem, max_passes=30, seed=0), tmp_path / "policy.rph"
    policy.save(path)
    code = (
        f"import sys, rph; policy = rph.Policy.load({str(path)!r}); "
        "print(policy.decide(3, {'level': 9}, {'param0': 2.5})['level'].tolist(), policy, "
        "'cvxpy' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    level = policy.decide(3, {"level": 9}, {"param0": 2.5})["level"].tolist()
    assert printed == f"{level} {policy} False\n"
    for copy in rph.Policy.load(path), pickle.loads(pickle.dumps(policy)):
        assert copy.history == policy.history
        one, other = (rph.simulate(problem, own, 20, seed=1).x for own in (policy, copy))
        np.testing.assert_array_equal(one, other)


def test_a_file_of_the_first_format_opens():
    policy = rph.Policy.load(Path(__file__).with_name("format1.rph"))
    assert policy.decide((2, 1), {"level": 30}, {"inflow": 10})["thermal"] == pytest.approx(110)
    assert rph.solve(reservoir(graph=CHAIN), start=policy).objective == pytest.approx(policy.bound)


def test_a_damaged_or_foreign_file_is_refused(solved, tmp_path):
    solved[1].save(path := tmp_path / "policy.rph")
    with pytest.raises(rph.ModelError, match=r"Policy\.load"):
        rph.Result.load(path)
    path.write_bytes(path.read_bytes()[:-40] + bytes(40))
    with pytest.raises(rph.ModelError, match="damaged"):
        rph.Policy.load(path)
    rph.solve(solved[0].to_tree()).save(path)
    with pytest.raises(rph.ModelError, match=r"Result\.load"):
        rph.Policy.load(path)


class TestSimulation:
    def test_every_path_of_the_tree_gives_the_objective(self, solved):
        paths = np.array(np.meshgrid(*[[0, 50, 100]] * 3)).reshape(3, -1).T
        simulation = rph.simulate(*solved, {"inflow": paths})
        assert isinstance(simulation, rph.Simulation)
        assert simulation.objective == pytest.approx(solved[1].objective, rel=1e-12)

    def test_it_does_what_decide_does(self, chained):
        history = {"inflow": [[10, 170, 35]], "node": [[0, 1, 0]]}
        simulation, state, cost = rph.simulate(*chained, history), {"level": 200}, 0
        for stage in range(3):
            node, seen = (stage, history["node"][0][stage]), {"inflow": history["inflow"][0][stage]}
            decided = chained[1].decide(node, state, seen)
            assert simulation.decision(stage) == decided
            state = decided
            cost += 0.9**stage * 50 * (1 + stage) * decided["thermal"]
        assert simulation.scenario_costs == pytest.approx([cost])

    def test_draws_repeat_on_any_threads(self, chained):
        one, other = (rph.simulate(*chained, 3000, seed=3, threads=count) for count in (1, 2))
        np.testing.assert_array_equal(one.x, other.x)
        assert abs(one.objective - chained[1].objective) <= 2 * one.error

    def test_its_tables(self, chained):
        require("pandas")
        history = {"inflow": np.zeros((2, 3)), "node": np.zeros((2, 3), int)}
        simulation = rph.simulate(*chained, history)
        assert simulation.dual("supply", 1)[[0, 2]] == pytest.approx([50, 150])
        assert len(simulation.to_frame()) == 2 * 3 * 3
        assert simulation.to_frame("duals").value.tolist()[:2] == pytest.approx([50, 50])
        costs = simulation.to_frame("costs")
        assert costs.name.tolist() == [(0, 0), (1, 0), (2, 0)] * 2
        totals = (costs.value * costs.discount).groupby(costs.scenario).sum()
        np.testing.assert_allclose(totals, simulation.scenario_costs)

    def test_another_problems_outcomes_and_initial_state(self, solved):
        simulation = rph.simulate(reservoir(inflows=[1e6], initial=0), solved[1], 2)
        assert simulation.objective == 0

    def test_nodes_may_be_named_by_numbers(self):
        graph = PolicyGraph.from_edges({(None, 1): 1, (1, 1): 0.6, (1, 0): 0.3, (0, 0): 0.5})
        problem = one_state(graph, lambda node, *_: (cp.Minimize(10 - 9 * node.name), []))
        simulation = rph.simulate(problem, policy := rph.solve(problem), {"node": [[1, 0, 0]]})
        assert simulation.objective == pytest.approx(1 + 9 + 4.5)
        with pytest.raises(rph.ModelError, match="1 at stage 2, but no edge"):
            rph.simulate(problem, policy, {"node": [[1, 0, 1]]})

    def test_a_path_may_get_stuck(self):
        def stage(_, before, after):
            demand = cp.Parameter(name="demand")
            return cp.Minimize(after), [after == before - demand], {demand: [1]}

        problem = one_state(PolicyGraph.linear(3), stage, 5, [0, 5])
        simulation = rph.simulate(problem, rph.solve(problem), {"demand": [[1, 1, 1], [1, 9, 1]]})
        assert simulation.feasible.tolist() == [True, False]
        assert simulation.scenario_costs.tolist() == [9, math.inf]
        assert "path 1 at stage 1" in str(simulation)

    def test_a_cycle_needs_a_horizon(self):
        problem = reservoir(graph=PolicyGraph.cyclic(3, discount=0.8))
        policy = rph.solve(problem, seed=0)
        with pytest.raises(rph.ModelError, match="stages="):
            rph.simulate(problem, policy, 10)
        simulation = rph.simulate(problem, policy, 500, stages=50, seed=0)
        assert simulation.path("level").shape == (50,)
        assert abs(simulation.objective - policy.bound) <= 2 * simulation.error

    @pytest.mark.parametrize(
        ("paths", "words"),
        [
            (0, "paths is 0"),
            (10**9, "fewer paths"),
            ([[1, 2, 3]], "a number of paths"),
            ({"inflow": np.zeros((1, 3))}, "several nodes may come at stage 1"),
            ({"node": [[0, 0, 0]]}, "lacks 'inflow'"),
            ({"inflows": np.zeros((1, 3))}, "did you mean 'inflow'"),
            ({"inflow": np.zeros((1, 2)), "node": [[0, 0]]}, "has 2 stages, and the problem 3"),
            ({"inflow": np.zeros((2, 3)), "node": [[0, 0, 0]]}, "same numbers of paths"),
            ({"inflow": np.zeros((1, 3)), "node": [[0, 2, 0]]}, "no node"),
            ({"inflow": np.zeros((1, 3, 2)), "node": [[0, 0, 0]]}, "shape"),
            ({"inflow": [[0, np.nan, 0]], "node": [[0, 0, 0]]}, "NaN"),
        ],
    )
    def test_mistaken_paths(self, chained, paths, words):
        with pytest.raises(rph.ModelError, match=words):
            rph.simulate(*chained, paths)


def test_the_plots(chained):
    require("matplotlib").use("agg")
    policy, simulation = chained[1], rph.simulate(*chained, 30, seed=0)
    assert len(rph.plot(policy).axes) == 2
    levels, values = rph.plot(policy, "value", node=(1, 0)).axes[0].lines[0].get_data()
    assert values[7] == policy.value((1, 0), {"level": levels[7]})[0]
    for name in "level", "supply":
        drawn = rph.plot(simulation, "fan", variable=name).axes[0].lines[-1].get_ydata()
        read = simulation.path if name == "level" else simulation.dual
        np.testing.assert_allclose(drawn, np.mean([read(name, k) for k in range(30)], axis=0))
    with pytest.raises(rph.ModelError, match="no single state"):
        rph.plot(policy, "value", variable="hydro")
    require("matplotlib.pyplot").close("all")
