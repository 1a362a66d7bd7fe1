"""A solver's claim that a program is infeasible or unbounded counts only with a proof."""

import math

import cvxpy as cp
import models
import numpy as np
import pytest
import slow

import rph
from rph._backends import direct
from rph._backends.base import Claim

SOLVERS = {
    "extensive": lambda: rph.ExtensiveSolver(oracle="clarabel"),
    "hedging": lambda: rph.PHSolver(threads=1, max_passes=60),
}


def problem_of(cost, *constraints):
    """One scenario, after a first stage that plays no part."""
    x = cp.Variable(bounds=[0, 1])
    model = cp.Problem(cp.Minimize(cost + x), list(constraints))
    return rph.Problem(models.fan(1), lambda _: rph.Subproblem(model, [{"x": x}, {}]))


Y, STOCK = cp.Variable(2), cp.Variable(40, nonneg=True)
# Clarabel takes each of these for infeasible or unbounded, since its solution is large.
LARGE = {
    "growth": (2**40 - 1, STOCK[-1], STOCK[0] >= 1, STOCK[1:] >= 2 * STOCK[:-1] + 1),
    "capped growth": (1 - 2**40, -STOCK[-1], STOCK[0] <= 1, STOCK[1:] <= 2 * STOCK[:-1] + 1),
    "exponential": (math.exp(30), Y[1], Y[0] >= 30, Y[1] >= cp.exp(Y[0])),
    "square": (1e16, Y[1], Y[0] >= 1e8, Y[1] >= cp.square(Y[0])),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", LARGE)
def test_a_large_solution_is_not_taken_for_none(name, solver):
    optimum, *model = LARGE[name]
    try:
        result = SOLVERS[solver]().run(problem_of(*model))
    except rph.SolveError as error:
        assert "try another oracle" in str(error)
        return
    assert result.status not in ("infeasible", "unbounded")
    if result.status == "optimal":
        assert result.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("name", ["growth", "capped growth"])
def test_benders_finds_a_large_solution(name):
    optimum, *model = LARGE[name]
    result = rph.BendersSolver().run(problem_of(*model))
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-4)


def random_without_solution(kind, status, seed):
    """Free variables and dense rows, so that a certificate rests on cancellation."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 30))
    rows, curved = rng.normal(size=(size // 2, size)), rng.normal(size=(2, size))
    cost, ray, caps = rng.normal(size=size), rng.normal(size=size), rng.uniform(1, 2, len(rows))
    rows *= -np.sign(rows @ ray)[:, None]
    curved -= np.outer(curved @ ray, ray) / (ray @ ray)
    y = cp.Variable(size)
    objective, constraints, q = -np.sign(cost @ ray) * cost @ y, [rows @ y <= caps], curved @ y
    if kind == "quadratic":
        objective += cp.sum_squares(q)
    elif kind != "linear":
        cone = {
            "soc": cp.norm(q),
            "exp": cp.sum(cp.exp(q)),
            "pow": cp.power(cp.abs(q[0]), 1.5, approx=False),
            "psd": cp.lambda_max(cp.bmat([[q[0], q[1]], [q[1], -q[0]]])),
        }
        constraints.append(cone[kind] <= 3)
    if status == "infeasible":
        mixed = rng.random(len(rows)) @ (rows @ y - caps)
        constraints.append(mixed >= 0.01 if len(constraints) == 1 else mixed + q[0] >= 5)
    return problem_of(objective, *constraints)


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@pytest.mark.parametrize("kind", ["linear", "quadratic", "soc", "exp", "pow", "psd"])
@pytest.mark.parametrize("seed", slow.sweep(range(4), quick=1))
def test_true_claims_are_proved(kind, status, seed):
    problem = random_without_solution(kind, status, seed)
    found = {name: solver().run(problem).status for name, solver in SOLVERS.items()}
    assert found == dict.fromkeys(SOLVERS, status)
    assert kind != "linear" or rph.BendersSolver().run(problem).status == status


@pytest.mark.parametrize("kind_of_claim", ["infeasible", "ray"])
@pytest.mark.parametrize("cost", [0, 1])
def test_a_faulty_certificate_is_not_believed(monkeypatch, kind_of_claim, cost):
    def lie(program, *_):
        if kind_of_claim == "ray":
            return Claim("ray", "AlmostDualInfeasible", x=-np.ones(len(program.cost)))
        duals = np.ones(len(program.row_lower))
        return Claim("infeasible", "AlmostPrimalInfeasible", duals=duals)

    monkeypatch.setattr(direct, "call_clarabel", lie)
    problem = models.two_stage([1, 2], lambda x, y, d: (cp.Minimize(cost * (x + y)), x + y >= d))
    with pytest.raises(rph.SolveError, match=r"Almost.*did not prove"):
        rph.ExtensiveSolver(oracle="clarabel").run(problem)


def test_a_panic_in_clarabel_becomes_an_error_that_says_so(monkeypatch):
    class PanicException(BaseException):
        pass

    class Panicking:
        def __init__(self, *_):
            self.set_termination_callback = id

        def solve(self):
            raise PanicException("Eigval error")

    monkeypatch.setattr("clarabel.DefaultSolver", Panicking)
    with pytest.raises(rph.SolveError, match="Clarabel failed: Eigval error"):
        rph.ExtensiveSolver().run(models.three_scenarios())
