import cvxpy as cp
import models
import numpy as np
import pytest

import rph
from rph._analysis.conflict import search

pytestmark = pytest.mark.filterwarnings("ignore::rph.ModelWarning")
Tree = rph.ScenarioTree


@pytest.fixture(params=["highs", "filter"], autouse=True)
def route(request, monkeypatch):
    if request.param == "filter":
        monkeypatch.setattr(search, "find_iis", lambda *_: None)


def made(way, tree, model, data):
    """`model` takes a scenario's data."""
    if way == "build":
        return rph.Problem(tree, lambda scenario: model(np.array(data[scenario.index], float)))
    parameter = cp.Parameter(np.shape(data[0]))
    return rph.Problem.from_parameters(tree, model(parameter), {parameter: data})


def facts(conflict):
    assert conflict.is_irreducible
    return {(m.scenario, m.stage, m.name, m.element) for m in conflict}


def supply(load):
    gas, wind = cp.Variable((2, 3), bounds=[0, 30]), cp.Variable((2, 3), nonneg=True)
    balance = gas + wind == load
    rules = [cp.sum(gas) >= 1, wind <= 10, balance]
    stages = [{}, *({"gas": gas[t], "wind": wind[t]} for t in range(2))]
    return rph.Subproblem(cp.Problem(cp.Minimize(cp.sum(gas)), rules), stages, {"load": balance})


@pytest.mark.parametrize("way", ["build", "parameters"])
def test_one_scenario(way):
    loads = np.full((12, 2, 3), 20.0) + np.arange(12)[:, None, None] // 3
    loads[7, 1, 0] = 45
    found = rph.conflict(made(way, Tree.from_branching([4, 3]), supply, loads))
    assert facts(found) == {
        (7, 2, "constraint 1", (1, 0)),
        (7, 2, "constraint 2 (load)", (1, 0)),
        (7, 2, "gas[0]", ()),
    }
    assert (
        "scenario 7, stage 2, constraint 1 `wind <= 10.0`, element [1, 0]: wind[0]@2 <= 10"
        in str(found)
    )
    assert "gas[0]@2 + wind[0]@2 == 45" in str(found) and "bound: gas[0]@2 <= 30" in str(found)


def stock(demand):
    order, left = cp.Variable(nonneg=True), cp.Variable(bounds=[0, 25], name="left")
    model = cp.Problem(cp.Minimize(order), [order <= 500, left == order - demand])
    return rph.Subproblem(model, [{"order": order}, {}])


@pytest.mark.parametrize("way", ["build", "parameters"])
@pytest.mark.parametrize("risk", [None, rph.CVaR()])
def test_scenarios_that_are_feasible_alone(way, risk):
    demands = np.linspace(50, 60, 90)
    demands[[13, 81]] = 40, 70
    problem = made(way, models.fan(90), stock, demands)
    found = rph.conflict(problem.with_risk(risk) if risk else problem)
    assert len(found.scenarios) == 2 and np.ptp(demands[list(found.scenarios)]) > 25
    assert sorted(m.rule for m in found if m.kind == "bound") == ["left <= 25", "left >= 0"]
    assert [m.name for m in found if m.kind == "constraint"] == ["constraint 1"] * 2
    assert "same decisions" in str(found)


@pytest.mark.parametrize("way", ["build", "parameters"])
def test_bounds_of_a_shared_variable_belong_to_their_scenarios(way):
    def model(limits):
        x = cp.Variable(bounds=[limits[0], limits[1]])
        return rph.Subproblem(cp.Problem(cp.Minimize(x)), [{"x": x}, {}])

    found = rph.conflict(made(way, models.fan(3), model, [[0, 9], [5, 8], [1, 4]]))
    assert [(m.scenario, m.kind, m.rule) for m in found] == [
        (1, "bound", "x >= 5"),
        (2, "bound", "x <= 4"),
    ]


def alone(rules_of, **attributes):
    def build(_):
        x = cp.Variable(3, **attributes)
        model = cp.Problem(cp.Minimize(cp.sum(x)), [x[2] >= -7, *rules_of(x)])
        return rph.Subproblem(model, [{"x": x}])

    return rph.conflict(rph.Problem(Tree.from_branching([]), build))


