"""Networks, against PyPSA's own solve."""

import json

import instances
import numpy as np
import pandas as pd
import pytest
from linopy_checks import assert_solves
from optional import absent, require

import rph
from rph._cli import main

pypsa = require("pypsa")
pypsa.options.general.allow_network_requests = False
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

WEIGHTS = {"calm": 0.25, "usual": 0.45, "stormy": 0.3}
HOURS = pd.date_range("2030-01-01", periods=6, freq="4h")
SOLVER = {"log_to_console": False, "progress": False, "solver_options": {"mip_rel_gap": 0}}


def begun(snapshots=HOURS):
    n, rng = pypsa.Network(), np.random.default_rng(0)
    n.set_snapshots(snapshots)
    n.snapshot_weightings = n.snapshot_weightings * rng.uniform(2, 5, (len(snapshots), 3))
    n.add("Carrier", ["AC", "wind", "gas", "heat"], co2_emissions=[0, 0, 0.2, 0])
    return n, lambda low, high: pd.Series(rng.uniform(low, high, len(snapshots)), n.snapshots)


def with_scenarios(n, drawn):
    n.set_scenarios(WEIGHTS)
    for table in n.loads_t.p_set, n.generators_t.p_max_pu, n.storage_units_t.inflow:
        for column in table.columns:
            table[column] *= drawn(0.4, 1).to_numpy()
    return n


def every_component(scenarios=True):
    """Its costs vary by the hour, so that its optimum and its prices are unique."""
    n, drawn = begun()
    grows = {"p_nom_extendable": True}
    n.add("Bus", ["a", "b", "c"], v_nom=380)
    n.add("Bus", "low", v_nom=110)
    n.add("Bus", ["heat", "fuel"], carrier=["heat", "gas"])
    for bus in "a", "b", "c", "low", "heat", "fuel":
        n.add("Load", bus, bus=bus, p_set=drawn(60, 120))
        n.add("Generator", f"shed {bus}", bus=bus, p_nom=900, marginal_cost=drawn(400, 500))
    n.add(
        "Generator",
        "wind",
        bus="a",
        p_max_pu=drawn(0.3, 1),
        capital_cost=170,
        marginal_cost=drawn(1, 2),
        p_nom=20,
        **grows,
    )
    n.add(
        "Generator",
        "gas",
        bus="b",
        carrier="gas",
        efficiency=0.5,
        p_nom=150,
        marginal_cost=drawn(50, 70),
        ramp_limit_up=0.4,
        ramp_limit_down=0.5,
    )
    n.add("Generator", "well", bus="fuel", p_nom=500, marginal_cost=drawn(30, 40))
    n.add("Generator", "old", bus="c", p_nom=50, marginal_cost=1, active=False)
    n.add(
        "Line",
        ["ab", "bc"],
        bus0=["a", "b"],
        bus1=["b", "c"],
        x=[1.0, 2.0],
        r=0.5,
        s_nom=70,
        s_nom_extendable=True,
        capital_cost=[31, 43],
        s_nom_max=400,
    )
    n.add("Line", "ca", bus0="c", bus1="a", x=1.5, r=0.4, s_nom=90)
    n.add("Transformer", "step", bus0="c", bus1="low", x=0.1, r=0.01, s_nom=100)
    n.add(
        "Link",
        "chp",
        bus0="fuel",
        bus1="low",
        bus2="heat",
        efficiency=0.35,
        efficiency2=0.45,
        capital_cost=55,
        **grows,
    )
    n.add(
        "Process",
        "pump",
        bus0="a",
        bus1="heat",
        rate0=-1,
        rate1=2.5,
        capital_cost=240,
        marginal_cost=drawn(1, 2),
        **grows,
    )
    n.add(
        "StorageUnit",
        "lake",
        bus="c",
        p_nom=40,
        max_hours=3,
        inflow=drawn(5, 30),
        efficiency_store=0.8,
        efficiency_dispatch=0.9,
        marginal_cost=drawn(1, 2),
        spill_cost=0.3,
        cyclic_state_of_charge=True,
    )
    n.add(
        "Store",
        "tank",
        bus="heat",
        e_nom_extendable=True,
        capital_cost=9,
        standing_loss=0.01,
        e_cyclic=True,
    )
    n.add("ShuntImpedance", "shunt", bus="b", b=0.001)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=60)
    return with_scenarios(n, drawn) if scenarios else n


