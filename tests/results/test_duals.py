import pickle
from dataclasses import replace

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
import reservoirs
import slow
from optional import require
from reservoirs import DEMAND, UNEVEN, inflows

import rph
from rph._solvers import duals as pricing
from rph._solvers.duals import held
from rph._solvers.race.scheduler import Race
from rph._solvers.race.size import Size

SOLVERS = [
    rph.ExtensiveSolver,
    rph.BendersSolver,
    rph.PHSolver,
    rph.RandomizedSolver,
    rph.ParallelSolver,
    rph.AsyncSolver,
]
PELLETS = "examples/smps/pellets"


@pytest.fixture(params=["form", "cuts", "interior"])
def route(request, monkeypatch):
    """Large linear problems get their duals from cuts or from the interior-point method. This
    gives small ones those ways too."""
    if request.param == "cuts":
        monkeypatch.setattr(pricing, "EXACT_DUALS", -1)
        monkeypatch.setattr(pricing, "form_solvers", lambda *_: [])
        return lambda problem: rph.BendersSolver(tol=1e-7, threads=1).run(problem)
    if request.param == "interior":
        monkeypatch.setattr(pricing, "EXACT_DUALS", -1)
        monkeypatch.setattr(pricing, "Race", lambda field, *rest: Race(field[:1], *rest))
        monkeypatch.setattr(Size, "is_small", False)
        return rph.ExtensiveSolver(oracle="highs").run
    return rph.solve


def table(result, name):
    return np.array([result.dual(name, scenario) for scenario in range(len(result.x))])


def assert_same(result, expected, atol=2e-3):
    for name, values in expected.items():
        np.testing.assert_allclose(table(result, name), values, atol=atol, err_msg=name)


def newsvendor(demand=(40, 60, 90), p=(0.3, 0.4, 0.3)):
    order, sold, wanted = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    named = {"stock": sold <= order, "demand": sold <= wanted}
    model = cp.Problem(cp.Maximize(5 * sold - 2 * order), list(named.values()))
    stall = rph.Subproblem(model, [{"order": order}, {"sold": sold}], duals=named)
    return rph.Problem.from_parameters(models.fan(len(demand), p), stall, {wanted: demand})


@pytest.mark.parametrize("solver", SOLVERS)
def test_at_a_kink_the_other_scenarios_decide_the_price(solver):
    # Alone, the middle scenario could split its 5 in any way. Stock must be worth its cost of 2.
    result = solver().run(newsvendor())
    assert_same(result, {"stock": [0, 1.25, 5], "demand": [5, 3.75, 0]}, 1e-7)
    assert result.dual("stock").shape == ()


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_agrees_with_cvxpy(solver):
    assert_same(
        solver().run(reservoirs.problem()), reservoirs.reference(UNEVEN, inflows(UNEVEN))[1]
    )


@pytest.mark.parametrize("way", ["parameters", "build"])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("risk", [None, rph.CVaR(level=0.72, weight=0.6)])
@pytest.mark.parametrize(
    "tree", [UNEVEN, *slow.marked([rph.ScenarioTree.from_branching([4, 3, 2])])]
)
def test_linear_models(route, tree, risk, maximize, way):
    problem = reservoirs.problem(tree, way=way, maximize=maximize)
    expected = reservoirs.reference(tree, inflows(tree), risk, maximize=maximize)[1]
    assert_same(route(problem.with_risk(risk) if risk else problem), expected)


@pytest.mark.parametrize("way", ["parameters", "build"])
@pytest.mark.parametrize(
    ("kind", "risk"), [("quadratic", None), ("conic", None), ("quadratic", rph.CVaR(0.72, 0.5))]
)
def test_curved_models(kind, risk, way):
    problem = reservoirs.problem(way=way, kind=kind)
    expected = reservoirs.reference(UNEVEN, inflows(UNEVEN), risk, kind=kind)[1]
    assert_same(rph.AsyncSolver().run(problem.with_risk(risk) if risk else problem), expected, 0.02)


def test_finite_differences(route):
    result, data, nodes = route(reservoirs.problem()), inflows(UNEVEN), UNEVEN._nodes
    for scenario, stage in (0, 0), (5, 1), (1, 2), (6, 3):
        bundle = nodes[:, stage] == nodes[scenario, stage]
        wetter, busier, step = data.copy(), np.tile(DEMAND, (7, 1)), 0.01
        wetter[bundle, stage, 1] += step
        busier[bundle, stage] += step
        base, chance = reservoirs.reference(UNEVEN, data)[0], UNEVEN.probabilities[bundle].sum()
        saved = (base - reservoirs.reference(UNEVEN, wetter)[0]) / step / chance
        spent = (reservoirs.reference(UNEVEN, data, demands=busier)[0] - base) / step / chance
        assert result.dual("water", scenario)[stage, 1] == pytest.approx(saved, abs=0.01)
        assert result.dual("power", scenario)[stage] == pytest.approx(spent, abs=0.01)


