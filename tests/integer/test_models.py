"""Small models whose answers come from enumeration or from a hand-built extensive form."""

import itertools
import math
import threading

import cvxpy as cp
import numpy as np
import pytest
from facility_location import facility_location
from hydro import hydro_from_parameters
from models import fan, two_stage

import rph

SOLVERS = {
    "ph": lambda **options: rph.PHSolver(threads=2, **options),
    "randomized": lambda **options: rph.RandomizedSolver(seed=0, **options),
    "parallel": lambda **options: rph.ParallelSolver(threads=2, seed=0, **options),
    "async": lambda **options: rph.AsyncSolver(threads=2, seed=0, **options),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


def whole(data, model, probabilities=None):
    return two_stage(data, model, probabilities, integer=True)


def crates(price=1.0, p=(0.3, 0.4, 0.3), offset=0.0):
    """Crates of 7 are ordered, and single items sold."""

    def model(x, y, demand):
        return cp.Maximize(price * (5 * y - 14 * x) + offset), x >= 0, y <= 7 * x, y <= demand

    return whole([40.5, 60.5, 90.5], model, p)


def crate_profits(x):
    return 5 * np.minimum(7 * x, [40, 60, 90]) - 14 * x


def best_profit(p):
    return max(crate_profits(x) @ p for x in range(20))


def mixed_units(size):
    """A plant costs 100, and makes up to 50 units that earn 3 each."""

    def build(scenario):
        plants, made = cp.Variable(integer=True), cp.Variable(nonneg=True)
        sold = cp.Variable(bounds=[0, size * [40, 110, 160][scenario.index]])
        cost = 100 * plants + (made - 5 * sold) / size
        model = cp.Problem(cp.Minimize(cost), [made <= 50 * size * plants, sold <= made])
        return rph.Subproblem(model, [{"plants": plants, "made": made}, {"sold": sold}])

    return rph.Problem(fan(3), build)


def allowed(sets):
    """In each scenario x must be one of its own few values."""

    def build(scenario):
        values = np.array(sets[scenario.index])
        x, pick = cp.Variable(), cp.Variable(len(values), boolean=True)
        model = cp.Problem(cp.Minimize(x), [x == values @ pick, cp.sum(pick) == 1])
        return rph.Subproblem(model, [{"x": x}, {}])

    return rph.Problem(fan(len(sets)), build)


def parity(**kind):
    """Each scenario pays 1 for the wrong parity. The optimum is 1.5, the dual bound 1."""

    def build(scenario):
        x, half, odd = cp.Variable(2, **kind), cp.Variable(integer=True), cp.Variable(boolean=True)
        cost = 1 + (odd if scenario.index else 1 - odd)
        model = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 2 * half + odd, x >= 0, x <= 1])
        return rph.Subproblem(model, [{"x": x}, {}])

    return rph.Problem(fan(2), build)


def cover(needs, probabilities=None):
    return whole(
        needs, lambda x, y, d: (cp.Minimize(x + y), x >= d, x <= 10, y >= 0), probabilities
    )


def slopes(values, probabilities=None):
    return whole(values, lambda x, y, d: (cp.Minimize(x + d * y), x >= 0.5, y >= 0), probabilities)


USUAL = np.array([0.3, 0.4, 0.3])
SOLVABLE = {
    "maximise": (crates, best_profit(USUAL)),
    "constant term": (lambda: crates(offset=-1000), best_profit(USUAL) - 1000),
    "costs 1e6": (lambda: crates(1e6), 1e6 * best_profit(USUAL)),
    "costs 1e-6": (lambda: crates(1e-6), 1e-6 * best_profit(USUAL)),
    "quantities 1e6": (lambda: mixed_units(1e6), -100),
    "quantities 1e-6": (lambda: mixed_units(1e-6), -100),
    "probability 0": (lambda: crates(p=[0, 0.5, 0.5]), best_profit([0, 0.5, 0.5])),
    "probability 0 binds": (lambda: cover([1, 2, 6.5], [0.5, 0.5, 0]), 7),
    "probability 1e-12 binds": (lambda: cover([1, 6.5], [1 - 1e-12, 1e-12]), 7),
    "probability 0, unbounded alone": (lambda: slopes([1, -1], [1, 0]), 1),
    "no complete recourse": (lambda: cover([1, 4.2, 3]), 5),
    "one common value": (lambda: allowed([[0, 3, 5, 9], [1, 4, 5, 8], [2, 5, 7]]), 5),
    "zero": (lambda: cover([0, 0]), 0),
    "one scenario": (lambda: cover([2.5]), 3),
    "duality gap, binary": (lambda: parity(boolean=True), 1.5),
    "unbounded alone": (
        lambda: whole([0, 4], lambda x, y, d: (cp.Minimize(d * y - x), y >= x - 1, y >= 0, x >= 0)),
        -1,
    ),
    "a penalty of 1e9": (
        lambda: whole(
            [1, 2.5], lambda x, y, d: (cp.Minimize(x + 1e9 * y), x + y >= d, y >= 0, x >= 0)
        ),
        3,
    ),
}
WITH_A_GAP = {"one common value"}


