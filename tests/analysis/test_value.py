import math

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
from farmer import farmer
from hydro import hydro, rain_tree, schedule

import rph

# An option of hedging makes `rph.solve` choose that.
ITERATIVE = {"groups": "auto", "max_passes": 5000, "threads": 1, "seed": 0}


def test_the_farmer():
    result = rph.solve(problem := farmer())
    evpi, vss = rph.evpi(problem, result), rph.vss(problem)
    assert float(evpi) == pytest.approx(7015.56, abs=0.005)
    assert float(vss) == pytest.approx(1150, abs=0.005)
    assert (evpi.alternative, vss.alternative) == pytest.approx((115405.56, 107240))
    assert f"{vss:,.0f}" == "1,150"
    assert "mean-value decision" in str(vss)


@pytest.mark.parametrize(("measure", "exact"), [(rph.evpi, 63140 / 9), (rph.vss, 1150)])
def test_an_inexact_solve_still_encloses_the_value(measure, exact):
    found = measure(farmer(), tol=1e-3, **ITERATIVE)
    assert found.lower - 0.01 <= exact <= found.upper + 0.01
    assert found.upper - found.lower < 300


def test_four_stages_against_cvxpy():
    tree, problem = rain_tree(4), hydro(4, 2)
    own = rph.solve(problem).objective
    alone = [schedule(s.data, 2).model.solve(solver="HIGHS") for s in tree]
    assert rph.evpi(problem).value == pytest.approx(own - tree.probabilities @ alone, abs=1e-6)


def test_three_stages_in_closed_form():
    # Stock costs 1 now, 1.5 once the level is known, and 4 once the demand is.
    tree = rph.ScenarioTree.from_outcomes([[0], [10, 30], [0, 4]])

    def build(scenario):
        buy = cp.Variable(3, nonneg=True)
        model = cp.Problem(cp.Minimize([1, 1.5, 4] @ buy), [cp.sum(buy) >= scenario.data.sum()])
        return rph.Subproblem(model, [{"buy": buy[t]} for t in range(3)])

    problem = rph.Problem(tree, build)
    best, at_mean = 14 + 0.75 * 20, 22 + 0.75 * 12
    assert rph.evpi(problem).value == pytest.approx(best - 22)
    assert rph.vss(problem).value == pytest.approx(at_mean - best)


def test_a_quadratic_has_its_variance_and_no_vss():
    problem = models.tracking(models.fan(3, [0.5, 0.5, 0]), [1, 5, 100])
    assert rph.evpi(problem).value == pytest.approx(4, abs=1e-4)
    assert rph.vss(problem).value == pytest.approx(0, abs=1e-4)


def test_risk_judges_both_sides():
    # The worse half of the profits: 120 at best, 144 with foresight, and 114 from ordering 63.
    problem = models.newsvendor().with_risk(rph.CVaR(level=0.5))
    assert rph.evpi(problem).value == pytest.approx(24)
    assert rph.vss(problem).value == pytest.approx(6)


def test_whole_numbers_stay_whole():
    def model(order, sold, demand):
        return cp.Maximize(5 * sold - 2 * order), sold <= order, sold <= demand, order >= 0

    problem = models.two_stage([1, 4], model, integer=True)
    assert rph.evpi(problem).value == pytest.approx(7.5 - 4.5)
    assert rph.vss(problem).value == pytest.approx(4.5 - 3.5)


def test_a_coefficient_that_is_zero_in_some_scenarios():
    def model(x, y, crop):
        return cp.Minimize(x + 3 * y), crop * x + y >= 6

    # The mean crop of 2 plants 3, at a cost of 3 + 9; the best plants 1.5.
    assert rph.vss(models.two_stage([0, 4], model, nonneg=True)).value == pytest.approx(1.5)


def test_endless_values_say_why():
    vss, evpi = rph.vss(models.covering([1, 5])), rph.evpi(models.unbounded_alone())
    assert vss.value == vss.alternative == evpi.value == -evpi.alternative == math.inf
    assert "infeasible" in vss.message
    assert "unbounded" in evpi.message


