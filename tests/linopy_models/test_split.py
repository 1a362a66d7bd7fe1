"""Models in linopy, against HiGHS on the whole."""

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linopy_checks import CHANCES, HOURS, PLANTS, SCENARIOS, assert_solves, by_highs, drawn, plants

import rph


def check(model, solve=rph.solve, tol=1e-6, probabilities=CHANCES, **options):
    reference = by_highs(model, mip_rel_gap=0, **options)
    result = solve(rph.Problem.from_linopy(model, probabilities=probabilities))
    assert result.status == "optimal"
    result.write_to(model)
    assert_solves(
        model, reference.objective.value, tol, prices="MI" not in reference.type and not options
    )
    return result, reference


def interior(problem):
    return rph.solve(problem, oracle="interior")


@pytest.mark.parametrize(
    "solve",
    [rph.solve, interior, rph.BendersSolver(tol=1e-7).run, rph.AsyncSolver(tol=1e-7).run],
    ids=["race", "interior", "benders", "async"],
)
def test_values_and_prices_are_those_of_linopys_own_solve(solve):
    _, reference = check(model := plants(), solve)
    xr.testing.assert_allclose(model.solution, reference.solution, atol=1e-3)
    xr.testing.assert_allclose(model.dual["balance"], reference.dual["balance"], atol=1e-4)


@pytest.mark.parametrize(
    "probabilities", [None, [0.7, 0.1, 0.1, 0.1], CHANCES.to_series().iloc[::-1].to_dict()]
)
def test_the_probabilities_do_not_move_the_optimum(probabilities):
    check(plants(), probabilities=probabilities)


def test_scenario_costs_and_prices_are_conditional():
    result, reference = check(model := plants(), probabilities=CHANCES[::-1])
    x = reference.solution
    costs = (drawn(1, 5, PLANTS, HOURS, seed=2) * x["made"]).sum(["plant", "hour"])
    costs += 30 * x["short"].sum("hour") + (drawn(8, 12, PLANTS) * x["size"]).sum()
    assert result.scenario_costs == pytest.approx(costs.values)
    wanted = model.dual["balance"].sel(scenario="wet", drop=True) / 0.3
    xr.testing.assert_allclose(result.dual("balance", scenario="wet"), wanted)


@pytest.mark.parametrize("solve", [rph.solve, interior])
@pytest.mark.parametrize("axes", [(PLANTS, HOURS), (PLANTS, SCENARIOS, HOURS), (SCENARIOS, PLANTS)])
def test_masks(axes, solve):
    _, reference = check(model := plants(drawn(0, 1, *axes, seed=5) > 0.3), solve)
    xr.testing.assert_allclose(model.solution, reference.solution, atol=1e-4)
    xr.testing.assert_equal(model.dual.isnull(), reference.dual.isnull())


@pytest.mark.parametrize("solve", [rph.solve, interior])
def test_scenarios_that_share_few_entries(solve):
    model = plants()
    items, rules = pd.RangeIndex(60, name="item"), pd.RangeIndex(40, name="rule")
    extra = model.add_variables(0, 1, coords=[SCENARIOS, items], name="extra")
    uses = drawn(-4, 1, SCENARIOS, rules, items).clip(min=0)
    model.add_constraints((uses * extra).sum("item") <= 0.5)
    model.add_constraints(model["size"].sum() <= xr.DataArray([50, 50, 20, 50], [SCENARIOS]))
    model.objective -= extra.sum()
    assert len(rph.Problem.from_linopy(model)._compiled.families) == 4
    check(model, solve)


@pytest.mark.parametrize("solve", [rph.solve, interior, rph.BendersSolver(tol=1e-7).run])
@pytest.mark.parametrize("budgets", [[25] * 4, [60, 25, 40, np.inf]])
def test_first_stage_rows_that_are_repeated_for_each_scenario(budgets, solve):
    model = plants()
    model.add_constraints(model["size"].sum() <= xr.DataArray(budgets, [SCENARIOS]), name="budget")
    model.add_constraints(model["size"].sel(plant="north") >= 11, name="promise")
    _, reference = check(model, solve)
    for name in "budget", "promise":
        assert abs(total := float(reference.dual[name].sum())) > 0.01
        assert float(model.dual[name].sum()) == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("solve", [rph.solve, interior])
def test_rows_that_a_loop_adds_for_single_scenarios(solve):
    model = plants()
    for name, most in ("wet", 0.5), ("dry", 0), ("wet", 0.1):
        model.add_constraints(model["short"].sel(scenario=name, drop=True) <= most)
    model.add_constraints(model["made"].sel(scenario=["stormy", "mild"]).sum("hour") <= 40)
    model.add_constraints(model["short"].roll(scenario=1) <= drawn(0, 2, SCENARIOS), name="turned")
    result, _ = check(model, solve)
    for name, chance in ("con1", 0.1), ("con2", 0.3):
        xr.testing.assert_allclose(result.dual(name), model.constraints[name].dual / chance)
    assert result.dual("con1").min() < 0
    # The table of duals does not grow with the square of the scenarios.
    assert result._duals.known.values.shape[1] == 15 + 5 + 10 + 3 + 5


