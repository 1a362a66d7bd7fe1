import cvxpy as cp
import farmer
import hydro
import models
import numpy as np
import pytest
from portfolio_cvar import portfolio

import rph

solve = rph.ExtensiveSolver(tol=1e-6).run


def by_hand(tree, build, level, weight):
    """The optimum, with every scenario's own model and explicit non-anticipativity."""
    subproblems = [build(scenario) for scenario in tree]
    sign = -1 if isinstance(subproblems[0].model.objective, cp.Maximize) else 1
    costs = cp.hstack([sign * item.model.objective.expr for item in subproblems])
    constraints, seen = [c for item in subproblems for c in item.model.constraints], {}
    for scenario, item in zip(tree, subproblems, strict=True):
        for stage, listed in enumerate(item.stages):
            first = seen.setdefault(scenario.path[:stage], listed)
            constraints += [listed[name] == first[name] for name in listed]
    threshold, p = cp.Variable(), tree.probabilities
    tail = threshold + p @ cp.pos(costs - threshold) / (1 - level)
    whole = cp.Problem(cp.Minimize((1 - weight) * (p @ costs) + weight * tail), constraints)
    return sign * whole.solve("CLARABEL")


def quadratic(scenario, scale=1.0):
    x, y = cp.Variable(2), cp.Variable()
    s = scenario.index
    cost = cp.quad_form(x, np.array([[2.0, 1], [1, 1 + s % 2]])) + cp.square(y - s * scale)
    model = cp.Problem(
        cp.Minimize(cost + scale * (s - 3) * x[0] + s * scale**2),
        [y <= x[1], cp.norm(x) <= 3 * scale],
    )
    return rph.Subproblem(model, [{"x": x}, {"y": y}])


CASES = {
    "farmer": (models.fan(3), farmer.build),
    "hydro": (hydro.rain_tree(3), lambda scenario: hydro.schedule(scenario.data, 3)),
    "quadratic": (models.fan(4, [0.1, 0.2, 0.3, 0.4]), quadratic),
}


@pytest.mark.parametrize(("level", "weight"), [(0.5, 1), (0.9, 0.4), (0, 1), (0.7, 0)])
@pytest.mark.parametrize("name", CASES)
def test_against_a_hand_built_extensive_form(name, level, weight):
    tree, build = CASES[name]
    problem = rph.Problem(tree, build)
    result = solve(problem.with_risk(rph.CVaR(level, weight)))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(by_hand(tree, build, level, weight), rel=1e-6)
    assert result.x.shape == (len(tree), problem._compiled.layout.size)
    for scenario in tree:
        own = build(scenario)
        fixed = [
            listed[name] == value
            for stage, listed in enumerate(own.stages)
            for name, value in result.decision(stage, scenario.index).items()
        ]
        value = cp.Problem(own.model.objective, fixed).solve("CLARABEL")
        assert result.scenario_costs[scenario.index] == pytest.approx(value, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    tree, risk = CASES["quadratic"][0], rph.CVaR(0.5, 0.8)
    result = solve(rph.Problem(tree, lambda s: quadratic(s, scale)).with_risk(risk))
    assert result.status == "optimal"
    assert result.objective / scale**2 == pytest.approx(
        by_hand(tree, quadratic, 0.5, 0.8), rel=1e-6
    )
    result = solve(models.newsvendor(scale, scale).with_risk(rph.CVaR(0.8)))
    assert result.objective / scale**2 == pytest.approx(120)


def test_scenarios_outside_the_tail_get_their_best_recourse():
    def model(order, sold, demand):
        return cp.Maximize(5 * sold - 2 * order), sold <= order, sold <= demand, order >= 70

    problem = models.two_stage([40, 60, 90], model, [0.3, 0.4, 0.3], nonneg=True)
    result = solve(problem.with_risk(rph.CVaR(level=0.8)))
    np.testing.assert_allclose(result.x, [[70, 40], [70, 60], [70, 70]])
    np.testing.assert_allclose(result.scenario_costs, [60, 160, 210])
    assert (result.objective, result.value_at_risk) == pytest.approx((60, 60))
    assert solve(problem).value_at_risk is None


def test_an_unbounded_scenario_outside_the_tail_hides_no_others_cost():
    def model(x, y, least):
        return cp.Minimize(y), x == 0, *([y >= least] if least else [])

    result = solve(models.two_stage([9, 1, 0, 2], model).with_risk(rph.CVaR(level=0.8)))
    assert (result.status, result.objective) == ("optimal", pytest.approx(9))
    np.testing.assert_allclose(result.scenario_costs[[0, 1, 3]], [9, 1, 2])


def test_the_value_at_risk_is_the_quantile():
    problem = models.two_stage(range(1, 11), lambda x, y, d: (cp.Minimize(y), y >= d))
    result = solve(problem.with_risk(rph.CVaR(level=0.8, weight=0.5)))
    assert (result.value_at_risk, result.objective) == pytest.approx((8, (5.5 + 9.5) / 2))


def test_a_second_measure_replaces_the_first():
    problem = portfolio(3)
    twice = problem.with_risk(rph.CVaR(0.9)).with_risk(rph.CVaR(0.9, weight=0))
    assert solve(twice).objective == pytest.approx(solve(problem).objective)


def test_infeasibility_is_still_explained():
    result = solve(models.covering([1, 11]).with_risk(rph.CVaR()))
    assert (result.status, result.value_at_risk, result.x.shape) == ("infeasible", None, (2, 2))
    assert "scenario 1" in result.message


@pytest.mark.parametrize(
    "options", [{"level": 1}, {"level": 95}, {"level": np.nan}, {"weight": -0.1}, {"weight": "1"}]
)
def test_bad_measures(options):
    with pytest.raises(rph.ModelError, match=f"{next(iter(options))} is"):
        rph.CVaR(**options)