def simple(**gas):
    n, drawn = begun()
    n.add("Bus", "a")
    n.add("Load", "town", bus="a", p_set=drawn(60, 160))
    n.add(
        "Generator",
        "wind",
        bus="a",
        p_max_pu=drawn(0.3, 1),
        p_nom_extendable=True,
        p_nom=10,
        capital_cost=600,
        marginal_cost=drawn(1, 2),
    )
    n.add("Generator", "gas", bus="a", p_nom=70, marginal_cost=drawn(50, 70), **gas)
    n.add("Generator", "shed", bus="a", p_nom=900, marginal_cost=drawn(400, 500))
    return with_scenarios(n, drawn)


def averse(omega=0.6):
    (n := simple()).set_risk_preference(alpha=0.6, omega=omega)
    n.generators.loc[("calm", "wind"), "capital_cost"] = 900
    return n


def periods():
    n, drawn = begun(pd.MultiIndex.from_product([[2030, 2040], HOURS[:3]]))
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [1.0, 0.6]
    n.add("Bus", "a")
    n.add("Load", "town", bus="a", p_set=drawn(60, 160))
    for year, cost in (2030, 200), (2040, 120):
        n.add(
            "Generator",
            f"wind {year}",
            bus="a",
            build_year=year,
            lifetime=20,
            p_max_pu=drawn(0.3, 1),
            p_nom_extendable=True,
            capital_cost=cost,
            marginal_cost=drawn(1, 2),
        )
    n.add(
        "Generator",
        "gas",
        bus="a",
        build_year=2010,
        lifetime=25,
        p_nom=70,
        marginal_cost=drawn(50, 70),
    )
    n.add("Generator", "shed", bus="a", p_nom=900, marginal_cost=drawn(400, 500))
    return with_scenarios(n, drawn)


def assert_same(n, reference, prices=True, tol=1e-5):
    assert n.objective == pytest.approx(reference.objective, rel=tol)
    assert n.objective_constant == pytest.approx(reference.objective_constant)
    close = {"rtol": tol, "atol": 100 * tol, "check_dtype": False, "check_freq": False}
    for own, theirs in zip(n.components, reference.components, strict=True):
        numbers = [each.static.select_dtypes("number") for each in (own, theirs)]
        pd.testing.assert_frame_equal(*numbers, **close, obj=own.name)
        assert own.dynamic.keys() == theirs.dynamic.keys()
        for name, table in own.dynamic.items():
            if prices or not name.startswith(("mu_", "marginal_price")):
                pd.testing.assert_frame_equal(table, theirs.dynamic[name], **close, obj=name)


def check(make, solve=rph.solve, prices=True, tol=1e-5, **options):
    n, reference = make(), make()
    assert reference.optimize(**options, **SOLVER) == ("ok", "optimal")
    result = solve(rph.Problem.from_pypsa(n, **options))
    result.write_to(n)
    assert_same(n, reference, prices, tol)
    return result, n, reference


def test_every_component_and_its_file_and_statistics(tmp_path):
    result, n, reference = check(every_component)
    assert_solves(n.model, reference.objective)
    pd.testing.assert_frame_equal(n.statistics(), reference.statistics(), atol=1e-3)
    assert result.dual("GlobalConstraint-co2", "usual") < -1
    for k, own in enumerate((n, reference)):
        own.export_to_netcdf(tmp_path / f"{k}.nc")
    assert_same(*(pypsa.Network(tmp_path / f"{k}.nc") for k in (0, 1)))


def test_losses_by_the_interior_point_method():
    losses = {"mode": "tangents", "segments": 2}
    solve = rph.ExtensiveSolver(oracle="interior").run
    check(every_component, solve, tol=1e-4, transmission_losses=losses)


def test_a_network_without_scenarios():
    result, n, _ = check(lambda: every_component(scenarios=False))
    assert n.global_constraints.mu["co2"] < -1
    assert "Generator-p_nom" in result.decision(0) and "Generator-p" in result.decision(1)


