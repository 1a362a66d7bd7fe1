"""Written files, read by rph, HiGHS and SCIP, against optima that were found without rph."""

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
import slow
from checks import assert_proved
from random_linear import TREES, RandomInteger, RandomLinear
from readers import highs, highs_optimum, scip_smps_optimum

import rph


def exact(problem):
    return rph.ExtensiveSolver(tol=1e-7).run(problem)


def written(problem, folder):
    rph.write_smps(problem, folder / "out")
    rph.write_mps(problem, folder / "out.mps")
    return folder / "out", folder / "out.mps"


def assert_all_agree(problem, folder, optimum, scip=False):
    stem, form = written(problem, folder)
    wanted = pytest.approx(optimum, rel=1e-5, abs=1e-6)
    for inherit in "parent", "core":
        assert exact(rph.read_smps(stem, inherit=inherit)).objective == wanted
    assert highs_optimum(form) == wanted
    if scip:
        assert scip_smps_optimum(stem) == wanted


@pytest.mark.parametrize(
    "name", instances.rows("small", "integer") + slow.marked(instances.rows("medium", "large"))
)
def test_a_public_instance_comes_back_the_same(name, tmp_path):
    problem = instances.load(name)
    rph.write_smps(problem, tmp_path / "out")
    again = rph.read_smps(tmp_path / "out")
    assert np.array_equal(again.tree._nodes, problem.tree._nodes)
    assert again.tree.probabilities == pytest.approx(problem.tree.probabilities, rel=1e-12)
    assert again._compiled.layout.widths.tolist() == problem._compiled.layout.widths.tolist()
    if instances.row(name)["kind"] != "integer":
        assert_proved(rph.solve(again), instances.optimum(name))


@pytest.mark.parametrize("name", instances.rows("small"))
def test_other_solvers_read_a_public_instance(name, tmp_path):
    is_two_stage = instances.row(name)["stages"] == "2"
    assert_all_agree(instances.load(name), tmp_path, instances.optimum(name), is_two_stage)


@pytest.mark.slow
def test_other_solvers_read_a_public_instance_with_integers(tmp_path):
    stem, form = written(instances.load("sslp-5-25-50"), tmp_path)
    assert_proved(rph.solve(rph.read_smps(stem)), -121.6)
    assert highs_optimum(form) == pytest.approx(-121.6)


@pytest.mark.parametrize("seed", slow.sweep(range(12), quick=2))
@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("has_integers", [False, True])
def test_a_random_problem(kind, seed, has_integers, tmp_path):
    case = RandomInteger(kind, seed, "first") if has_integers else RandomLinear(kind, seed)
    case.units[:] = 1
    status, optimum = case.reference()
    if status == "optimal":
        assert_all_agree(case.problem(), tmp_path, optimum, scip=kind == "wide")
    else:
        stem, form = written(case.problem(), tmp_path)
        assert exact(rph.read_smps(stem)).status == status
        assert status in str(highs(form).getModelStatus()).lower()


def test_a_quadratic_objective(tmp_path):
    assert_all_agree(models.three_scenarios(), tmp_path, models.THREE_SCENARIOS)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_random_hessian(sign, tmp_path):
    rng = np.random.default_rng(0)
    roots, costs = rng.normal(size=(4, 3, 3)), rng.normal(size=(4, 3))
    roots[1, 1:] = 0
    hessians = roots.transpose(0, 2, 1) @ roots

    def cost(s, x):
        return cp.quad_form(x, cp.psd_wrap(hessians[s])) + costs[s] @ x

    def build(scenario):
        x = cp.Variable(3, bounds=[-5, 5])
        goal = (cp.Minimize if sign > 0 else cp.Maximize)(sign * cost(scenario.index, x))
        return rph.Subproblem(cp.Problem(goal), [{"now": x[:2]}, {"later": x[2]}])

    x = cp.Variable((4, 3), bounds=[-5, 5])
    mean = sum(cost(s, x[s]) for s in range(4)) / 4
    optimum = cp.Problem(cp.Minimize(mean), [x[1:, :2] == x[:-1, :2]]).solve(cp.CLARABEL)
    assert_all_agree(rph.Problem(models.fan(4), build), tmp_path, sign * optimum)


def test_costs_that_come_after_their_decision_stay_each_scenarios_own(tmp_path):
    def build(scenario):
        x = cp.Variable(bounds=[1, 2])
        cost = [3, -7][scenario.index] * x + [10, 20][scenario.index]
        return rph.Subproblem(cp.Problem(cp.Minimize(cost)), [{"x": x}, {}])

    problem = rph.Problem(models.fan(2), build)
    assert_all_agree(problem, tmp_path, 11, scip=True)
    assert exact(rph.read_smps(tmp_path / "out")).scenario_costs == pytest.approx([16, 6])


def test_a_row_whose_sense_differs_by_scenario(tmp_path):
    def build(scenario):
        x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[-9, 9])
        rule = [y - x == 2, y - x >= 4, y - x <= 6][scenario.index]
        return rph.Subproblem(cp.Problem(cp.Minimize(y), [rule]), [{"x": x}, {"y": y}])

    assert_all_agree(rph.Problem(models.fan(3), build), tmp_path, (2 + 4 - 9) / 3, scip=True)


def test_an_unlisted_variable_that_is_integer_in_one_scenario(tmp_path):
    def build(scenario):
        x, y = cp.Variable(bounds=[0, 1]), cp.Variable(integer=scenario.index == 0, name="y")
        return rph.Subproblem(cp.Problem(cp.Minimize(y), [y >= x + 1.5]), [{"x": x}, {}])

    assert_all_agree(rph.Problem(models.fan(2), build), tmp_path, 1.75, scip=True)


@pytest.mark.parametrize("partitions", [[[[0]]], [[[0, 1]]], [[[0]], [[0]]], [[[0, 1]], [[0, 1]]]])
def test_a_tree_that_never_branches(partitions, tmp_path):
    tree = rph.ScenarioTree.from_partitions(partitions)

    def build(scenario):
        x, short = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        model = cp.Problem(cp.Minimize(2 * x + 3 * short), [x + short >= 4 + 2 * scenario.index])
        return rph.Subproblem(model, [{"x": x}, {}][: tree.num_stages])

    assert_all_agree(rph.Problem(tree, build), tmp_path, 8 + 3 * (len(tree) - 1))


def test_scenarios_keep_their_order_in_an_interleaved_tree(tmp_path):
    paths = [[0, 1, 1], [0, 2, 1], [0, 1, 2], [0, 2, 2], [0, 3, 1]]
    tree = rph.ScenarioTree.from_paths(paths, [0.1, 0.2, 0.3, 0.4, 0.0])
    rph.write_smps(models.tracking(tree, np.arange(5.0)), tmp_path / "out")
    again = rph.read_smps(tmp_path / "out").tree
    assert np.array_equal(again._nodes, tree._nodes)
    assert again.probabilities == pytest.approx(tree.probabilities)
