"""Small models whose answers come from enumeration or from a hand-built extensive form."""

import itertools
import math
import threading

import cvxpy as cp
import numpy as np
import pytest
import slow
from checks import assert_proved
from facility_location import facility_location
from hydro import hydro_from_parameters
from integer.cases import (
    FAULTY,
    SOLVABLE,
    USUAL,
    best_profit,
    check_against,
    check_honest,
    crate_profits,
    crates,
    knapsacks,
    market_split,
    parity,
)
from random_linear import RandomInteger
from reference import optimum_of

import rph
from rph._solvers.hedging.integer.run import IntegerRun

SOLVERS = {
    "ph": lambda **options: rph.PHSolver(threads=2, **options),
    "randomized": lambda **options: rph.RandomizedSolver(seed=0, **options),
    "parallel": lambda **options: rph.ParallelSolver(threads=2, seed=0, **options),
    "async": lambda **options: rph.AsyncSolver(threads=2, seed=0, **options),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize("method", ["ph", "async"])
@pytest.mark.parametrize("name", SOLVABLE)
def test_finds_the_optimum_and_a_valid_bound(method, name):
    make, optimum = SOLVABLE[name]
    problem = make()
    result = SOLVERS[method]().run(problem)
    check_honest(result, optimum, problem._compiled.layout.sign)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert math.isfinite(result.bound)
    assert result.status == "optimal"


@pytest.mark.parametrize("make", [rph.ExtensiveSolver, rph.PHSolver])
@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_a_vast_penalty_that_is_never_paid_hides_no_other_cost(make, unit):
    values, sizes = np.array([6.0, 5, 8, 9, 6, 7, 3]), np.array([2.0, 3, 6, 7, 5, 9, 4])

    def build(scenario):
        take, spare = cp.Variable(7, boolean=True), cp.Variable(bounds=[0, 1e9 * unit])
        cost = 1e7 / unit * spare - values @ take
        model = cp.Problem(cp.Minimize(cost), [sizes @ take <= 9 + scenario.index])
        return rph.Subproblem(model, [{"take": take}, {}])

    choices = np.array(list(itertools.product([0, 1], repeat=7)))
    optimum = -(choices @ values)[choices @ sizes <= 9].max()
    result = make().run(rph.Problem(rph.ScenarioTree.from_branching([2]), build))
    assert result.bound <= optimum + 1e-9
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))


def test_branching_closes_a_duality_gap(solver):
    result = solver().run(parity())
    assert_proved(result, 1.5)
    assert result.history[1].bound == pytest.approx(1)


@pytest.mark.parametrize("weight", [0.5, 1.0])
def test_cvar(solver, weight):
    def value(x):
        profits = crate_profits(x)
        return (1 - weight) * profits @ USUAL + weight * (0.3 * profits[0] + 0.1 * profits[1]) / 0.4

    optimum = max(map(value, range(20)))
    result = solver().run(crates().with_risk(rph.CVaR(level=0.6, weight=weight)))
    check_honest(result, optimum, -1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
    assert result.scenario_costs == pytest.approx(crate_profits(result.decision()["x"]))


@pytest.mark.parametrize("name", FAULTY)
def test_says_why_there_is_no_answer(solver, name):
    make, status, words = FAULTY[name]
    result = solver().run(make())
    assert result.status == status and words in result.message


def test_refuses_an_oracle_that_would_relax():
    with pytest.raises(rph.ModelError, match="integer"):
        rph.PHSolver(oracle="clarabel").run(crates())


def test_hydro_with_whole_releases(solver):
    result = solver().run(hydro_from_parameters(5, 5, whole=True))
    # With whole data the relaxation has a whole optimum, whose value is known.
    check_honest(result, 180.996875)
    assert result.status == "optimal"
    table = result.x.reshape(16, 5, 11)
    release, level, purchase = table[..., :5], table[..., 5:10], table[..., 10]
    assert (release == release.round()).all() and (release >= 0).all()
    assert (release.sum(axis=2) + purchase >= 6 - 1e-7).all()
    assert (level >= 0).all() and (level <= 8).all()
    rain = np.array([scenario.data for scenario in result._tree])[..., None]
    assert level == pytest.approx(6 + np.cumsum(rain - release, axis=1), abs=1e-7)
    for stage in range(5):
        bundles = table[:, stage].reshape(2**stage, -1, 11)
        assert (bundles == bundles[:, :1]).all()


def lots(demand, made, setup):
    stock = cp.cumsum(made) - np.cumsum(demand)
    cost = 30 * cp.sum(setup) + cp.sum(made) + 2 * cp.sum(stock)
    return cost, [stock >= 0, made <= 25 * setup]


@pytest.mark.parametrize(("seed", "solver"), list(enumerate(SOLVERS.values())), ids=list(SOLVERS))
def test_lot_sizing_on_an_uneven_tree(solver, seed):
    partitions = [
        [[0, 1, 2, 3, 4]],
        [[3, 0, 2], [1, 4]],
        [[2], [0, 3], [1], [4]],
        [[s] for s in range(5)],
    ]
    random = np.random.default_rng(seed)
    demand, p = random.uniform(2, 15, (5, 4)), random.dirichlet(np.ones(5))

    def build(scenario):
        made, setup = cp.Variable(4, nonneg=True), cp.Variable(4, boolean=True)
        cost, constraints = lots(demand[scenario.index], made, setup)
        stages = [{"made": made[t], "setup": setup[t]} for t in range(4)]
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), constraints), stages)

    made, setup = cp.Variable((5, 4), nonneg=True), cp.Variable((5, 4), boolean=True)
    costs, constraints = zip(*(lots(demand[s], made[s], setup[s]) for s in range(5)), strict=True)
    ties = [
        variable[s, t] == variable[bundle[0], t]
        for variable, (t, bundles) in itertools.product((made, setup), enumerate(partitions))
        for bundle in bundles
        for s in bundle[1:]
    ]
    extensive = cp.Problem(
        cp.Minimize(p @ cp.hstack(costs)), [*itertools.chain(*constraints), *ties]
    )
    optimum = extensive.solve(cp.HIGHS, mip_rel_gap=0)

    result = solver().run(rph.Problem(rph.ScenarioTree.from_partitions(partitions, p), build))
    check_honest(result, optimum)
    assert result.status == "optimal"
    made.value, setup.value = result.x[:, ::2], result.x[:, 1::2]
    assert max(np.max(row.violation()) for row in extensive.constraints) <= 1e-6
    assert extensive.objective.value == pytest.approx(result.objective)