@pytest.mark.parametrize("index", ["multiindex", "flat"])
def test_investment_periods(index, tmp_path):
    with pypsa.option_context("optimization.model_snapshot_index", index):
        result, _, reference = check(periods, multi_investment_periods=True)
    result.save(tmp_path / "result.rph")
    rph.Result.load(tmp_path / "result.rph").write_to(n := periods())
    assert_same(n, reference)


def test_unit_commitment():
    def make():
        return simple(
            committable=True,
            up_time_before=0,
            p_min_pu=0.6,
            min_up_time=2,
            start_up_cost=300,
            shut_down_cost=20,
        )

    _, n, _ = check(make, lambda problem: rph.solve(problem, tol=1e-7), prices=False)
    assert set(n.generators_t.status.xs("gas", axis=1, level="name").to_numpy().flat) == {0, 1}
    assert (n.buses_t.marginal_price > 0).all(axis=None)


def test_quadratic_costs_on_some_snapshots():
    check(lambda: simple(marginal_cost_quadratic=0.3), tol=1e-4, snapshots=HOURS[1:5])


@pytest.mark.parametrize("solve", [rph.solve, rph.BendersSolver(tol=1e-8).run])
def test_the_risk_preference_is_rphs_own_measure(solve):
    result, n, reference = check(averse, solve, assign_all_duals=True)
    assert_solves(n.model, reference.objective, prices=False)
    costs = (n.generators_t.p * n.get_switchable_as_dense("Generator", "marginal_cost")).mul(
        n.snapshot_weightings.objective, axis=0
    )
    running = costs.sum().groupby("scenario").sum()[list(WEIGHTS)].to_numpy()
    assert np.ptp(result.scenario_costs - running) == pytest.approx(0, abs=1e-3)
    assert result.value_at_risk == pytest.approx(np.median(result.scenario_costs))


def test_the_tail_alone_and_another_measure_in_its_place():
    n, reference, neutral = averse(1.0), averse(1.0), averse(0.0)
    for own in reference, neutral:
        own.optimize(**SOLVER)
    problem = rph.Problem.from_pypsa(n)
    rph.solve(problem).write_to(n)
    assert_solves(n.model, reference.objective, prices=False)
    rph.solve(problem.with_risk(rph.CVaR(0.5, 0.0))).write_to(n)
    assert_same(n, neutral)


def expected_gas(n, snapshots):
    gas, weights = n.model["Generator-p"].sel(name="gas", snapshot=snapshots), n.scenario_weightings
    n.model.add_constraints((gas * weights["weight"].to_xarray()).sum() <= 30, name="gas")


def neutral_cost(n, snapshots):
    n.model.objective += 7 * n.model["Generator-p"].sel(name="gas").sum()


def limited_tail(n, snapshots):
    n.model.add_constraints(n.model["CVaR"] <= 3000, name="tail")


@pytest.mark.parametrize("extra", [neutral_cost, limited_tail])
def test_extra_functionality_under_risk(extra):
    _, n, _ = check(averse, extra_functionality=extra, prices=extra is not limited_tail)
    plain = averse()
    plain.optimize(**SOLVER)
    assert n.objective > 1.001 * plain.objective


def test_the_shared_network(monkeypatch):
    folder = instances.FOLDER.parent / "models"
    if not (folder / "energy.py").is_file():
        absent("the shared models are not there")
    monkeypatch.syspath_prepend(folder)
    from energy import pypsa_network

    n, reference = pypsa_network(3, 3, 48), pypsa_network(3, 3, 48)
    reference.optimize(**SOLVER)
    rph.solve(rph.Problem.from_pypsa(n)).write_to(n)
    assert_solves(n.model, reference.objective)
    wind = n.generators.index.get_level_values("name").str.startswith("wind")
    assert n.generators.p_nom_opt[wind].values == pytest.approx(
        reference.generators.p_nom_opt[wind].values, abs=0.1
    )


def test_a_result_goes_to_its_own_window_of_a_network_that_has_moved_on():
    n, reference, windows = simple(), simple(), (HOURS[:3], HOURS[3:])
    results = [rph.solve(rph.Problem.from_pypsa(n, snapshots=own)) for own in windows]
    for result, own in zip(results, windows, strict=True):
        result.write_to(n)
        reference.optimize(snapshots=own, **SOLVER)
    assert_same(n, reference)