@pytest.mark.parametrize(
    ("rules_of", "attributes", "names"),
    [
        (lambda x: [cp.abs(x[0] - 5) <= 1, x <= 3], {}, ["constraint 1", "constraint 2"]),
        (lambda x: [cp.norm(x) <= 1, x[1] <= 9, x[0] >= 2], {}, ["constraint 1", "constraint 3"]),
        (lambda x: [cp.SOC(x[0], x[1:]), x[0] <= -1], {}, ["constraint 1", "constraint 2"]),
        (lambda x: [cp.log(x[0]) >= 1], {"bounds": [-5, 2]}, ["constraint 1", "x[0]"]),
        (lambda x: [2 * x[0] == 1, x[1] <= 4], {"integer": True}, ["constraint 1", "x[0]"]),
        (lambda x: [x[0] + x[1] >= 3], {"boolean": True}, ["constraint 1", "x[0]", "x[1]"]),
        (lambda x: [0 * x[0] >= 1], {}, ["constraint 1"]),
        (lambda x: [1e-9 * x[0] >= 2e-3, x[0] <= 1e6], {}, ["constraint 1", "constraint 2"]),
    ],
)
def test_atoms_cones_and_integers(rules_of, attributes, names):
    found = alone(rules_of, **attributes)
    assert found.is_irreducible and [member.name for member in found] == names


@pytest.mark.parametrize("seed", range(8))
def test_the_set_is_infeasible_and_irreducible_in_cvxpy(seed):
    rng, tree = np.random.default_rng(seed), Tree.from_branching([3, 2])
    matrix = rng.integers(-3, 4, (6, 6)) * (rng.random((6, 6)) < 0.6)
    sides = rng.normal([-2, -2, -2, 2, 2, 2], 3, (6, 6))

    def model(side):
        x = cp.Variable(6, bounds=[-2, 2])
        stages = [{"x": x[2 * t : 2 * t + 2]} for t in range(3)]
        rules = [matrix[:3] @ x <= side[:3], matrix[3:] @ x >= side[3:]]
        return rph.Subproblem(cp.Problem(cp.Minimize(cp.sum(x)), rules), stages)

    def status(members):
        nodes = cp.Variable((10, 2))
        rules = []
        for m in members:
            x = cp.vec(nodes[tree._nodes[m.scenario]], order="C")
            if m.kind == "bound":
                own = x[2 * m.stage + int(m.name[2])]
                rules.append(own >= -2 if ">=" in m.rule else own <= 2)
            else:
                row = 3 * int(m.name[-1]) + m.element[0]
                rules.append(
                    (1 if row < 3 else -1) * (matrix[row] @ x - sides[m.scenario, row]) <= 0
                )
        whole = cp.Problem(cp.Minimize(0), rules)
        whole.solve(cp.CLARABEL)
        return whole.status

    members = list(rph.conflict(made("parameters", tree, model, sides)))
    assert status(members) == "infeasible"
    assert {status([m for m in members if m is not out]) for out in members} == {"optimal"}


def test_two_among_thousands():
    demands = np.random.default_rng(0).uniform(52, 58, 12_000)
    demands[[977, 11_050]] = 40, 70
    found = rph.conflict(made("parameters", models.fan(len(demands)), stock, demands))
    assert found.scenarios == (977, 11_050) and len(facts(found)) == 4
    demands[11_050] = 600
    assert rph.conflict(made("parameters", models.fan(len(demands)), stock, demands)).scenarios == (
        11_050,
    )


def test_a_domain_is_named_and_a_variable_of_two_names_keeps_its_own():
    def build(_):
        x = cp.Variable(2, name="var0")
        model = cp.Problem(cp.Maximize(cp.log(x[0] - 20)), [x[0] <= x[1], x[1] <= 10])
        return rph.Subproblem(model, [{"buy": x[0], "sell": x[1]}])

    text = str(rph.conflict(rph.Problem(Tree.from_branching([]), build)))
    assert (
        "`var0[0] <= var0[1]`: buy - sell <= 0" in text
        or "`var0[0] <= var0[1]`: sell - buy >= 0" in text
    )
    assert "`log(var0[0] + -20.0)` in the objective" in text


def test_a_long_conflict_prints_shortly():
    def build(_):
        x = cp.Variable(40, bounds=[0, 1])
        return rph.Subproblem(cp.Problem(cp.Minimize(0), [cp.sum(x) >= 41]), [{"x": x}])

    found = rph.conflict(rph.Problem(Tree.from_branching([]), build))
    assert len(found) == 41 and len(str(found).splitlines()) == 7
    assert "and 37 more" in str(found)


@pytest.mark.parametrize("solver", [rph.ExtensiveSolver, rph.BendersSolver, rph.AsyncSolver])
@pytest.mark.parametrize("demands", [[40, 70], [40, 600]])
def test_an_infeasible_result_points_to_it(solver, demands):
    result = solver().run(made("build", models.fan(2), stock, demands))
    assert result.status == "infeasible" and "rph.conflict(problem)" in result.message


def test_refusals():
    with pytest.raises(rph.ModelError, match="is feasible"):
        rph.conflict(models.newsvendor())
    with pytest.raises(rph.ModelError, match="is feasible"):
        rph.conflict(models.one_stage())
    with pytest.raises(rph.ModelError, match=r"expected an rph\.Problem"):
        rph.conflict(rph.solve(models.conflict()))
    with pytest.raises(rph.SolveError, match="within max_time"):
        rph.conflict(models.conflict(), max_time=0)