def test_scenarios_of_one_node_see_one_value(route):
    water = table(route(reservoirs.problem()), "water")
    for stage, labels in enumerate(UNEVEN._nodes.T):
        first = [np.argmax(labels == label) for label in labels]
        assert np.array_equal(water[:, stage], water[first, stage])


def test_integers_are_held(route):
    result = rph.solve(reservoirs.problem(kind="integer"))
    expected = reservoirs.reference(UNEVEN, inflows(UNEVEN), held=result)[1]
    assert_same(result, {name: expected[name] for name in ("water", "power")})


def test_unlisted_integers_are_held_too():
    def build(scenario):
        base, peak, on = (
            cp.Variable(nonneg=True),
            cp.Variable(nonneg=True),
            cp.Variable(boolean=True),
        )
        load = base + peak >= [4, 9][scenario.index]
        model = cp.Problem(cp.Minimize(base + 3 * peak + 8 * on), [load, base <= 5, peak <= 9 * on])
        return rph.Subproblem(model, [{}, {"base": base, "peak": peak}], duals={"load": load})

    assert_same(rph.solve(rph.Problem(models.fan(2), build)), {"load": [1, 3]}, 1e-7)


def test_a_scenario_without_recourse_carries_the_cost_of_capacity(route):
    size, run, load = cp.Variable(), cp.Variable(), cp.Parameter()
    named = {"limit": run <= size, "load": run >= load}
    model = cp.Problem(cp.Minimize(7 * size + 2 * run), list(named.values()))
    plant = rph.Subproblem(model, [{"size": size}, {"run": run}], duals=named)
    loads = np.random.default_rng(0).permutation(20.0 + np.arange(20))
    result = route(rph.Problem.from_parameters(models.fan(20), plant, {load: loads}))
    assert_same(result, {"limit": 140 * (loads == 39), "load": 2 + 140 * (loads == 39)}, 1e-6)


@pytest.mark.parametrize("tiny", [0.0, 1e-12])
def test_an_unlikely_scenario_has_its_own_prices(route, tiny):
    result = route(newsvendor((40, 60, 90, 20, 200), (0.3, 0.4, 0.3, tiny, tiny)))
    assert_same(result, {"stock": [0, 1.25, 5, 0, 5], "demand": [5, 3.75, 0, 5, 0]}, 1e-6)


def test_scenarios_may_order_their_constraints_differently(route):
    def build(scenario):
        order, sold = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        named = {"stock": sold <= order, "demand": [40, 60, 90][scenario.index] >= sold}
        if scenario.index == 1:
            named = dict(reversed(named.items()))
        rules = [sold + order <= 1000] * scenario.index + list(named.values())
        model = cp.Problem(cp.Maximize(5 * sold - 2 * order), rules)
        return rph.Subproblem(model, [{"order": order}, {"sold": sold}], duals=named)

    result = route(rph.Problem(models.fan(3, [0.3, 0.4, 0.3]), build))
    assert_same(result, {"stock": [0, 1.25, 5], "demand": [5, 3.75, 0]}, 1e-7)


def test_rows_are_compared_across_scenarios_of_different_shapes():
    def build(scenario):
        s, x, y = scenario.index, cp.Variable(2, nonneg=True), cp.Variable()
        named = {
            "same": y == 3,
            "other": np.array([[2, 1], [1, 2]][s]) @ x <= 6,
            "atom": cp.abs(y - 3 - x[0] / 8 + s) <= 9,
        }
        rules = [*named.values(), *[cp.abs(y) <= 40] * s]
        model = cp.Problem(cp.Maximize(4 * x[0] + 3 * x[1] + y), rules)
        return rph.Subproblem(model, [{"x": x, "y": y}, {}], duals=named)

    result = rph.solve(rph.Problem(models.fan(2), build))
    assert_same(result, {"same": [1, 1], "other": [10 / 3, 4 / 3]}, 1e-6)
    assert result._duals.known.stages.tolist() == [0, 1, 1]


def test_a_fixed_first_stage_changes_the_prices():
    result = rph.evaluate(newsvendor(), {"order": 50})
    assert_same(result, {"stock": [0, 5, 5], "demand": [5, 0, 0]}, 1e-7)