def test_facility_location_matches_the_extensive_form():
    problem = facility_location(4, 8, 6)
    result = rph.AsyncSolver(threads=2).run(problem)
    check_honest(result, optimum_of(problem))
    assert result.status == "optimal" and set(result.x.ravel()) <= {0, 1}


def test_a_short_run_has_a_policy_and_can_be_resumed(solver):
    problem = crates()
    early = solver(max_passes=1).run(problem)
    assert early.status == "pass_limit" and (early.x == early.x.round()).all()
    assert early.objective <= best_profit(USUAL) + 1e-9 <= early.bound
    later = solver(start=early).run(problem)
    check_honest(later, best_profit(USUAL), -1)
    assert later.objective == pytest.approx(best_profit(USUAL))


def test_a_time_limit_ends_a_hard_solve_and_leaves_no_thread(solver):
    result = solver(max_time=0.3).run(market_split())
    assert result.status == "time_limit"
    assert not [thread for thread in threading.enumerate() if "rph-integer" in thread.name]


@pytest.mark.filterwarnings("ignore::rph.ModelWarning")
@pytest.mark.parametrize("groups", ["auto", None, 2])
@pytest.mark.parametrize("seed", slow.sweep(range(8), quick=3))
def test_random_problems(seed, groups):
    model = RandomInteger("uneven", seed, "anywhere")
    result = rph.PHSolver(threads=1, groups=groups, max_passes=100).run(model.problem())
    check_against(model, result, may_be_unfinished=result.status == "pass_limit")


@pytest.mark.parametrize("groups", ["auto", 4, 8])
def test_lot_sizing_in_four_stages(groups):
    tree = rph.ScenarioTree.from_branching([4, 3, 2])
    nodes = tree._nodes
    demand = np.random.default_rng(0).uniform(2, 15, nodes.max() + 1)[nodes]

    def build(scenario):
        made, setup = cp.Variable(4, nonneg=True), cp.Variable(4, boolean=True)
        cost, constraints = lots(demand[scenario.index], made, setup)
        stages = [{"made": made[t], "setup": setup[t]} for t in range(4)]
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), constraints), stages)

    made, setup = (
        cp.Variable(nodes.max() + 1, nonneg=True),
        cp.Variable(nodes.max() + 1, boolean=True),
    )
    paths = [lots(own, made[path], setup[path]) for own, path in zip(demand, nodes, strict=True)]
    costs, constraints = zip(*paths, strict=True)
    extensive = cp.Problem(cp.Minimize(sum(costs) / 24), [*itertools.chain(*constraints)])
    result = rph.PHSolver(threads=1, groups=groups).run(rph.Problem(tree, build))
    assert_proved(result, extensive.solve(cp.HIGHS, mip_rel_gap=0))


@pytest.mark.parametrize("make", [rph.PHSolver, rph.BendersSolver])
def test_programs_that_are_never_finished_still_give_a_policy_and_a_bound(make):
    problem, weights = knapsacks()
    result = make(max_passes=2).run(problem)
    assert (
        result.status == "pass_limit" and 0 < result.objective < result.bound and result.gap < 0.1
    )
    assert np.isin(result.x, [0, 1]).all() and (result.x[:, :50] == result.x[0, :50]).all()
    assert (result.x @ weights.T <= weights.sum(axis=1) / 3).all()


def test_the_search_goes_on_if_the_relaxation_fails(monkeypatch):
    def fail(_):
        raise rph.SolveError("scenario 0 could not be solved")

    monkeypatch.setattr(IntegerRun, "_iterate_relaxation", fail)
    assert_proved(rph.PHSolver().run(crates()), best_profit(USUAL))
