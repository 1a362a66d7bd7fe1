"""Integers with quadratic costs or second-order cones, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from checks import assert_proved
from integer.cases import crew_costs, crews, whole
from models import fan
from optional import require

import rph

USUAL = [0.3, 0.3, 0.4]


@pytest.fixture(params=["extensive", "scip", "hedging", "solve"])
def solve(request):
    if request.param == "scip":
        require("pyscipopt")
    return {
        "extensive": rph.ExtensiveSolver().run,
        "scip": lambda problem: rph.ExtensiveSolver(oracle="scip").run(problem),
        "hedging": rph.PHSolver().run,
        "solve": rph.solve,
    }[request.param]


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("probabilities", [USUAL, [0.5, 0.5, 0.0]])
def test_finds_the_optimum(solve, probabilities, listed):
    result, costs = solve(crews(probabilities, listed=listed)), crew_costs()
    assert result.status == "optimal"
    assert result.objective == pytest.approx((costs @ probabilities).min())
    assert result.scenario_costs == pytest.approx(costs[(costs @ probabilities).argmin()])


@pytest.mark.parametrize("oracle", ["auto", "scip"])
def test_a_decision_is_evaluated(oracle):
    if oracle == "scip":
        require("pyscipopt")
    result = rph.evaluate(crews(USUAL), {"now": 5}, oracle=oracle)
    assert result.objective == pytest.approx(crew_costs()[5] @ USUAL)


def test_the_worst_case_is_minimised(solve):
    result = solve(crews(USUAL).with_risk(rph.CVaR(level=0.8)))
    assert result.objective == pytest.approx(crew_costs().max(axis=1).min(), rel=1e-4)


def test_an_infeasible_scenario_is_named(solve):
    result = solve(crews(USUAL, most_miss=0.35))
    assert result.status == "infeasible"
    assert "scenario 1 is infeasible" in result.message


LOADS, TOPS = [[130, 260], [210, 340], [90, 420]], np.array([300.0, 150, 80])


def dispatch(on, load):
    """Three units over two hours. `on` may be variables or numbers."""
    output, shed = cp.Variable((3, 2)), cp.Variable(2, nonneg=True)
    fuel = [18, 25, 40] @ output + [0.05, 0.02, 0.1] @ cp.square(output)
    limits = [output <= np.diag(TOPS) @ on, output >= 0.25 * np.diag(TOPS) @ on]
    cost = cp.sum(fuel + 4 * TOPS @ on + 300 * shed)
    return cost, [*limits, cp.sum(output, axis=0) + shed == load], output


@pytest.fixture(scope="module")
def best_commitment():
    on = cp.Parameter((3, 2))
    costs, rules, _ = zip(*(dispatch(on, load) for load in LOADS), strict=True)
    model, values = cp.Problem(cp.Minimize(sum(costs) / 3), [*itertools.chain(*rules)]), []
    for choice in itertools.product([0, 1], repeat=6):
        on.value = np.reshape(choice, (3, 2))
        values.append(model.solve(cp.CLARABEL))
    return min(values)


def test_unit_commitment(solve, best_commitment):
    def build(scenario):
        on = cp.Variable((3, 2), boolean=True)
        cost, rules, output = dispatch(on, LOADS[scenario.index])
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), [{"on": on}, {"made": output}])

    assert_proved(solve(rph.Problem(fan(3), build)), best_commitment)


@pytest.mark.parametrize("risk", ["variance", "deviation"])
def test_correlated_lots(solve, risk):
    random = np.random.default_rng(1)
    factor, returns = random.normal(size=(3, 3)), random.uniform(2, 7, (2, 3))
    term = {"variance": cp.sum_squares, "deviation": lambda x: 2 * cp.norm(x)}[risk]

    def build(scenario):
        lots = cp.Variable(3, integer=True, bounds=[0, 5])
        gain = returns[scenario.index] @ lots - term(factor @ lots)
        return rph.Subproblem(cp.Problem(cp.Maximize(gain), [cp.sum(lots) <= 9]), [{"x": lots}, {}])

    choices = [np.array(x) for x in itertools.product(range(6), repeat=3) if sum(x) <= 9]
    best = max(returns.mean(axis=0) @ x - term(factor @ x).value for x in choices)
    result = solve(rph.Problem(fan(2), build))
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-4))
    assert result.bound >= best * (1 - 1e-6)


@pytest.mark.parametrize("solve", [rph.solve, rph.ExtensiveSolver().run, rph.PHSolver().run])
def test_other_cones_are_refused(solve):
    problem = whole([1, 2], lambda x, y, d: (cp.Minimize(cp.exp(x - d) + y), y >= 0))
    with pytest.raises(rph.ModelError, match="piecewise linear"):
        solve(problem)


LOPSIDED = {
    "square": (
        lambda n, x, d: (x - 1e3 * d * n, cp.square(n) <= x),
        lambda n, d: n * n - 1e3 * d * n,
    ),
    "reciprocal": (
        lambda n, x, d: (n + x, 1e4 * d * cp.inv_pos(n) <= x),
        lambda n, d: n + 1e4 * d / n,
    ),
    "root": (
        lambda n, x, d: (n - 100 * d * cp.sqrt(x), x <= n),
        lambda n, d: n - 100 * d * np.sqrt(n),
    ),
}


@pytest.mark.parametrize("solve", [rph.ExtensiveSolver().run, rph.PHSolver().run])
@pytest.mark.parametrize("name", LOPSIDED)
def test_a_cone_with_entries_of_very_different_sizes(solve, name):
    (model, cost), data = LOPSIDED[name], np.array([1.5, 2.2, 3.7])

    def build(scenario):
        n, x = cp.Variable(integer=True), cp.Variable(nonneg=True)
        objective, rule = model(n, x, data[scenario.index])
        return rph.Subproblem(cp.Problem(cp.Minimize(objective), [rule]), [{"n": n}, {"x": x}])

    result = solve(rph.Problem(fan(3), build))
    best = cost(np.arange(1.0, 1e5)[:, None], data).mean(axis=1).min()
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-4))
    assert result.bound <= best + 1e-6 * abs(best)
    assert result.objective == pytest.approx(cost(result.x[0, 0], data).mean(), rel=1e-6)
