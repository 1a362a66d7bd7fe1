"""Names, duals, analyses and files of Pyomo problems, made in either way."""

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import assert_proved
from optional import require
from pyomo_models import cases
from pyomo_models.cases import TREE, stages_of, valley, valley_creator, valley_optimum
from readers import highs, highs_optimum

import rph

NAMES = [str(s) for s in range(len(TREE))]
exact = rph.ExtensiveSolver(tol=1e-7).run


@pytest.fixture(params=["Subproblem", "from_mpisppy"])
def make(request):
    if request.param == "Subproblem":
        return cases.valley_problem
    return lambda **options: rph.Problem.from_mpisppy(valley_creator, NAMES, **options)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("solver", [rph.ExtensiveSolver, rph.BendersSolver, rph.AsyncSolver])
def test_a_dual_is_the_slope_in_its_right_hand_side(make, sense, solver, tmp_path, monkeypatch):
    result, step = solver(tol=1e-6).run(make(sense=sense)), 1e-2
    optimum = valley_optimum(tmp_path, sense=sense)
    for row, stage in ("water[1,lower]", 1), ("period[0].demand", 0), ("period[2].demand", 2):
        is_moved = TREE._nodes[:, stage] == TREE._nodes[0, stage]

        def moved(inflows, row=row, stage=stage, **options):
            m = valley(inflows, **options)
            if (inflows[: stage + 1] == TREE[0].data[: stage + 1]).all():
                lower, body, upper = (rule := m.find_component(row)).to_bounded_expression()
                rule.set_value((lower, body - step, upper))
            return m

        monkeypatch.setattr(cases, "valley", moved)
        slope = (valley_optimum(tmp_path, sense=sense) - optimum) / step
        duals = [result.dual(row, scenario) for scenario in np.flatnonzero(is_moved)]
        price = slope / TREE.probabilities[is_moved].sum()
        assert abs(price) > 1 and duals == pytest.approx([price] * len(duals), rel=1e-3)


def test_a_components_name_gives_its_scalars(tmp_path):
    exact(rph.Problem.from_mpisppy(valley_creator, NAMES)).save(tmp_path / "result")
    result = rph.Result.load(tmp_path / "result")
    assert result.path("level", 3).shape == result.dual("water", 3).shape == (3, 2)
    assert result.path("level", 3)[1, 1] == result.decision(1, 3)["level[1,lower]"]
    assert result.path("period.gas", 3)[2] == result.decision(2, 3)["period[2].gas"]
    assert (
        result.path("period[1].release", 3).tolist() == result.path("period.release", 3)[1].tolist()
    )
    assert result.dual("water", 3)[2, 0] == result.dual("water[2,upper lake]", 3)
    with pytest.raises(rph.ModelError, match="no constraint is named 'never'"):
        result.dual("never")


def test_duals_may_have_further_names():
    def build(scenario):
        m = valley(scenario.data)
        return rph.Subproblem(m, stages_of(m), {"power": m.period[:].demand})

    result = exact(rph.Problem(TREE, build))
    assert result.dual("power", 1).tolist() == result.dual("period.demand", 1).tolist()


def test_a_further_name_follows_its_row_in_each_scenario():
    def build(scenario):
        m = pyo.ConcreteModel()
        m.x, m.rules = pyo.Var(), pyo.ConstraintList()
        if scenario.index:
            m.rules.add(m.x <= 99)
        m.cost = pyo.Objective(expr=3 * m.x)
        return rph.Subproblem(m, [[], [m.x]], {"need": m.rules.add(m.x >= scenario.index)})

    result = exact(rph.Problem(rph.ScenarioTree.from_branching([2]), build))
    assert [result.dual("need", scenario) for scenario in range(2)] == [3, 3]


def shop(demand, items):
    """An order for each item, a stock in the list of none, and a limit in some scenarios only."""
    m, cost = pyo.ConcreteModel(), {"b": 1, 10: 2, "a": 3, 9: 4}
    m.x, m.short = pyo.Var(items, bounds=(0, 99)), pyo.Var(items, bounds=(0, 99))
    if demand > 5:
        m.limit = pyo.Constraint(expr=m.short["a"] <= 50)
    m.need = pyo.Constraint(items, rule=lambda m, k: m.x[k] + m.short[k] >= demand * cost[k])
    m.cost = pyo.Objective(expr=sum(cost[k] * (m.x[k] + 3 * m.short[k]) for k in items))
    m._mpisppy_node_list = [cases.node("ROOT", list(m.x.values()))]
    return m


