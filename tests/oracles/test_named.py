import math
import pickle

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
from optional import require

import rph
from rph import _core
from rph._backends import installed
from rph._backends.base import Task
from rph._oracles.base import Request
from rph._oracles.choice import make_oracle
from rph._oracles.single import Call
from rph._program.flat import FlatProgram
from rph._program.model_class import ModelClass
from rph._types import never


def semidefinite():
    """t + mean(d²) / t, which is least at 2 √7."""

    def model(t, _, d):
        matrix = cp.Variable((2, 2), PSD=True)
        return cp.Minimize(t + matrix[1, 1]), matrix[0, 0] == t, matrix[0, 1] == d

    return models.two_stage([1, 2, 4], model)


def logarithmic():
    """mean(d) log x - x, which is greatest at x = 2."""
    return models.two_stage([1, 3], lambda x, y, d: (cp.Maximize(d * cp.log(y) - x), y <= x))


@pytest.fixture
def oracle(request):
    return request.getfixturevalue("ipopt") if request.param == "ipopt" else request.param


def assert_proved(result, value):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(value, rel=1e-4)
    low, high = sorted([result.bound, result.objective])
    assert low - 1e-7 * abs(value) <= value <= high + 1e-7 * abs(value)


@pytest.mark.parametrize("oracle", ["osqp", "ipopt", "scs", "highs"], indirect=True)
def test_the_named_solver_takes_the_step_itself(oracle):
    request = pickle.loads(pickle.dumps(Request(oracle, 1, 1e-4)))
    local = make_oracle(
        models.three_scenarios()._compiled.source, np.array([1]), request, ModelClass("convex")
    )
    weight, center = np.array([2.0, 6.0, 0.0]), np.array([0.0, 10.0, 0.0])
    call = Call(1, "step", 1.0, 1e-9, np.zeros(3), weight, center, np.zeros(0))
    reply = local.oracle.reply(call, _core.Stop())
    assert reply.y == pytest.approx([1, 3, 2], abs=1e-5)
    assert reply.gap == math.inf and not local.thread_safe


@pytest.mark.parametrize(
    ("solver", "oracle", "problem", "value"),
    [
        (rph.AsyncSolver, "OSQP", models.farmer, models.FARMER),
        (rph.ParallelSolver, "ipopt", models.three_scenarios, models.THREE_SCENARIOS),
        (rph.RandomizedSolver, "Scs", logarithmic, 2 * math.log(2) - 2),
        (rph.PHSolver, "auto", semidefinite, 2 * math.sqrt(7)),
        (rph.ExtensiveSolver, "osqp", models.farmer, models.FARMER),
        (rph.ExtensiveSolver, "ipopt", models.farmer, models.FARMER),
        (rph.ExtensiveSolver, "ipopt", logarithmic, 2 * math.log(2) - 2),
        (rph.ExtensiveSolver, "scs", semidefinite, 2 * math.sqrt(7)),
        (rph.ExtensiveSolver, "scipy", models.farmer, models.FARMER),
    ],
    indirect=["oracle"],
)
def test_known_answers(solver, oracle, problem, value):
    assert_proved(solver(oracle=oracle).run(problem()), value)


@pytest.mark.parametrize("oracle", ["osqp", "ipopt"], indirect=True)
def test_smps(oracle):
    result = rph.PHSolver(oracle=oracle, threads=1).run(instances.load("lands"))
    assert_proved(result, instances.optimum("lands"))


def test_a_loose_solver_proves_nothing_false():
    problem = models.two_newsvendors([1e6, 1e-6], [1e-6, 1e6], linked=True)
    result = rph.ExtensiveSolver(oracle="osqp").run(problem)
    assert result.bound >= 300 - 1e-4 and result.objective <= 300 + 1e-4


def test_infeasibility_is_confirmed():
    for solver in (rph.PHSolver, rph.ExtensiveSolver):
        result = solver(oracle="osqp", threads=1).run(models.covering([1, 2, 11]))
        assert result.status == "infeasible" and "scenario 2" in result.message


@pytest.mark.parametrize("oracle", ["osqp", "ipopt", "scs"], indirect=True)
def test_options_reach_the_solver(oracle):
    solver = rph.ExtensiveSolver(oracle=oracle, oracle_options={"no_such": 1})
    with pytest.raises(rph.ModelError, match=r"refuses .*no_such"):
        solver.run(models.newsvendor())


def test_mistakes(monkeypatch):
    with pytest.raises(rph.ModelError, match="did you mean 'osqp'"):
        rph.PHSolver(oracle="osqpp")
    with pytest.raises(rph.ModelError, match="name it"):
        rph.PHSolver(oracle_options={"tol": 1e-3})
    with pytest.raises(rph.ModelError, match="OSQP takes only linear constraints"):
        rph.PHSolver(oracle="osqp", threads=1).run(logarithmic())
    monkeypatch.setattr("cvxpy.reductions.solvers.defines.INSTALLED_SOLVERS", ["SCS"])
    with pytest.raises(rph.ModelError, match="pip install gurobipy"):
        rph.PHSolver(oracle="Gurobi")
    monkeypatch.setattr(installed, "has_ipopt", lambda: False)
    with pytest.raises(rph.ModelError, match=r"pip install cyipopt"):
        rph.PHSolver(oracle="ipopt")
    with pytest.raises(rph.ModelError, match=r"not convex.*pip install cyipopt"):
        rph.PHSolver().run(models.two_stage([1], lambda x, y, d: (cp.Minimize(x * y),)))


def test_osqp_without_warm_starts_iterates_as_long_as_it_needs():
    require("osqp")
    from rph._backends.osqp import Osqp

    family = models.newsvendor()._compiled.families[0]
    program = FlatProgram.of(family.structure, family.numbers(0))
    slow = {"warm_starting": False, "rho": 100.0, "adaptive_rho": False, "max_iter": 1_000_000}
    engine, zeros = Osqp(program, slow), np.zeros(len(program.cost))
    first, second = (engine.attempt(Task(1.0, zeros, zeros, 1e-8, never)) for _ in range(2))
    assert first.outcome == "solved"
    np.testing.assert_allclose(first.x, [40, 40], rtol=1e-5)
    assert first.work == second.work
    short = Osqp(program, slow | {"max_iter": 2000}).attempt(Task(1.0, zeros, zeros, 1e-8, never))
    assert short.outcome == "failed"