ACROSS = {
    "mean": lambda m: (CHANCES * m["short"]).sum() <= 0.2,
    "sum by hour": lambda m: m["made"].sel(plant="east").sum("scenario") >= 30,
    "equation": lambda m: m["short"].sum() - m["size"].sum() == -20,
    "two scenarios": lambda m: (
        m["short"].sel(scenario="dry", drop=True) == m["short"].sel(scenario="wet", drop=True) + 1
    ),
    "neighbours": lambda m: m["made"].isel(hour=0) == m["made"].isel(hour=0).roll(scenario=1),
}


@pytest.mark.parametrize("solve", [rph.solve, interior])
@pytest.mark.parametrize("kind", ACROSS)
def test_a_row_over_several_scenarios_holds(kind, solve):
    plain, model = by_highs(plants()).objective.value, plants()
    model.add_constraints(ACROSS[kind](model), name="tie")
    result, reference = check(model, solve)
    assert reference.objective.value > plain * 1.0001
    assert np.max(result.across["tie"]) == pytest.approx(0, abs=1e-5)
    assert np.asarray(result.dual("tie")) == pytest.approx(model.constraints["tie"].dual.values)


@pytest.mark.parametrize("solve", [rph.solve, interior, rph.BendersSolver(tol=1e-7).run])
@pytest.mark.parametrize("chance", [0, 1e-8])
def test_an_unlikely_scenario_that_sets_the_capacity_has_its_price(chance, solve):
    m, weights = linopy.Model(), xr.DataArray([0.5, 0.5 - chance, 0, chance], [SCENARIOS])
    size, made = (
        m.add_variables(0, name="size"),
        m.add_variables(0, coords=[SCENARIOS], name="made"),
    )
    m.add_constraints(made <= size, name="limit")
    m.add_constraints(made >= xr.DataArray([3, 4, 5, 9], [SCENARIOS]), name="need")
    m.add_constraints(size >= xr.zeros_like(weights), name="repeated")
    m.add_objective(100 * size + (weights * made).sum())
    check(m, solve, probabilities=weights)
    assert m.dual["need"].values == pytest.approx([0.5, 0.5, 0, 100], abs=1e-4)


@pytest.mark.parametrize("chance", [1e-8, 2e-9])
def test_a_sum_holds_an_unlikely_scenario_like_any_other(chance):
    m, demand = linopy.Model(), drawn(1, 15, SCENARIOS, PLANTS)
    weights = xr.DataArray([chance, 0.4, 0.4, 0.2 - chance], [SCENARIOS])
    bought, sold = m.add_variables(0, 100, coords=[PLANTS]), m.add_variables(0, demand)
    m.add_constraints(sold <= bought)
    m.add_constraints(sold.sum() <= 70, name="tie")
    m.add_objective((3 * weights * sold * (demand / 9 + 1)).sum() - 2.1 * bought.sum(), sense="max")
    result = rph.BendersSolver().run(rph.Problem.from_linopy(m, probabilities=weights))
    assert result.objective == pytest.approx(by_highs(m).objective.value, rel=1e-4)
    assert result.across["tie"] <= 1e-4


def test_maximising_with_scale_factors():
    model = plants(scaling=8)
    model.add_constraints(ACROSS["sum by hour"](model), name="tie", scaling=0.01)
    model.add_objective(-model.objective.expression, overwrite=True, sense="max", scaling=4)
    result, reference = check(model)
    xr.testing.assert_allclose(model.dual["tie"], reference.dual["tie"], atol=1e-6)
    wanted = reference.solution["made"].sel(scenario="mild", drop=True)
    xr.testing.assert_allclose(result.decision(1, "mild")["made"], wanted, atol=1e-6)


def test_frozen_constraints():
    check(plants(model=linopy.Model(freeze_constraints=True), mask=drawn(0, 1, HOURS) > 0.1))


def test_integers_in_both_stages():
    model = plants(integer=True)
    runs = model.add_variables(coords=[PLANTS, SCENARIOS], name="runs", binary=True)
    model.add_constraints(model["made"] <= 40 * runs)
    model.objective += (CHANCES * 20 * runs).sum()
    check(model, lambda problem: rph.solve(problem, tol=1e-7))


def test_special_ordered_sets():
    model = plants()
    model.add_sos_constraints(model["size"], 1, "plant")
    names = list(model.variables)
    result, _ = check(model, lambda problem: rph.solve(problem, tol=1e-7), reformulate_sos=True)
    assert (result.decision()["size"] > 1e-6).sum() == 1 and list(model.variables) == names


