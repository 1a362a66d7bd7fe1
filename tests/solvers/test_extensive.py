import _thread
import re
import threading

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
from scipy.optimize import linprog

import rph
from rph._backends import direct
from rph._backends.base import Claim
from rph._backends.direct import solve_program
from rph._program.extensive_form import assemble
from rph._program.flat import FlatProgram


@pytest.mark.parametrize("oracle", ["auto", "clarabel", "interior"])
@pytest.mark.parametrize("case", models.REFERENCE + models.TRICKY, ids=lambda case: case.name)
def test_known_answers(case, oracle):
    problem = case.problem()
    result = rph.ExtensiveSolver(oracle=oracle, tol=1e-6).run(problem)
    assert result.status == case.status
    assert re.search(case.message, result.message)
    sign = problem._compiled.layout.sign
    if case.value is None:
        assert result.objective == (-sign if case.status == "unbounded" else sign) * np.inf
        assert result.gap == np.inf
        return
    close = pytest.approx(case.value, rel=1e-6, abs=0 if case.value else 1e-7)
    assert result.objective == close
    assert result.bound == close
    assert sign * result.bound <= sign * result.objective
    assert problem.tree.probabilities @ result.scenario_costs == close
    assert result.gap <= 1e-6


@pytest.mark.parametrize("oracle", ["clarabel", "highs"])
def test_policy_of_three_scenarios(oracle):
    result = rph.ExtensiveSolver(oracle=oracle).run(models.three_scenarios())
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, models.THREE_SCENARIOS_X, atol=1e-4)


def test_farmer_decisions_and_costs():
    result = rph.ExtensiveSolver().run(models.farmer())
    np.testing.assert_allclose(result.decision()["acres"], models.FARMER_ACRES)
    np.testing.assert_allclose(result.scenario_costs, [167_000, 109_350, 48_820])


@pytest.mark.parametrize("name", ["lands", "env-15", "sgpf5y-3", "cargo-16"])
@pytest.mark.parametrize("oracle", ["highs", "clarabel"])
def test_published_optima(name, oracle):
    result = rph.ExtensiveSolver(oracle=oracle).run(instances.load(name))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(instances.optimum(name), rel=1e-6)


