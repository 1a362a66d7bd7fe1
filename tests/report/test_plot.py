import importlib
import sys
from dataclasses import replace

import models
import numpy as np
import pytest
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
