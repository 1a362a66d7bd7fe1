"""New values for a compiled model, and a start from yesterday's result."""

import logging

import cvxpy as cp
import models
import numpy as np
import pytest
import reservoirs
import slow
from checks import assert_proved
from random_linear import RandomLinear
from reservoirs import inflows

import rph
from rph._frontends.cvxpy import parametric

pytestmark = pytest.mark.filterwarnings("ignore::rph.ModelWarning")
TREE = rph.ScenarioTree.from_branching([4, 3, 3])


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_model = [], parametric.general_form
    monkeypatch.setattr(parametric, "general_form", lambda *a: calls.append(1) or compile_model(*a))
    return calls


def test_new_values_are_not_compiled_again(compilations):
    inflow, demand = cp.Parameter((4, 2)), cp.Parameter(4, value=reservoirs.DEMAND)
    model, risk = reservoirs.subproblem(inflow, demand=demand), rph.CVaR(0.72, 0.5)
    today = rph.Problem.from_parameters(TREE, model, {inflow: inflows(TREE)}).with_risk(risk)
    before = rph.solve(today)
    demand.value, wetter = np.zeros(4), inflows(TREE, seed=1)
    tomorrow = today.with_values({inflow: wetter})
    assert_proved(rph.solve(tomorrow), reservoirs.reference(TREE, wetter, risk)[0])
    demands = reservoirs.DEMAND + TREE._nodes % 5
    later = rph.solve(tomorrow.with_values({demand: demands}))
    optimum, duals = reservoirs.reference(TREE, wetter, risk, demands=demands)
    assert_proved(later, optimum)
    assert later.dual("power", 5) == pytest.approx(duals["power"][5], abs=2e-3)
    assert len(compilations) == 1
    assert rph.evpi(today, before).stochastic == before.objective


def test_it_is_the_same_problem_as_one_made_afresh():
    inflow = cp.Parameter((4, 2))
    model, data = reservoirs.subproblem(inflow), inflows(TREE, seed=1)
    today = rph.Problem.from_parameters(TREE, model, {inflow: inflows(TREE)})
    rph.solve(today)
    fresh = rph.Problem.from_parameters(TREE, model, {inflow: data})
    assert today.with_values({inflow: data})._compiled.fingerprint == fresh._compiled.fingerprint


@pytest.mark.parametrize(
    ("model", "old", "new", "optimum"),
    [
        (lambda x, p: (x * p, [cp.abs(x) <= 1]), [1, 2], [-3, 1], -2),
        (lambda x, p: (x, [x >= cp.square(p)]), [1, 2], [3, 5], 17),
        (lambda x, p: (x, [x >= cp.square(p)]), [2, 2], [3, 3], 9),
        (lambda x, p: (x / p, [x >= 6]), [2, 2], [3, 1], 4),
        (lambda x, p: (p * cp.abs(x - 1), [x >= 3]), [2, 2], [4, 4], 8),
        (lambda x, p: (cp.power(x, p), [x >= 2]), [2, 2], [3, 3], 8),
        (lambda x, p: (x, [x >= cp.Variable(bounds=[p, 9])]), [2, 2], [3, 5], 4),
        (lambda x, p: (x, [x >= p * cp.Variable(bounds=[1, 2])]), [0, 0], [3, 5], 4),
    ],
)
def test_values_that_the_compilation_did_not_foresee(model, old, new, optimum):
    x, p = cp.Variable(), cp.Parameter()
    cost, rules = model(x, p)
    own = rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), [{}, {"x": x}])
    problem = rph.Problem.from_parameters(models.fan(2), own, {p: old})
    assert_proved(rph.solve(problem.with_values({p: new}), start=rph.solve(problem)), optimum)


def test_a_callback_follows_the_new_values():
    x, p = cp.Variable(), cp.Parameter()
    twice = cp.CallbackParam(lambda: 2 * p.value)
    own = rph.Subproblem(cp.Problem(cp.Minimize(x), [x >= twice]), [{}, {"x": x}])
    problem = rph.Problem.from_parameters(models.fan(2), own, {p: [1, 2]})
    assert_proved(rph.solve(problem), 3)
    assert_proved(rph.solve(problem.with_values({p: [4, 6]})), 10)


