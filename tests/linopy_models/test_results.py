"""Coordinates and names in results, and what `write_to` refuses."""

import csv
import pickle

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linopy_checks import CHANCES, HOURS, PLANTS, SCENARIOS, assert_solves, by_highs, drawn, plants

import rph
from rph._report.export import write_output

MASK = drawn(0, 1, PLANTS, SCENARIOS, HOURS, seed=5) > 0.6


def masked():
    model = plants(MASK)
    model.add_constraints(model["short"].sum("scenario") <= 90, name="tie")
    for name, most in ("wet", 15), ("mild", 14):
        made = model["made"].sel(scenario=name, drop=True).sum("plant")
        model.add_constraints(made <= most, name=name)
    return model


@pytest.fixture(scope="module")
def solved():
    model = masked()
    return rph.solve(rph.Problem.from_linopy(model, probabilities=CHANCES)), by_highs(model)


def stored(result, tmp_path):
    result.save(tmp_path / "result.rph")
    return rph.Result.load(tmp_path / "result.rph")


@pytest.mark.parametrize(
    "kept", [lambda r, _: r, stored, lambda r, _: pickle.loads(pickle.dumps(r))]
)
def test_arrays_and_tables_have_coordinates_and_names(solved, kept, tmp_path):
    result, reference = kept(solved[0], tmp_path), solved[1]
    wanted = reference.solution.sel(scenario="wet", drop=True)
    xr.testing.assert_allclose(result.decision()["size"], wanted["size"])
    xr.testing.assert_allclose(result.decision(1, "wet")["made"], wanted["made"])
    xr.testing.assert_allclose(result.path("made", 2), wanted["made"])
    prices = reference.dual["limit"].sel(scenario="dry", drop=True) / 0.1
    xr.testing.assert_allclose(result.dual("limit", "dry"), prices)
    xr.testing.assert_allclose(
        result.across["tie"], reference.solution["short"].sum("scenario") - 90
    )

    policy = result.to_frame().set_index(["variable", "scenario"])["value"]
    assert len(policy) == 3 + int(MASK.sum()) + 20
    assert policy["size['south, old']", "dry"] == pytest.approx(wanted["size"][1])
    assert policy["short[2030-01-01 03:00:00]", "wet"] == pytest.approx(wanted["short"][3])
    duals = result.to_frame("duals")
    assert duals["constraint"].str.startswith("limit").sum() == MASK.sum()
    assert set(duals["scenario"]) == set(result.to_frame("across")["scenario"]) == set(SCENARIOS)
    own = duals[duals["constraint"].str.match("wet|<")]
    assert set(own["scenario"]) == {"wet"} and own["value"].min() < 0
    assert own["value"].values == pytest.approx(reference.dual["wet"].dropna("hour").values / 0.3)
    assert "size[north]" in str(result)

    result.write_to(model := masked())
    assert_solves(model, reference.objective.value)


AXES = {
    "levels": pd.MultiIndex.from_product([[2030, 2040], HOURS[:2]], names=["period", "time"]),
    "zone": pd.date_range("2030-03-31", periods=4, freq="h", tz="Europe/Berlin"),
    "months": pd.period_range("2030-01", periods=4, freq="M"),
    "durations": pd.to_timedelta([0, 1, 2, 3], unit="h"),
    "fractions": pd.Index([0.5, 1.0, 1.5, 2.0]),
}


@pytest.mark.filterwarnings("ignore:.*MultiIndex")
@pytest.mark.parametrize("kind", AXES)
def test_kinds_of_coordinates(kind, tmp_path):
    m, years = linopy.Model(), pd.Index([2031, 2032], name="year")
    axis = AXES[kind].copy()
    axis.name = "step"
    y = m.add_variables(xr.DataArray([[1, 2, 3, 4], [5, 6, 7, 8]], [years, axis]), name="y")
    m.add_objective(y.sum() / 2)
    result = rph.solve(rph.Problem.from_linopy(m, "year"))
    assert result.decision(1, 2032)["y"].sel(step=axis[2]) == 7
    loaded = stored(result, tmp_path)
    assert loaded.to_frame().equals(result.to_frame())
    assert loaded.to_frame()["scenario"].tolist() == [2031] * 4 + [2032] * 4
    loaded.write_to(m)
    xr.testing.assert_equal(y.solution.rename("lower"), y.lower)


def test_a_number_that_could_be_a_name_or_a_position_is_refused():
    m = linopy.Model()
    y = m.add_variables(
        xr.DataArray([10, 20, 30], [pd.Index([1, 2, 3], name="scenario")]), name="y"
    )
    m.add_objective(y.sum())
    result = rph.solve(rph.Problem.from_linopy(m))
    assert [result.decision(1, own)["y"] for own in (0, "1", "3", -1)] == [10, 10, 30, 30]
    for number in 1, 3:
        with pytest.raises(rph.ModelError, match=f"as text, as in scenario='{number}'"):
            result.decision(1, number)


