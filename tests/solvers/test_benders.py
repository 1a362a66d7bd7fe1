"""`BendersSolver` against closed forms, published optima and extensive forms by SciPy and CVXPY."""

import logging
import re

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
import slow
from checks import assert_non_anticipative, assert_proved, assert_true_policy
from random_linear import TREES, RandomLinear
from random_problems import KINDS, random_problem
from reference import optimum_of

import rph


@pytest.mark.parametrize("case", models.REFERENCE + models.TRICKY, ids=lambda case: case.name)
def test_reference_and_tricky_models(case):
    problem = case.problem()
    if any(family.part("hessian").any() for family in problem._compiled.families):
        with pytest.raises(rph.ModelError, match=r"quadratic objective; use .*AsyncSolver"):
            rph.BendersSolver().run(problem)
        return
    result = rph.BendersSolver(seed=1).run(problem)
    assert (result.status, result.method) == (case.status, "benders")
    assert re.search(case.message, result.message)
    if case.status == "optimal":
        assert_proved(result, case.value)
        assert_non_anticipative(result)


@pytest.mark.parametrize("name", instances.rows("small", "medium", "large"))
def test_public_instances(name):
    problem = instances.load(name)
    for threads, tol in (1, 1e-4), (16, 1e-6):
        result = rph.BendersSolver(threads=threads, tol=tol).run(problem)
        assert_proved(result, instances.optimum(name), tol)
    if len(problem.tree) <= 1000:
        assert_true_policy(problem, result)


@pytest.mark.filterwarnings("ignore::rph.ModelWarning")
@pytest.mark.parametrize("seed", slow.sweep(range(32), quick=3))
@pytest.mark.parametrize("kind", TREES)
def test_random_linear_problems(kind, seed):
    model = RandomLinear(kind, seed)
    status, optimum = model.reference()
    result = rph.BendersSolver(seed=seed, tol=1e-6, threads=1 + seed % 2).run(model.problem())
    assert result.status == status
    if status == "optimal":
        assert_proved(result, optimum, 1e-6)
        assert_non_anticipative(result)
        assert model.reference(result.x)[1] == pytest.approx(optimum, rel=1e-5, abs=1e-3)
    else:
        assert result.objective == optimum


@pytest.mark.parametrize("seed", slow.sweep(range(12), quick=4))
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "quadratic"])
def test_random_problems_agree_with_the_extensive_form(kind, seed):
    problem, optimum = random_problem(kind, seed)
    result = rph.BendersSolver(seed=seed).run(problem)
    assert_proved(result, optimum)
    assert_non_anticipative(result)


def warehouse(tree, demands, lists_stock=True):
    """Orders arrive two stages later. `demands` is scenarios by stages."""
    stages = tree.num_stages
    order, stock = cp.Variable(stages, bounds=[0, 9]), cp.Variable(stages, bounds=[0, 12])
    rushed, demand = cp.Variable(stages, nonneg=True), cp.Parameter(stages)
    arriving = cp.hstack([4, 4, order[:-2]]) + cp.hstack([2, stock[:-1]])
    cost = cp.sum(order + 0.3 * stock + 4 * rushed)
    model = cp.Problem(cp.Minimize(cost), [stock == arriving + rushed - demand])
    listed = {"order": order, "rushed": rushed} | ({"stock": stock} if lists_stock else {})
    subproblem = rph.Subproblem(
        model, [{k: v[t] for k, v in listed.items()} for t in range(stages)]
    )
    return rph.Problem.from_parameters(tree, subproblem, {demand: demands})


def distinct_nodes(problem, caplog):
    with caplog.at_level(logging.INFO, logger="rph"):
        result = rph.BendersSolver(threads=1, seed=0).run(problem)
    return result, re.findall(r"with ([\d, ]+) distinct nodes", caplog.text)[-1]