@pytest.mark.parametrize("by_creator", [False, True])
def test_two_problems_whose_sets_and_rows_are_in_other_orders(by_creator, tmp_path):
    def problem(demands, items):
        if by_creator:
            return rph.Problem.from_mpisppy(lambda name: shop(int(name), items), map(str, demands))
        return rph.Problem(
            rph.ScenarioTree.from_branching([2]),
            lambda s: rph.Subproblem(m := shop(demands[s.index], items), [{"x": m.x}, {}]),
        )

    first, other = problem([1, 6], ["b", 10, "a", 9]), problem([7, 2], [9, "a", "b", 10])
    (solved := exact(first)).save(tmp_path / "result")
    result, cost = rph.Result.load(tmp_path / "result"), 30 * (6 + 3 / 2)
    assert rph.evaluate(other, result).objective == pytest.approx(cost, rel=1e-4)
    assert rph.simulate(first, result, other).objective == pytest.approx(cost, rel=1e-4)
    assert solved.dual("need", 1).tolist() == pytest.approx([2, 4, 6, 8])
    if by_creator:
        assert solved.path("x").tolist() == pytest.approx([6, 12, 18, 24])
        tried = rph.evaluate(
            other, {"x": dict(zip(["b", 10, "a", 9], solved.path("x"), strict=True))}
        )
        assert tried.objective == pytest.approx(cost, rel=1e-4)


def test_tables_and_plots(make):
    require("pandas"), require("matplotlib").use("agg")
    result = exact(make())
    duals = result.to_frame("duals")
    assert duals[duals.constraint == "water[1,lower]"].stage.tolist() == [1, 1]
    figure = rph.plot(result, "fan", variable="level")
    assert "level" in figure.axes[0].get_title(loc="left") + figure.axes[0].get_title()
    assert len(rph.plot(result).axes) > 1


def test_the_analyses(make, tmp_path):
    problem, optimum = make(), valley_optimum(tmp_path)
    result = exact(problem)
    alone = [cases.solved_by_scip(valley(scenario.data), tmp_path) for scenario in TREE]
    worth = optimum - TREE.probabilities @ alone
    assert rph.evpi(problem, result, tol=1e-7).value == pytest.approx(worth, abs=1e-4)
    assert rph.vss(problem, result).alternative >= optimum - 1e-6
    assert_proved(rph.evaluate(problem, result), optimum)
    assert rph.simulate(problem, result, make()).objective == pytest.approx(optimum)


def test_a_simulation_on_other_inflows():
    result = exact(problem := cases.valley_problem())
    paths = rph.ScenarioTree.from_paths(TREE.values + np.array([0, 0.3, -0.0]))
    followed = rph.simulate(problem, result, cases.valley_problem(paths))
    best = exact(cases.valley_problem(paths)).objective
    assert followed.feasible.all() and best - 1e-6 <= followed.objective < result.objective


def test_a_conflict_has_pyomos_names():
    def creator(name):
        m = valley_creator(name)
        m.full = pyo.Constraint(expr=m.level[0, "lower"] + m.period[0].release["lower"] >= 7)
        return m

    found = rph.conflict(rph.Problem.from_mpisppy(creator, NAMES))
    assert {own.name for own in found} == {
        "row full",
        "row water[0,lower]",
        "period[0].spill[lower]",
    }
    assert "level[0,lower] + period[0].release[lower] >= 7" in str(found).replace(
        "period[0].release[lower] + level[0,lower]", "level[0,lower] + period[0].release[lower]"
    )


@pytest.mark.parametrize("kind", [{}, {"quadratic": True}, {"integer": True}])
def test_files(make, kind, tmp_path):
    optimum = valley_optimum(tmp_path, **kind)
    rph.write_smps(make(**kind), tmp_path / "out")
    rph.write_mps(make(**kind), tmp_path / "out.mps")
    assert_proved(rph.solve(rph.read_smps(tmp_path / "out")), optimum)
    assert highs_optimum(tmp_path / "out.mps") == pytest.approx(optimum)
    assert "water[1,upper_lake]@s3" in highs(tmp_path / "out.mps").getLp().row_names_


def test_a_checkpoint_resumes(make, tmp_path):
    options = {"checkpoint": tmp_path / "run", "groups": None}
    assert rph.PHSolver(max_passes=2, **options).run(make()).status == "pass_limit"
    assert_proved(rph.PHSolver(**options).run(make()), valley_optimum(tmp_path))