def test_a_scenarios_name_stays_text_in_a_spreadsheet(tmp_path):
    m = linopy.Model()
    m.add_objective(m.add_variables(1, coords=[pd.Index(["=1+1", "MAR1"], name="scenario")]).sum())
    write_output(rph.solve(rph.Problem.from_linopy(m)), tmp_path / "policy.csv")
    with (tmp_path / "policy.csv").open(newline="") as file:
        assert [row["scenario"] for row in csv.DictReader(file)] == ["'=1+1", "'MAR1"]


def shop(order, prices=(3, 1, 2), scenarios=SCENARIOS):
    m, axis = linopy.Model(), PLANTS[order]
    x = m.add_variables(0, coords=[axis], name="x")
    y = m.add_variables(0, coords=[scenarios, axis], name="y")
    needed = drawn(0, 9, SCENARIOS, PLANTS).sel(plant=axis, scenario=scenarios)
    m.add_constraints(y + x >= needed, name="need")
    m.add_objective((xr.DataArray(list(prices), [PLANTS])[order] * x).sum() + 1.1 * y.sum())
    return m


def test_another_order_is_matched_by_label():
    result = rph.solve(rph.Problem.from_linopy(shop([0, 1, 2])))
    turned, x = shop([2, 0, 1], scenarios=SCENARIOS[::-1]), result.decision()["x"]
    other = rph.Problem.from_linopy(turned)
    for decision in result, {"x": x}, {"x": x.to_series()}, {"x": x.to_series().to_dict()}:
        assert rph.evaluate(other, decision).objective == pytest.approx(result.objective)
    result.write_to(turned)
    assert_solves(turned, by_highs(turned).objective.value)


def test_analyses_take_the_problem(tmp_path):
    model = plants()
    problem, best = rph.Problem.from_linopy(model, probabilities=CHANCES), by_highs(model)
    assert rph.evpi(problem).value > 0
    rph.write_mps(problem, tmp_path / "plants.mps")
    assert "size[north]" in (tmp_path / "plants.mps").read_text()
    averse = rph.solve(problem.with_risk(rph.CVaR(0.8, 0.5)))
    averse.write_to(model)
    assert model.objective.value == averse.objective > best.objective.value
    rph.evaluate(problem, {"size": [1, 2, 3]}).write_to(model)
    assert model.termination_condition == "suboptimal"


def test_a_conflict_names_the_coordinates_and_nothing_is_written():
    model = plants()
    for name, least in ("dry", 1), ("wet", 41):
        made = model["made"].sel(plant=["east"], scenario=name, drop=True).isel(hour=0, drop=True)
        model.add_constraints(made >= least, name=f"{name} promise")
    problem = rph.Problem.from_linopy(model)
    assert "scenario 'wet', stage 1, row wet promise[east]" in str(rph.conflict(problem))
    assert "scenario 'wet' is infeasible" in rph.solve(problem).message
    with pytest.raises(rph.ModelError, match=r"\(infeasible\) has no feasible policy"):
        rph.solve(problem).write_to(model)
    assert model.status == "initialized" and "solution" not in model["size"].data


def tighter(step=1):
    (model := shop([0, 1, 2])).constraints["need"].rhs += step
    return model


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (plants, "it lacks 'size'"),
        (lambda: shop([0, 1]), "'x' has other coordinates"),
        (lambda: shop([0, 1, 2], prices=(3, 2, 2)), "has the objective"),
        (tighter, r"breaks the limits of 'need\[dry,"),
        (lambda: tighter(-1), "has a price, but does not bind"),
        (lambda: shop([0, 1, 2], scenarios=SCENARIOS[:3]), "has the objective"),
    ],
)
def test_another_model_is_left_alone(other, message):
    result, model = rph.solve(rph.Problem.from_linopy(shop([0, 1, 2]))), other()
    with pytest.raises(rph.ModelError, match=message):
        result.write_to(model)
    assert model.status == "initialized"


def test_one_huge_value_does_not_hide_a_misfit():
    models = shop([0, 1, 2]), tighter()
    for model in models:
        model.add_variables(1e9, 2e9, name="ocean")
    with pytest.raises(rph.ModelError, match="breaks the limits"):
        rph.solve(rph.Problem.from_linopy(models[0])).write_to(models[1])


def test_an_unfinished_run_writes_its_policy_and_no_old_prices():
    model = by_highs(plants())
    result = rph.BendersSolver(max_passes=2).run(rph.Problem.from_linopy(model))
    with pytest.warns(rph.ModelWarning, match="without prices"):
        result.write_to(model)
    assert (model.status, model.termination_condition) == ("ok", "iteration_limit")
    assert np.array_equal(model["size"].solution, result.decision()["size"])
    assert "dual" not in model.constraints["balance"].data