def test_lands():
    problem = instances.load("lands")
    evpi, vss = rph.evpi(problem), rph.vss(problem)
    assert evpi.stochastic == pytest.approx(instances.optimum("lands"))
    assert evpi.alternative < evpi.stochastic < vss.alternative < math.inf


def test_refusals():
    with pytest.raises(rph.ModelError, match="no optimal value"):
        rph.evpi(models.conflict())
    uneven = models.two_stage([1, 2], lambda x, y, d: (cp.Minimize(x), *[x + y >= 1] * d, y <= 0))
    with pytest.raises(rph.ModelError, match="no mean"):
        rph.vss(uneven)
    with pytest.raises(rph.ModelError, match="not an answer to this problem"):
        rph.evpi(models.newsvendor(), rph.solve(models.newsvendor(price=2)))
    with pytest.raises(rph.ModelError, match="no option 'checkpoint'"):
        rph.vss(farmer(), checkpoint="file")
    with pytest.raises(rph.SolveError, match="no policy"):
        rph.evpi(farmer(), max_time=0)
    halves = models.two_stage(
        [0, 1], lambda x, y, d: (cp.Minimize(x), y == d, x >= 0), integer=True
    )
    with pytest.raises(rph.ModelError, match="mean-value problem is infeasible"):
        rph.vss(halves)


@pytest.mark.parametrize("options", [{}, ITERATIVE])
def test_evaluate_on_other_scenarios(options):
    decided = rph.solve(models.newsvendor())
    result = rph.evaluate(models.newsvendor(demand=(10, 100), p=None), decided, **options)
    assert result.status == "optimal"
    assert result.scenario_costs == pytest.approx([50 - 120, 300 - 120], abs=0.02)
    assert result.decision()["x"] == pytest.approx(60)


@pytest.mark.parametrize("options", [{}, ITERATIVE])
def test_evaluate_forgives_rounding_and_no_more(options):
    problem = farmer()
    near = rph.evaluate(problem, {"acres": [170, 80, 250.0001]}, **options)
    assert near.objective == pytest.approx(108390, rel=1e-4)
    assert rph.evaluate(problem, {"acres": [170, 80, 250.1]}, **options).status == "infeasible"
    negative = rph.evaluate(problem, {"acres": [170, -1, 250]}, **options)
    assert (negative.status, negative.objective) == ("infeasible", -math.inf)
    assert "acres[1] = -1" in negative.message
    assert rph.solve(problem).objective == pytest.approx(108390)


def test_evaluate_refuses_a_fraction_of_a_whole_variable():
    problem = models.two_stage([1], lambda x, y, d: (cp.Minimize(x + y), y >= d), integer=True)
    assert rph.evaluate(problem, {"x": 0.5}).status == "infeasible"
    assert rph.evaluate(problem, {"x": 2 + 1e-7}).objective == 3


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        ([170, 80, 250], "dict from name to value"),
        ({}, "lacks 'acres'"),
        ({"acre": 1}, "did you mean 'acres'"),
        ({"acres": 1}, r"must be \(3,\)"),
        ({"acres": [1, np.nan, 1]}, "NaN"),
    ],
)
def test_bad_decisions(decision, message):
    with pytest.raises(rph.ModelError, match=message):
        rph.evaluate(farmer(), decision)


def test_a_nonconvex_model_is_refused():
    problem = models.two_stage([1], lambda x, y, d: (cp.Minimize(-(x**2)), x <= d), nonneg=True)
    for analyse in (rph.evpi, rph.vss, lambda p: rph.evaluate(p, {"x": 1})):
        with pytest.raises(rph.ModelError, match="this analysis needs"):
            analyse(problem)