def dual_objective(problem, result):
    """The Lagrangian bound that an SMPS problem's duals give, from its own arrays."""
    (family,), tree, sign = problem._compiled.families, problem.tree, result._layout.sign
    structure, p = family.structure, tree.probabilities[:, None]
    names = [name for name, _ in result._duals.names]
    y = sign * np.array([[result.dual(name, s) for name in names] for s in range(len(tree))])
    y = y[:, problem._compiled.front_end.dual_rows.rows[0] >= 0]
    y[abs(y) < 1e-9 * abs(y).max()] = 0
    rows, columns = structure.matrix.coordinates()
    reduced = family.part("cost").copy()
    np.subtract.at(reduced.T, columns, (family.part("matrix") * y[:, rows]).T)
    sides = np.where(y > 0, family.part("row_lower"), np.where(y < 0, family.part("row_upper"), 0))
    total = (p * y * sides).sum() + (p * family.part("constant")).sum()
    stages = np.repeat(np.arange(tree.num_stages), result._layout.widths)
    noise = 1e-6 * max(abs(y).max(), abs(family.part("cost")).max())
    lower, upper = family.part("lower"), family.part("upper")
    for column, stage in zip(structure.listed, stages, strict=True):
        _, first, node = np.unique(tree._nodes[:, stage], return_index=True, return_inverse=True)
        slope = np.bincount(node, p[:, 0] * reduced[:, column])
        corner = np.where(slope > 0, lower[first, column], upper[first, column])
        is_noise = np.isinf(corner) & (abs(slope) <= noise * np.bincount(node, p[:, 0]))
        total += slope @ np.where(is_noise, 0, corner)
    return sign * total


@pytest.mark.parametrize("name", instances.rows("small"))
def test_the_duals_of_public_instances_prove_their_optima(route, name):
    problem = instances.load(name)
    optimum = instances.optimum(name)
    assert dual_objective(problem, route(problem)) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("sense", ["MIN", "MAX"])
def test_an_smps_dual_is_the_slope_in_the_right_hand_side(tmp_path, sense):
    def solved(cap=50.0, least=20.0, mix=4.0):
        k = -1 if sense == "MAX" else 1
        (tmp_path / "m.cor").write_text(
            f"NAME m\nOBJSENSE\n {sense}\n"
            "ROWS\n N COST\n L CAP\n N NOTE\n G LEAST\n E MIX\n G NEED\n"
            f"COLUMNS\n A COST {k} CAP 1\n A NEED 1 NOTE 1\n B COST {3 * k} LEAST 1\n B NEED 1\n"
            f" C COST {2 * k} MIX 1\n D COST {9 * k} NEED 1\n"
            f"RHS\n R CAP {cap} LEAST {least}\n R MIX {mix} NEED 1\nENDATA\n"
        )
        (tmp_path / "m.tim").write_text("TIME m\nPERIODS\n A CAP T1\n D NEED T2\nENDATA\n")
        (tmp_path / "m.sto").write_text(
            "STOCH m\nINDEP DISCRETE\n R NEED 60 T2 0.8\n R NEED 100 T2 0.2\nENDATA\n"
        )
        return rph.ExtensiveSolver(tol=1e-9).run(rph.read_smps(tmp_path / "m"))

    base = solved()
    for name, more in ("CAP", {"cap": 51}), ("LEAST", {"least": 21}), ("MIX", {"mix": 5}):
        assert base.dual(name, 1) == pytest.approx(solved(**more).objective - base.objective)
    assert (base.dual("NOTE"), abs(base.dual("NEED", 1))) == (0, pytest.approx(9))


def test_the_table():
    require("pandas")
    result = rph.solve(reservoirs.problem())
    frame = result.to_frame("duals")
    assert list(frame) == ["constraint", *list(result.to_frame())[1:]]
    assert frame.groupby("stage").size().tolist() == [5, 3 * 5, 5 * 5, 7 * 6]
    for row in frame[frame.constraint == "water[2,1]"].itertuples():
        assert (row.stage, row.value) == (2, result.dual("water", row.scenario)[2, 1])
    assert frame.groupby("constraint").probability.sum().tolist() == pytest.approx([1] * 21)
    with pytest.raises(rph.ModelError, match="did you mean 'duals'"):
        result.to_frame("dual")


@pytest.mark.parametrize("make", [reservoirs.problem, lambda: rph.read_smps(PELLETS)])
def test_they_are_saved_and_pickled(make, tmp_path):
    rph.solve(make()).save(tmp_path / "plan.rph")
    loaded, pickled = rph.Result.load(tmp_path / "plan.rph"), pickle.dumps(rph.solve(make()))
    fresh = rph.solve(make())
    for name, _ in fresh._duals.names:
        assert_same(loaded, {name: table(fresh, name)}, 1e-9)
        assert_same(pickle.loads(pickled), {name: table(fresh, name)}, 1e-9)