@pytest.mark.parametrize("lists_stock", [True, False])
@pytest.mark.parametrize(
    "moves", [[[0.2, 0.3, 0.5]] * 3, np.eye(3) * 0.7 + 0.1], ids=["iid", "markov"]
)
def test_equal_futures_are_found_from_the_numbers(moves, lists_stock, caplog):
    paths = np.random.default_rng(0).permutation([(1, *path) for path in np.ndindex(*[3] * 4)])
    weights = np.array(moves)[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    problem = warehouse(rph.ScenarioTree.from_paths(paths, weights), 1 + 3.0 * paths, lists_stock)
    result, nodes = distinct_nodes(problem, caplog)
    assert nodes == "1, 3, 3, 3, 3"
    assert_proved(result, optimum_of(problem))


def test_one_other_number_or_probability_parts_the_nodes_above_it(caplog):
    paths = np.array([(1, *path) for path in np.ndindex(2, 2, 2)])
    demands, weights = 1 + 3.0 * paths, np.full(8, 1 / 8)
    demands[-1, -1] += 1e-9
    problem = warehouse(rph.ScenarioTree.from_paths(paths, weights), demands)
    assert distinct_nodes(problem, caplog)[1] == "1, 2, 3, 3"
    weights[-2:] += [-1e-10, 1e-10]
    problem = warehouse(rph.ScenarioTree.from_paths(paths, weights), 1 + 3.0 * paths)
    assert distinct_nodes(problem, caplog)[1] == "1, 2, 3, 2"


def test_a_tree_of_independent_outcomes_costs_less_than_its_size():
    result = rph.BendersSolver(threads=1, seed=0).run(models.hydro_from_parameters(11, 20))
    assert_proved(result, models.HYDRO[11, 20])
    assert result.solves < 2047


def test_most_candidates_are_judged_on_few_scenarios():
    demand = np.random.default_rng(0).lognormal(4, 0.4, (5000, 4))
    order, sold, wanted = cp.Variable(4, nonneg=True), cp.Variable(4), cp.Parameter(4)
    model = cp.Problem(cp.Maximize(cp.sum(5 * sold - order)), [sold <= order, sold <= wanted])
    subproblem = rph.Subproblem(model, [{"order": order}, {"sold": sold}])
    problem = rph.Problem.from_parameters(models.fan(5000), subproblem, {wanted: demand})
    result = rph.BendersSolver(threads=1, seed=0).run(problem)
    best = np.quantile(demand, 0.8, axis=0, method="inverted_cdf")
    assert_proved(result, (5 * np.minimum(best, demand).mean(axis=0) - best).sum())
    assert result.solves < 3 * 5000


def test_many_columns_that_act_through_few_rows():
    rng = np.random.default_rng(0)
    yields, prices = rng.random((3, 40)), rng.uniform(1, 2, 40)
    demand, need = rng.uniform(20, 60, (50, 3)), cp.Parameter(3)
    made, short = cp.Variable(40, bounds=[0, 4]), cp.Variable(3, nonneg=True)
    whole = prices @ made + 3 * sum(cp.sum(cp.pos(d - yields @ made)) for d in demand) / 50
    optimum = cp.Problem(cp.Minimize(whole)).solve("CLARABEL")
    model = cp.Problem(
        cp.Minimize(prices @ made + 3 * cp.sum(short)), [yields @ made + short >= need]
    )
    subproblem = rph.Subproblem(model, [{"made": made}, {"short": short}])
    problem = rph.Problem.from_parameters(models.fan(50), subproblem, {need: demand})
    result = rph.BendersSolver(tol=1e-6).run(problem)
    assert_proved(result, optimum, 1e-6)
    assert_true_policy(problem, result)


@pytest.mark.parametrize("weight", [0.5, 1.0])
def test_cvar_of_a_free_first_stage(weight):
    losses = np.random.default_rng(3).uniform(-40, 45, (400, 5)) + np.array([2, -1, 0, 1, -3])
    bought, loss = cp.Variable(5), cp.Parameter(5)
    floor, all_losses = [cp.sum(bought) >= 40], losses @ bought
    risk = weight * cp.cvar(all_losses, 0.95) + (1 - weight) * cp.mean(all_losses)
    optimum = cp.Problem(cp.Minimize(risk), floor).solve("CLARABEL")
    model = rph.Subproblem(cp.Problem(cp.Minimize(loss @ bought), floor), [{"bought": bought}, {}])
    problem = rph.Problem.from_parameters(models.fan(400), model, {loss: losses})
    result = rph.BendersSolver().run(problem.with_risk(rph.CVaR(0.95, weight)))
    assert_proved(result, optimum)
    np.testing.assert_allclose(result.scenario_costs, losses @ result.x[0], atol=1e-6)


@pytest.mark.parametrize("cap", [1e6, 1e12, 1e14, 1e18])
def test_caps_that_stand_for_no_bound(cap):
    demand = np.random.default_rng(0).uniform(0.5, 1.5, 40)
    ahead, wanted = cp.Variable(bounds=[-cap, cap]), cp.Parameter()
    bought, sold = cp.Variable(bounds=[0, cap]), cp.Variable(nonneg=True)
    rules = [ahead + bought - sold == wanted, sold + bought <= cap]
    model = cp.Problem(cp.Minimize(40 * ahead + 44 * bought - 28 * sold), rules)
    subproblem = rph.Subproblem(model, [{"ahead": ahead}, {"bought": bought, "sold": sold}])
    problem = rph.Problem.from_parameters(models.fan(40), subproblem, {wanted: demand})
    result, short = rph.BendersSolver(tol=1e-6).run(problem), demand - demand[:, None]
    assert_proved(result, min(40 * demand + np.maximum(44 * short, 28 * short).mean(1)), 1e-6)
    np.testing.assert_allclose(result.x @ [1, 1, -1], demand, rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_a_power_flow_with_free_angles_and_no_complete_recourse(seed):
    """The rays of its infeasible scenarios rest on cancellation in many free columns."""
    rng, buses = np.random.default_rng(seed), np.eye(30)
    lines = np.vstack([buses - np.roll(buses, 1, 1), (buses - np.roll(buses, 5, 1))[::2]])
    admittances = rng.uniform(300, 5000, 45) * (rng.random((12, 45)) > 0.03)
    loads, prices = (
        rng.uniform(50, 300, 30) * rng.lognormal(0, 0.1, (12, 30)),
        rng.uniform(10, 90, 30),
    )
    planned, reserve = cp.Variable(30, bounds=[0, 400]), cp.Variable(30, nonneg=True)

    def scenario(s):
        angle, change, flow = cp.Variable(30), cp.Variable(30), cp.Variable(45)
        rules = [flow == cp.multiply(admittances[s], lines @ angle), cp.abs(flow) <= 150]
        rules += [planned + change - loads[s] == lines.T @ flow, cp.abs(change) <= reserve]
        rules += [reserve <= planned, planned + reserve <= 450]
        return cp.Problem(cp.Minimize(prices @ (planned + change) + 8 * cp.sum(reserve)), rules)

    optimum = sum(map(scenario, range(12))).solve("CLARABEL") / 12
    stages = [{"planned": planned, "reserve": reserve}, {}]
    problem = rph.Problem(models.fan(12), lambda s: rph.Subproblem(scenario(s.index), stages))
    assert_proved(rph.BendersSolver(seed=0, threads=1).run(problem), optimum)


def test_an_optimum_of_zero_among_large_terms():
    level, lacking = cp.Variable(4, bounds=[0, 9e8]), cp.Variable(4, nonneg=True)
    spill, rain = cp.Variable(4, nonneg=True), cp.Parameter(4)
    balance = level == cp.hstack([3.3e8, level[:-1]]) + rain - 1.1e8 + lacking - spill
    model = cp.Problem(cp.Minimize(1e4 * cp.sum(lacking)), [balance])
    stages = [{"level": level[t], "lacking": lacking[t]} for t in range(4)]
    tree = rph.ScenarioTree.from_branching([2, 2, 2])
    rains = [[7e7, *(3.7e7 + 5e7 * np.array(scenario.path))] for scenario in tree]
    problem = rph.Problem.from_parameters(tree, rph.Subproblem(model, stages), {rain: rains})
    assert_proved(rph.BendersSolver().run(problem), 0)


def test_one_thread_and_a_seed_repeat_a_run():
    problem = RandomLinear("markov", 3).problem()
    one, two = (rph.BendersSolver(threads=1, seed=5).run(problem) for _ in range(2))
    assert one.solves == two.solves and np.array_equal(one.x, two.x, equal_nan=True)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (
            lambda: models.two_stage([1, 2], lambda x, y, d: (cp.Minimize(y), cp.exp(x - d) <= y)),
            "conic constraints; use rph.solve, AsyncSolver or ExtensiveSolver",
        ),
        (lambda: rph.Problem.from_oracle(models.fan(2), [1, 1], max), "use AsyncSolver"),
    ],
)
def test_other_models_are_refused_with_the_solver_to_use(problem, message):
    with pytest.raises(rph.ModelError, match=message):
        rph.BendersSolver().run(problem())


def test_it_takes_no_option_of_hedging():
    with pytest.raises(rph.ModelError, match="no option 'mu'"):
        rph.BendersSolver(mu=1.0)