def check_honest(result, optimum, sign=1):
    room = 1e-7 * abs(optimum) + 1e-12
    assert sign * result.bound <= sign * optimum + room
    assert sign * result.objective >= sign * optimum - room
    assert result.status == ("optimal" if result.gap <= 1e-4 else "stalled")


@pytest.mark.parametrize("method", ["ph", "async"])
@pytest.mark.parametrize("name", SOLVABLE)
def test_finds_the_optimum_and_a_valid_bound(method, name):
    make, optimum = SOLVABLE[name]
    problem = make()
    result = SOLVERS[method]().run(problem)
    check_honest(result, optimum, problem._source.layout.sign)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert math.isfinite(result.bound)
    assert result.status == "optimal" or name in WITH_A_GAP


def test_a_duality_gap_ends_as_stalled(solver):
    result = solver().run(parity())
    assert (result.status, result.objective) == ("stalled", 1.5)
    assert result.bound == pytest.approx(1) and result.gap == pytest.approx(1 / 3)


@pytest.mark.parametrize("weight", [0.5, 1.0])
def test_cvar(solver, weight):
    def value(x):
        profits = crate_profits(x)
        return (1 - weight) * profits @ USUAL + weight * (0.3 * profits[0] + 0.1 * profits[1]) / 0.4

    optimum = max(map(value, range(20)))
    result = solver().run(crates().with_risk(rph.CVaR(level=0.6, weight=weight)))
    check_honest(result, optimum, -1)
    assert result.objective == pytest.approx(optimum) and result.gap < 0.05
    assert result.scenario_costs == pytest.approx(crate_profits(result.decision()["x"]))


FAULTY = {
    "infeasible scenario": (lambda: cover([1, 2, 10.5]), "infeasible", "scenario 2"),
    "no whole number fits": (
        lambda: whole([2, 3], lambda x, y, d: (cp.Minimize(x), 2 * x + 2 * y == d, x >= 0, x <= 9)),
        "infeasible",
        "scenario 1",
    ),
    "conflict": (lambda: allowed([[0, 1], [2, 3]]), "infeasible", "conflict"),
    "conflict within the hulls": (lambda: allowed([[0, 2], [1, 3]]), "infeasible", "conflict"),
    "unbounded recourse": (lambda: slopes([1, -1]), "unbounded", "scenario 1"),
    "unbounded first stage": (
        lambda: whole([1, -3], lambda x, y, d: (cp.Minimize(d * x + y), x >= 0, y >= 0)),
        "unbounded",
        "shared",
    ),
}


@pytest.mark.parametrize("name", FAULTY)
def test_says_why_there_is_no_answer(solver, name):
    make, status, words = FAULTY[name]
    result = solver().run(make())
    assert result.status == status and words in result.message


@pytest.mark.parametrize("term", [cp.square, cp.exp])
def test_refuses_nonlinear_terms(term):
    problem = whole([1, 2], lambda x, y, d: (cp.Minimize(term(x - d) + y), y >= 0))
    with pytest.raises(rph.ModelError, match="piecewise linear"):
        rph.PHSolver().run(problem)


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
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    made.value, setup.value = result.x[:, ::2], result.x[:, 1::2]
    assert max(np.max(row.violation()) for row in extensive.constraints) <= 1e-6
    assert extensive.objective.value == pytest.approx(result.objective)


def test_facility_location_matches_the_extensive_form():
    problem = facility_location(4, 8, 6)
    result = rph.AsyncSolver(threads=2).run(problem)
    check_honest(result, rph.ExtensiveSolver(tol=1e-9).run(problem).objective)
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
    def build(scenario):
        # A market split problem, on which branch and bound takes hours.
        weights = np.random.default_rng(scenario.index).integers(0, 100, (6, 50))
        x = cp.Variable(50, boolean=True)
        model = cp.Problem(cp.Minimize(cp.norm1(weights @ x - weights.sum(axis=1) // 2)))
        return rph.Subproblem(model, [{"x": x[:5]}, {}])

    result = solver(max_time=0.3).run(rph.Problem(fan(2), build))
    assert result.status == "time_limit"
    assert not [thread for thread in threading.enumerate() if "rph-integer" in thread.name]