def test_what_is_not_written():
    n, solved = simple(), rph.solve(rph.Problem.from_pypsa(simple()))
    n.loads_t.p_set *= 30
    with pytest.raises(rph.ModelError, match=r"breaks the limits of 'Bus-nodal_balance\[calm,a,"):
        solved.write_to(n)
    n.generators.p_nom_max = 10.0
    with pytest.raises(rph.ModelError, match="no feasible policy"):
        rph.solve(rph.Problem.from_pypsa(n)).write_to(n)
    assert not n.is_solved and n.generators_t.p.empty and not n.generators.p_nom_opt.any()


def test_a_new_network_takes_a_result_that_had_extra_functionality():
    result, _, reference = check(averse, extra_functionality=expected_gas)
    result.write_to(n := averse())
    assert_same(n, reference)


def test_a_network_that_has_changed_since_keeps_what_it_had():
    result = rph.solve(rph.Problem.from_pypsa(n := simple()))
    result.write_to(n)
    n.carriers["color"], model = "red", n.model
    result.write_to(n)
    n.loads_t.p_set *= 2
    with pytest.raises(rph.ModelError, match="breaks the limits"):
        result.write_to(n)
    assert n.model is model and model.status == "ok"
    (other := simple()).set_risk_preference(0.5, 0.5)
    with pytest.raises(rph.ModelError, match="another risk preference"):
        result.write_to(other)


def test_old_prices_do_not_outlast_an_unfinished_run():
    (n := simple()).optimize(**SOLVER)
    result = rph.BendersSolver(max_passes=1).run(rph.Problem.from_pypsa(n))
    with pytest.warns(rph.ModelWarning, match="without prices"):
        result.write_to(n)
    assert n.objective == result.objective and n.buses_t.marginal_price.isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver_name": "highs"}, "for PyPSA's own solve"),
        ({"transmission_loss": 2}, "transmission_losses"),
        ({"extra_functionality": 3}, "must be a function"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rph.ModelError, match=message):
        rph.Problem.from_pypsa(simple(), **options)


def test_duals_that_pypsa_cannot_assign_are_refused_before_the_solve():
    (n := simple()).add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=")
    n.generators.carrier = "gas"
    with pytest.raises(rph.ModelError, match=r"'GlobalConstraint-co2'.*result.dual"):
        rph.Problem.from_pypsa(n, assign_all_duals=True)


def test_an_unknown_bus_is_refused_as_by_pypsa():
    (n := simple()).loads.bus = "nowhere"
    with pytest.raises(rph.ModelError, match="town"):
        rph.Problem.from_pypsa(n)


def test_the_command_writes_the_solved_network(tmp_path, capfd):
    given, solved, reference = tmp_path / "réseau 1.NC", tmp_path / "solved.nc", averse()
    averse().export_to_netcdf(given)
    reference.optimize(**SOLVER)
    reference.export_to_netcdf(tmp_path / "reference.nc")
    options = ["--cvar", "0.6", "--cvar-weight", "0.6", "--json"]
    assert main(["solve", str(given), "--output", str(solved), *options]) == 0
    assert_same(pypsa.Network(solved), pypsa.Network(tmp_path / "reference.nc"))
    built = json.loads(capfd.readouterr().out)["first_stage"]["Generator-p_nom[wind]"]
    assert built == pytest.approx(reference.generators.p_nom_opt["calm", "wind"])


def test_the_command_refuses(tmp_path, capfd):
    periods().export_to_netcdf(tmp_path / "periods.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "periods.nc").read_bytes()[:3000])
    for arguments, message in (
        (["periods.nc"], "--set multi_investment_periods=true"),
        (["periods.nc", "--output", tmp_path / "periods.nc"], "is an input"),
        (["cut.nc"], "export_to_netcdf wrote"),
        (["absent.nc"], "does not exist"),
        (["model.py", "--output", tmp_path / "out.nc"], "only a PyPSA network"),
    ):
        assert main(["solve", str(tmp_path / arguments[0]), *map(str, arguments[1:])]) == 2
        assert message in capfd.readouterr().err
    assert (
        main(["solve", str(tmp_path / "periods.nc"), "--set", "multi_investment_periods=yes"]) == 0
    )
