import importlib
import sys
from dataclasses import replace

import cvxpy as cp
import models
import numpy as np
import pytest
import reservoirs
from hydro import hydro
from optional import require

import rph
from rph._program.layout import Layout

matplotlib = require("matplotlib")
matplotlib.use("agg")
plt = importlib.import_module("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

KINDS = ["convergence", "gap", "tree", "fan", "costs", "delays"]


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solved():
    return rph.RandomizedSolver(seed=0).run(hydro(4, 2))


def lines(figure):
    return {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}


def test_convergence_ends_at_both_bounds(solved):
    drawn = lines(rph.plot(solved, "convergence"))
    assert drawn["best policy (upper bound)"][-1] == solved.objective
    assert drawn["lower bound"][-1] == solved.bound
    assert "upper bound" in lines(rph.plot(rph.PHSolver().run(models.newsvendor()), "convergence"))


def test_the_fan_follows_an_element_a_sum_or_a_pattern(solved):
    levels = np.array([[solved.decision(t, s)["level"] for t in range(4)] for s in range(8)])
    means = np.tensordot(solved._tree.probabilities, levels, 1)
    for variable, mean in (
        ("level[1]", means[:, 1]),
        ("level", means.sum(1)),
        ("l*", means.sum(1)),
    ):
        assert lines(rph.plot(solved, "fan", variable=variable))["mean"] == pytest.approx(mean)


def test_costs_are_weighted_by_probability():
    _, ax = plt.subplots()
    assert rph.plot(rph.solve(models.newsvendor()), "costs", ax=ax) is ax.figure
    bars = np.array([(b.get_center()[0], b.get_height()) for b in ax.patches if b.get_height()])
    assert bars == pytest.approx(np.array([(80, 0.3), (180, 0.7)]))


def test_the_tree_has_an_edge_for_each_node():
    edges = rph.plot(rph.ScenarioTree.from_branching([2, 3])).axes[0].collections[0]
    assert len(edges.get_segments()) == 8


def many():
    tree = rph.ScenarioTree.from_branching([100, 1000])
    x = np.random.default_rng(0).normal(size=(len(tree), 3))
    layout = Layout(((("$\\bad{$", ()),),) * 3)
    result = rph.solve(models.newsvendor())
    return replace(result, _tree=tree, _layout=layout, x=x, scenario_costs=x.sum(axis=1))


@pytest.mark.parametrize(
    ("make", "notes"),
    [
        (lambda: rph.solve(models.conflict()), 5),
        (lambda: rph.solve(models.one_stage()), 3),
        (many, 3),
    ],
)
def test_every_kind_copes(make, notes):
    result, (figure, axes) = make(), plt.subplots(2, 3)
    for kind, ax in zip(KINDS, axes.flat, strict=True):
        rph.plot(result, kind, ax=ax)
    figure.canvas.draw()
    assert sum(len(ax.texts) for ax in axes.flat) == notes
    assert len(rph.plot(result).axes) == 6 - notes


def test_refusals(solved, monkeypatch):
    with pytest.raises(rph.ModelError, match="did you mean 'costs'"):
        rph.plot(solved, "cost")
    with pytest.raises(rph.ModelError, match="did you mean 'level'"):
        rph.plot(solved, "fan", variable="levels")
    with pytest.raises(rph.ModelError, match="give a result"):
        rph.plot(solved._tree, "fan")
    with pytest.raises(rph.ModelError, match="not Problem"):
        rph.plot(hydro(2, 1))
    assert not plt.get_fignums()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib"):
        rph.plot(solved)


def battery(whole):
    """Three days of 6 hours. The charge is one variable a day, or slices of a `whole` one."""
    tree, price = rph.ScenarioTree.from_branching([2, 2]), cp.Parameter(18)
    days = [cp.Variable(6, bounds=[0, 400]) for _ in range(3)]
    if whole:
        stored = cp.Variable((3, 6), bounds=[0, 400])
        days = [stored[day] for day in range(3)]
    stored, bought = cp.hstack(days), cp.Variable(18, bounds=[-150, 150])
    balance = stored == cp.hstack([0, stored[:-1]]) + bought
    stages = [{"stored": days[d], "bought": bought[6 * d : 6 * d + 6]} for d in range(3)]
    own = rph.Subproblem(
        cp.Problem(cp.Minimize(price @ bought), [balance]), stages, {"kWh": balance}
    )
    prices = np.tile(50 - 30 * np.cos(np.arange(18)), (4, 1)) + np.repeat(tree._nodes, 6, axis=1)
    return rph.Problem.from_parameters(tree, own, {price: prices})


@pytest.mark.parametrize("whole", [False, True])
def test_the_fan_draws_a_stages_hours_along_time(whole, tmp_path):
    rph.solve(battery(whole)).save(tmp_path / "plan.rph")
    result = rph.Result.load(tmp_path / "plan.rph")
    for name, read in ("stored", result.path), ("kWh", result.dual):
        mean = rph.plot(result, "fan", variable=name).axes[0].lines[-1]
        assert mean.get_xdata() == pytest.approx(np.arange(18) / 6)
        assert mean.get_ydata() == pytest.approx(np.mean([read(name, s) for s in range(4)], axis=0))
    assert max(lines(rph.plot(result, "fan", variable="stored"))["mean"]) == pytest.approx(400)


def test_the_fan_of_prices_by_day_and_hour():
    tariff = np.arange(1.0, 13).reshape(3, 4)
    bought = cp.Variable((3, 4))
    need = bought >= 1
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(tariff, bought))), [need])
    own = rph.Subproblem(model, [{"bought": day} for day in bought], {"need": need})
    result = rph.solve(rph.Problem(rph.ScenarioTree.from_branching([2, 2]), lambda _: own))
    assert lines(rph.plot(result, "duals"))["mean"] == pytest.approx(tariff.ravel())


def test_the_fan_of_a_dual_follows_one_dam_or_their_mean():
    result, weights = rph.solve(reservoirs.problem()), reservoirs.UNEVEN.probabilities
    water = np.tensordot(weights, [result.dual("water", s) for s in range(7)], 1)
    assert lines(rph.plot(result, "duals", variable="water[*,1]"))["mean"] == pytest.approx(
        water[:, 1]
    )
    assert lines(rph.plot(result, "duals"))["mean"] == pytest.approx(water.mean(axis=1))
    with pytest.raises(rph.ModelError, match="has no duals"):
        rph.plot(rph.solve(models.newsvendor()), "duals")


def test_a_simulation_has_a_fan_and_costs():
    problem = battery(True)
    result = rph.solve(problem)
    figure = rph.plot(rph.simulate(problem, result, problem), variable="stored")
    assert len(figure.axes) == 2
    assert lines(figure)["mean"] == pytest.approx(
        lines(rph.plot(result, "fan", variable="stored"))["mean"]
    )