@pytest.mark.parametrize("oracle", ["highs", "clarabel"])
@pytest.mark.parametrize("seed", range(12))
def test_units_do_not_change_the_answer(seed, oracle):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0.5, 2, (6, 8)) * (rng.random((6, 8)) < 0.5) + np.eye(6, 8)
    need, cost = rng.uniform(1, 5, 6), rng.uniform(1, 3, 8)
    rows, columns, money = (10.0 ** rng.choice([-6, 0, 6], size) for size in (6, 8, None))
    x = cp.Variable(8, nonneg=True)
    model = cp.Problem(
        cp.Minimize((money * cost * columns) @ x),
        [(rows[:, None] * matrix * columns) @ x >= rows * need],
    )
    problem = rph.Problem(models.fan(1), lambda _: rph.Subproblem(model, [{"x": x}, {}]))
    result = rph.ExtensiveSolver(oracle=oracle).run(problem)
    assert result.status == "optimal"
    assert result.objective / money == pytest.approx(linprog(cost, -matrix, -need).fun, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_cones_far_from_unit_scale(scale):
    cases = [
        (lambda x, y, d: (cp.Minimize(y), y >= cp.square(x - d * scale)), 2 / 3 * scale**2),
        (lambda x, y, d: (cp.Minimize(x / scale - d * cp.log(x)),), 2 - 2 * np.log(2 * scale)),
        (
            lambda x, y, d: (
                cp.Minimize(x / scale - d * cp.power(x, 0.5, approx=False) / scale**0.5),
            ),
            -1,
        ),
    ]
    for model, value in cases:
        result = rph.ExtensiveSolver().run(models.two_stage([1, 2, 3], model))
        assert (result.status, result.objective) == ("optimal", pytest.approx(value, 1e-4, 0))


@pytest.mark.parametrize("seed", range(10))
def test_huge_bounds_that_do_not_bind_change_nothing(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(4, 8)), rng.normal(size=8)

    def solved(cap):
        x = cp.Variable(8, bounds=[-cap, cap])
        model = cp.Problem(cp.Minimize(cp.sum_squares(x) + target @ x), [matrix @ x >= 1])
        problem = rph.Problem(models.fan(1), lambda _: rph.Subproblem(model, [{"x": x}, {}]))
        return rph.ExtensiveSolver().run(problem), model

    result, reference = solved(10.0 ** rng.integers(9, 16))[0], solved(np.inf)[1]
    assert result.status == "optimal"
    assert result.objective == pytest.approx(reference.solve("CLARABEL"), rel=1e-5)


def test_a_ray_of_tiny_cost_is_found():
    problem = models.two_stage(
        [1, 2], lambda x, y, d: (cp.Minimize(1e6 * cp.square(x - d) - 1e-6 * y),), nonneg=True
    )
    assert rph.ExtensiveSolver().run(problem).status == "unbounded"


@pytest.mark.parametrize("tiny", [0, 1e-12])
def test_an_unlikely_scenario_gets_its_best_recourse(tiny):
    result = rph.ExtensiveSolver().run(models.newsvendor(p=[tiny, 0.5, 0.5 - tiny]))
    np.testing.assert_allclose(result.x[0], [90, 40])
    assert result.scenario_costs[0] == pytest.approx(20)


def test_a_bundle_keeps_its_rows_once():
    problem = models.hydro_from_parameters(4, 3)
    tree, widths = problem.tree, problem._compiled.layout.widths
    form = assemble(problem._compiled.families, widths, tree.probabilities, tree._nodes)
    assert form.program.matrix.shape == (15 * (3 + 1), 15 * (3 + 3 + 1))


def test_one_scenario_as_a_flat_program():
    (family,) = models.farmer()._compiled.families
    answer = solve_program(FlatProgram.of(family.structure, family.numbers(1)))
    assert (answer.status, answer.objective) == ("optimal", pytest.approx(-118_600))


def whole_newsvendor(cost):
    return models.two_stage(
        [1.5, 3.5], lambda x, y, d: (cp.Minimize(cost(x) + 3 * y), x + y >= d, y >= 0), integer=True
    )


def test_integers_stay_whole():
    result = rph.ExtensiveSolver().run(whole_newsvendor(lambda x: x))
    assert (result.status, result.objective, result.bound) == ("optimal", 4, pytest.approx(4))
    assert result.x.tolist() == [[4, 0], [4, 0]]


def test_what_the_oracles_cannot_take():
    with pytest.raises(rph.ModelError, match="integer variables together with exponential"):
        rph.ExtensiveSolver().run(whole_newsvendor(cp.exp))
    with pytest.raises(rph.ModelError, match="Clarabel cannot keep variables integer"):
        rph.ExtensiveSolver(oracle="clarabel").run(whole_newsvendor(lambda x: x))
    conic = models.two_stage([1], lambda x, y, d: (cp.Minimize(cp.exp(x) - x),))
    with pytest.raises(rph.ModelError, match="HiGHS cannot solve conic"):
        rph.ExtensiveSolver(oracle="highs").run(conic)


def test_a_solver_that_lies_is_not_believed(monkeypatch):
    def claiming(point):
        def call(program, *_):
            x, duals = np.full(len(program.cost), point), np.zeros(len(program.row_lower))
            return Claim("point", "Optimal", x, duals)

        return call

    monkeypatch.setattr(direct, "call_highs", claiming(0.0))
    result = rph.ExtensiveSolver().run(models.newsvendor())
    assert (result.status, result.objective, result.bound) == ("stalled", 0, np.inf)
    monkeypatch.setattr(direct, "call_highs", claiming(1e6))
    with pytest.raises(rph.SolveError, match="feasibility check"):
        rph.ExtensiveSolver().run(models.newsvendor())


def market_split():
    """Easy to satisfy, and far too hard to prove optimal (Cornuejols and Dawande)."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    x = cp.Variable(50, boolean=True)
    model = cp.Problem(cp.Minimize(cp.norm1(weights @ x - weights.sum(axis=1) // 2)))
    problem = rph.Problem(models.fan(1), lambda _: rph.Subproblem(model, [{"x": x}, {}]))
    assert problem._compiled.families
    return problem


def test_time_limit_returns_the_best_so_far():
    result = rph.ExtensiveSolver(max_time=1.5).run(market_split())
    assert result.status == "time_limit"
    assert 0 <= result.bound < result.objective < np.inf
    assert set(result.x.ravel()) == {0, 1}


def test_time_limit_covers_building():
    result = rph.ExtensiveSolver(max_time=0).run(models.newsvendor())
    assert (result.status, result.objective, result.bound) == ("time_limit", -np.inf, np.inf)


def test_ctrl_c():
    problem, timer = market_split(), threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    result = rph.ExtensiveSolver(max_time=60).run(problem)
    timer.join()
    assert result.status == "interrupted"
    for thread in threading.enumerate():
        if thread.name == "rph-direct":
            thread.join(10)
            assert not thread.is_alive()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thread": 2}, "no option 'thread'; did you mean 'threads'"),
        ({"tolerance": 0.1}, "did you mean 'tol'"),
        ({"threads": 0}, "threads is 0"),
        ({"threads": 1.5}, "whole number"),
        ({"tol": float("nan")}, "tol is nan"),
        ({"max_time": -1}, "max_time is -1"),
        ({"oracle": "higs"}, "did you mean 'highs'"),
        ({"progress": "yes"}, "True, False or None"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rph.ModelError, match=message):
        rph.ExtensiveSolver(**options)


def test_run_wants_a_problem():
    with pytest.raises(rph.ModelError, match=r"expected an rph\.Problem, not str"):
        rph.ExtensiveSolver().run("farmer.cor")


def test_it_prints_nothing(capfd):
    rph.ExtensiveSolver().run(models.newsvendor())
    assert capfd.readouterr() == ("", "")