def test_a_run_computes_none_unless_they_are_asked_for(monkeypatch, tmp_path):
    calls, race = [], pricing._race
    monkeypatch.setattr(pricing, "_race", lambda *given: calls.append(1) or race(*given))
    result = rph.solve(rph.read_smps(PELLETS), checkpoint=tmp_path / "run.rph")
    rph.solve(models.newsvendor()).save(tmp_path / "plain.rph")
    name = result._duals.names[0][0]
    with pytest.raises(rph.ModelError, match="written without the duals"):
        rph.Result.load(tmp_path / "run.rph").dual(name)
    assert not calls
    result.dual(name), result.dual(name, 1)
    assert len(calls) == 1


def test_the_last_checkpoint_has_the_duals_that_were_named(tmp_path):
    rph.AsyncSolver(checkpoint=tmp_path / "run.rph").run(newsvendor())
    assert rph.Result.load(tmp_path / "run.rph").dual("stock", 1) == pytest.approx(1.25)


def test_saving_loses_nothing_if_the_duals_fail(monkeypatch, tmp_path):
    def fail(*_):
        raise trouble

    monkeypatch.setattr(pricing, "_race", fail)
    result, trouble = rph.solve(newsvendor()), rph.SolveError("too hard")
    result.save(tmp_path / "failed.rph")
    with pytest.raises(rph.ModelError, match="too hard"):
        rph.Result.load(tmp_path / "failed.rph").dual("stock")
    trouble = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        result.save(tmp_path / "cut.rph")
    assert np.array_equal(rph.Result.load(tmp_path / "cut.rph").x, result.x)


def test_results_without_duals_say_why():
    result = rph.solve(newsvendor())
    for other, name, message in (
        (result, "stok", "did you mean 'stock'"),
        (rph.solve(models.newsvendor()), "stock", "name the constraints"),
        (rph.Result.load("tests/results/format1.rph"), "stock", "has no duals"),
        (rph.solve(newsvendor((40, -1, 90))), "stock", r"\(infeasible\) has no policy"),
        (replace(result, status="time_limit"), "stock", "not reached the optimum"),
    ):
        with pytest.raises(rph.ModelError, match=message):
            other.dual(name)
    with pytest.raises(rph.ModelError, match="no scenario 3"):
        result.dual("stock", 3)


def test_bad_names():
    x = cp.Variable(2)
    rule, cone = x >= 1, cp.SOC(x[0], x)
    for rules, duals, message in (
        ([rule], [rule], "dict from name to constraint"),
        ([rule], {1: rule}, "must be strings"),
        ([rule], {"a": x >= 1}, "is not among"),
        ([rule, rule], {"a": rule}, "is 2 times"),
        ([rule], {"a": [rule]}, "of type list"),
        ([cone], {"a": cone}, "of type SOC"),
    ):
        with pytest.raises(rph.ModelError, match=message):
            rph.Subproblem(cp.Problem(cp.Minimize(0), rules), [{"x": x}], duals=duals)

    def build(scenario):
        model = cp.Problem(cp.Minimize(cp.sum(x)), [rule])
        return rph.Subproblem(model, [{"x": x}, {}], duals={"ab"[scenario.index]: rule})

    with pytest.raises(rph.ModelError, match="scenario 1: duals has the names"):
        rph.solve(rph.Problem(models.fan(2), build))


def test_ctrl_c_is_not_lost_while_unlisted_integers_are_recovered(monkeypatch):
    stock, vans, demand = cp.Variable(nonneg=True), cp.Variable(integer=True), cp.Parameter()
    need = stock + 4 * vans >= demand
    model = cp.Problem(cp.Minimize(stock + 5 * vans), [need, vans >= 0])
    depot = rph.Subproblem(model, [{"stock": stock}, {}], duals={"need": need})
    tree = rph.ScenarioTree.from_branching([2])
    result = rph.ExtensiveSolver().run(rph.Problem.from_parameters(tree, depot, {demand: [3, 9]}))
    solve = held.solve_fixed

    def ends_just_in_time(family, member, x, deadline, room):
        answer = solve(family, member, x, deadline, room)
        deadline.interrupted = True
        return answer

    monkeypatch.setattr(held, "solve_fixed", ends_just_in_time)
    with pytest.raises(KeyboardInterrupt):
        result.dual("need")