def test_evaluate_optimises_what_the_decision_leaves_open():
    def build(scenario):
        own, rented, sold = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True), cp.Variable()
        profit = 5 * sold - own @ np.array([1, 1.2]) - 2 * rented
        rules = [sold <= cp.sum(own) + rented, sold <= [40, 60, 90][scenario.index], own <= 25]
        stages = [{"own": own, "rented": rented}, {"sold": sold}]
        return rph.Subproblem(cp.Problem(cp.Maximize(profit), rules), stages)

    problem = rph.Problem(models.fan(3, [0.3, 0.4, 0.3]), build)
    for decision, first in (
        ({"own": [5, 5]}, [5, 5, 50]),
        ({"rented": 30}, [25, 25, 30]),
        ({"own[1]": 0}, [25, 0, 35]),
    ):
        assert rph.evaluate(problem, decision, tol=1e-8).x[0, :3] == pytest.approx(first, abs=1e-6)
    assert "rented = -1 breaks" in rph.evaluate(problem, {"rented": -1}).message
    with pytest.raises(rph.ModelError, match="both by itself and with its variable"):
        rph.evaluate(problem, {"own": [1, 2], "own[0]": 1})
    with pytest.raises(rph.ModelError, match="lacks 'rented'"):
        rph.gap_interval(lambda *_: problem, {"own": [5, 5]}, sample=3)


def crew(parts):
    """`parts(scenario)` gives the worth of the repairs, their hours, and their constraints."""

    def build(scenario):
        size = cp.Variable(nonneg=True)
        worth, hours, rules = parts(scenario.index)
        model = cp.Problem(cp.Minimize(2 * size - worth), [hours <= size, *rules])
        return rph.Subproblem(model, [{"size": size}, {}])

    return rph.Problem(models.fan(2), build)


def other_names(s):
    first, second = (cp.Variable(name=name, bounds=[0, 10]) for name in "ab"[:: 1 - 2 * s])
    return 5 * first + second, first + second, []


def other_shapes(s):
    one, other = cp.Variable(1 + s, bounds=[0, 9]), cp.Variable(2 - s, bounds=[0, 1])
    return 5 * cp.sum(one) + cp.sum(other), cp.sum(one) + cp.sum(other), []


def other_terms_first(s):
    a, b = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    return b + 5 * a if s else 5 * a + b, a + b, [a <= 10, b <= 30]


def other_constraints_first(s):
    a = cp.Variable()
    return 5 * a, a, [a <= 10, a >= 1][:: 1 - 2 * s]


@pytest.mark.parametrize(
    "parts", [other_names, other_shapes, other_terms_first, other_constraints_first]
)
def test_arrays_of_one_size_that_mean_other_things_have_no_mean(parts):
    with pytest.raises(rph.ModelError, match=r"scenarios 0 and 1 differ in .* no mean"):
        rph.vss(crew(parts))


@pytest.mark.parametrize("names", [["repair_0", "repair_1"], ["dry", "wet"]])
def test_names_that_only_tell_the_scenario(names):
    def parts(s):
        repair = cp.Variable(name=names[s], nonneg=True)
        return 5 * repair, repair, [repair <= 10 + 20 * s]

    # A crew of 30 costs 60 - 5 * 20, and one for the mean of 20 costs 40 - 5 * 15.
    assert rph.vss(problem := crew(parts)).value == pytest.approx(5, abs=1e-3)
    one = rph.Problem(models.fan(1), crew(lambda s: parts(1))._compiled.front_end.builder.build)
    assert rph.simulate(problem, rph.solve(problem), one).objective == pytest.approx(-90, abs=1e-2)


def test_atoms_that_are_equal_in_some_scenario_still_have_a_mean():
    demands = np.array([[2.0, 2, 8], [1, 9, 9]])

    def build(scenario):
        x = cp.Variable()
        short = sum(
            w * cp.pos(d - x) for w, d in zip([1, 3, 1], demands[scenario.index], strict=True)
        )
        return rph.Subproblem(cp.Problem(cp.Minimize(2 * x + short)), [{"x": x}, {}])

    # The mean demands of 1.5, 5.5 and 8.5 are best met with 5.5.
    at_mean = 11 + (2.5 + 4 * 3.5) / 2
    assert rph.vss(rph.Problem(models.fan(2), build)).alternative == pytest.approx(at_mean)