@pytest.mark.parametrize("solve", [rph.solve, rph.PHSolver(tol=1e-7, groups=None).run])
@pytest.mark.parametrize("probabilities", [CHANCES, None])
def test_squares_that_are_convex_only_in_the_mean_as_written(probabilities, solve):
    m = linopy.Model()
    x = m.add_variables(coords=[PLANTS], name="x")
    y = m.add_variables(coords=[SCENARIOS, PLANTS], name="y")
    z = m.add_variables(coords=[SCENARIOS, PLANTS], name="z")
    a, d = drawn(0, 4, SCENARIOS, PLANTS), drawn(1, 9, SCENARIOS, PLANTS, seed=3)
    m.add_constraints(y == d, name="target")
    m.add_constraints(z == 1, name="offset")
    terms = a * x, -1 * y, 2 * z
    m.add_objective(sum((CHANCES * one * other).sum() for one in terms for other in terms))
    best = (CHANCES * a * (d - 2)).sum("scenario") / (CHANCES * a**2).sum("scenario")
    problem = rph.Problem.from_linopy(m, probabilities=probabilities)
    (result := solve(problem)).write_to(m)
    # Hedging's slopes are only as exact as the root of its gap.
    optimum = float((CHANCES * (a * best - d + 2) ** 2).sum())
    assert_solves(m, optimum, 1e-5, prices=solve is rph.solve)
    if probabilities is not None:
        costs = ((a * best - d + 2) ** 2).sum("plant")
        assert result.scenario_costs == pytest.approx(costs.values, rel=1e-2)


def test_squares_of_each_stage():
    model = plants()
    made, size = model["made"], model["size"]
    model.objective += (0.1 * size * size).sum() + (CHANCES * 0.2 * made * made).sum()
    check(model, lambda problem: rph.solve(problem, tol=1e-7), tol=1e-5)


def test_a_model_without_a_first_stage_or_without_a_second():
    m = linopy.Model()
    y = m.add_variables(0, coords=[SCENARIOS], name="y")
    m.add_constraints(y >= drawn(1, 2, SCENARIOS))
    m.add_objective((CHANCES * y).sum())
    check(m)
    m = linopy.Model()
    x = m.add_variables(0, coords=[PLANTS], name="x")
    m.add_constraints((drawn(1, 2, SCENARIOS, PLANTS) * x).sum("plant") >= 1)
    m.add_objective(x.sum())
    check(m)


def test_a_variable_of_some_scenarios_in_another_order():
    model = plants()
    aid = model.add_variables(0, 3, coords=[SCENARIOS[[2, 0]]], name="aid")
    for name in "wet", "dry":
        own = (model[each].sel(scenario=name, drop=True) for each in ("aid", "short"))
        model.add_constraints(next(own) <= next(own).sum() + 1 + len(name) * (name == "wet"))
    model.objective -= (xr.DataArray([1.0, 0.5], aid.coords) * aid).sum()
    check(model)


def _with(change):
    change(model := plants())
    return model


def _set_objective(model, expression):
    model.add_objective(expression, overwrite=True)


REFUSED = {
    "product of .*short.*different scenarios": lambda m: _set_objective(
        m, (m["short"] * m["short"].roll(scenario=1)).sum()
    ),
    "not convex": lambda m: _set_objective(m, -1 * (m["size"] * m["size"]).sum()),
    "'half' is a semi-continuous": lambda m: m.add_variables(
        1, 2, name="half", semi_continuous=True
    ),
    "'if' is an indicator": lambda m: m.add_indicator_constraints(
        m.add_variables(name="on", binary=True), 1, m["size"].sum() <= 3, name="if"
    ),
    "special ordered set needs bounds.*short": lambda m: m.add_sos_constraints(
        m["short"], 2, "hour"
    ),
    r"cost of 'size\[north\]' is NaN or infinite": lambda m: _set_objective(
        m, (xr.DataArray([np.inf, 1, 1], [PLANTS]) * m["size"]).sum()
    ),
    "'both' is over several scenarios, and has both": lambda m: m.add_constraints(
        m["made"].sum(["scenario", "hour"]), xr.DataArray(["=", "<=", ">="], [PLANTS]), 3, "both"
    ),
    "no objective": lambda m: m.remove_objective(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_split_is_refused_by_name(message):
    with pytest.raises(rph.ModelError, match=message):
        rph.Problem.from_linopy(_with(REFUSED[message]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dimension": "scenarios"}, "did you mean 'scenario'"),
        ({"dimension": "x"}, "one of its own: 'plant', 'scenario', 'hour'"),
        ({"probabilities": [0.5, 0.5]}, "each of the 4 scenarios"),
        ({"probabilities": {"dry": 1.0}}, "labels 'dry'; give one for each"),
        ({"probabilities": [1, 1, 1, 1]}, "sum"),
        ({"probabilities": [0.5, 0.5, 0, 0]}, "'wet' has a probability of 0"),
        ({"probabilities": [0.5, 0.25, 0.25, 1e-15]}, "'stormy' has a probability of 1e-15"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(rph.ModelError, match=message):
        rph.Problem.from_linopy(plants(), **options)


def test_ties_between_many_scenarios_are_refused_before_they_fill_the_memory():
    m = linopy.Model()
    y = m.add_variables(0, 1, coords=[pd.RangeIndex(2000, name="scenario")], name="y")
    m.add_constraints(y == y.roll(scenario=1), name="same")
    m.add_objective(y.sum())
    with pytest.raises(rph.ModelError, match=r"'same' has 2,000 rows.*without the dimension"):
        rph.Problem.from_linopy(m)