def test_refusals():
    inflow = cp.Parameter((4, 2))
    today = rph.Problem.from_parameters(
        TREE, reservoirs.subproblem(inflow), {inflow: inflows(TREE)}
    )
    for problem, values, message in (
        (reservoirs.problem(way="build"), {}, "from_parameters"),
        (today, {inflow: inflows(TREE)[1:]}, "have shape"),
        (today, {inflow: [[1, 2], [3]]}, r"entry \[1\] has shape \(1,\)"),
        (today, {inflow: np.nan * inflows(TREE)}, "is NaN"),
        (today, {cp.Parameter(name="other"): [1]}, "does not use the parameter other"),
        (today, inflows(TREE), "must be a dict"),
    ):
        with pytest.raises(rph.ModelError, match=message):
            problem.with_values(values)


@pytest.mark.parametrize("solver", [rph.BendersSolver, rph.PHSolver])
@pytest.mark.parametrize("risk", [None, rph.CVaR(0.72, 0.5)])
@pytest.mark.parametrize("branching", [[30, 1, 1], [4, 3, 3]])
@pytest.mark.parametrize("factor", slow.sweep([1.01, 0.3, 40], quick=1))
def test_a_start_from_other_data_proves_the_new_optimum(solver, risk, branching, factor, tmp_path):
    tree = rph.ScenarioTree.from_branching(branching)
    today, tomorrow = (reservoirs.problem(tree, k * inflows(tree)) for k in (1, factor))
    today, tomorrow = (
        problem.with_risk(risk) if risk else problem for problem in (today, tomorrow)
    )
    solver(threads=1, seed=0).run(today).save(tmp_path / "today.rph")
    warm = solver(threads=1, seed=0, start=rph.Result.load(tmp_path / "today.rph")).run(tomorrow)
    assert_proved(warm, reservoirs.reference(tree, factor * inflows(tree), risk)[0])


def test_a_start_where_other_nodes_are_equal():
    draws = np.random.default_rng(0).uniform(5, 35, (3, 3, 2))
    tree = rph.ScenarioTree.from_outcomes([[[17.0, 11.0]], *draws])
    datas = tree.values, inflows(tree)
    for before, now in datas, datas[::-1]:
        start = rph.BendersSolver().run(reservoirs.problem(tree, before))
        warm = rph.BendersSolver(start=start).run(reservoirs.problem(tree, now))
        assert_proved(warm, reservoirs.reference(tree, now)[0])


def test_cuts_move_with_the_right_hand_sides(caplog):
    caplog.set_level(logging.INFO, "rph")
    tree = rph.ScenarioTree.from_branching([6, 5, 4])
    result = rph.BendersSolver(threads=1, seed=0).run(reservoirs.problem(tree))
    for factor in 1.01, 1.02, 1.01:
        problem = reservoirs.problem(tree, factor * inflows(tree))
        caplog.clear()
        result = rph.BendersSolver(threads=1, seed=0, start=result).run(problem)
        assert "moved to this problem's right-hand sides" in caplog.text
        assert_proved(result, reservoirs.reference(tree, factor * inflows(tree))[0])
        assert result.solves < rph.BendersSolver(threads=1, seed=0).run(problem).solves / 2


@pytest.mark.parametrize("kind", ["uneven", "independent", "markov"])
@pytest.mark.parametrize("seed", slow.sweep([54, *range(10)], quick=2))
def test_no_earlier_cut_misleads_on_random_problems(kind, seed):
    case, result = RandomLinear(kind, seed), None
    sides = ["row_lower", "row_upper", "lower", "upper"]
    for changed, size in ([], 0), (sides, 0.02), (sides, -0.6), (["cost"], 0.3), (["matrix"], 0.1):
        for name in changed:
            old = getattr(case, name)
            # Equal numbers stay equal, so that the same nodes are merged.
            setattr(case, name, old + size * np.sin(np.nan_to_num(old, posinf=0, neginf=0)))
        status, optimum = case.reference()
        result = rph.BendersSolver(tol=1e-6, threads=1, seed=0, start=result).run(case.problem())
        assert result.status == status
        if status == "optimal":
            assert result.objective == pytest.approx(optimum, rel=2e-6, abs=1e-7)


def test_new_values_keep_a_subclass():
    class Own(rph.Problem):
        pass

    x, target, tree = cp.Variable(), cp.Parameter(), rph.ScenarioTree.from_branching([2])
    model = rph.Subproblem(cp.Problem(cp.Minimize(cp.abs(x - target))), [{"x": x}, {}])
    problem = Own.from_parameters(tree, model, {target: [1, 2]})
    assert type(problem.with_values({target: [3, 4]})) is Own
