"""Cones at large sizes, and problems whose want of a solution is hard to see."""

import cvxpy as cp
import models
import numpy as np
import pytest
from checks import assert_proved

import rph

SOLVERS = [rph.PHSolver, rph.RandomizedSolver, rph.AsyncSolver]


def minimise(data, model, **attributes):
    def whole(x, y, datum):
        cost, *constraints = model(x, y, datum)
        return cp.Minimize(cost), *constraints

    return models.two_stage(data, whole, **attributes)


def kelly(w):
    """Even odds of winning the stake or losing half of it: stake half of the wealth."""
    return minimise([1, -0.5], lambda x, y, d: (-cp.log(y), y == w + d * x))


CONES = {
    "log": (kelly, lambda w: -np.log(w) - np.log(1.5 * 0.75) / 2),
    "square root": (
        lambda w: minimise([1, -0.5], lambda x, y, d: (-cp.sqrt(y), y == w + d * x)),
        lambda w: -np.sqrt(1.125 * w),
    ),
    "square in a constraint": (
        lambda w: minimise([1, 3], lambda x, y, d: (y, y >= cp.square(x - d * w))),
        lambda w: w**2,
    ),
    "cube": (
        lambda w: minimise([1, 3], lambda x, y, d: (cp.power(y, 3), y >= cp.abs(x - d * w))),
        lambda w: w**3,
    ),
    "order quantity": (
        lambda w: minimise([1, 3], lambda x, y, d: (d * w**2 * cp.inv_pos(x) + x / 2 + y, y >= 0)),
        lambda w: 2 * w,
    ),
}


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3, 1e6])
@pytest.mark.parametrize("name", CONES)
def test_cones_whose_rows_differ_in_size(name, size):
    make, optimum = CONES[name]
    problem = make(size)
    for solver in SOLVERS:
        assert_proved(solver(seed=0).run(problem), optimum(size))


def test_a_weakly_curved_problem():
    problem = minimise(
        [1, -3], lambda x, y, d: (d * x + y + 1e-6 * (d > 0) * cp.square(x), y >= 1), nonneg=True
    )
    for solver in SOLVERS:
        assert_proved(solver(seed=0).run(problem), 1 - 5e5)


def dry_or_flooded():
    """The first release must leave water for two dry stages, and room for two wet ones."""
    tree = rph.ScenarioTree.from_branching([2, 2])

    def build(scenario):
        release = cp.Variable(3, nonneg=True)
        level = 10 + cp.cumsum(np.r_[0, 8 * np.array(scenario.path)] - release)
        constraints = [level >= 0, level <= 12, release[1:] >= 3, release[1:] <= 4]
        model = cp.Problem(cp.Maximize(cp.sum(release)), constraints)
        return rph.Subproblem(model, [{"release": release[t]} for t in range(3)])

    return rph.Problem(tree, build)


UNSOLVABLE = {
    "a large constant": (
        lambda: minimise([1, -1.01], lambda x, y, d: (d * x + y + 1e6, y >= 1), nonneg=True),
        "unbounded",
    ),
    "a flat valley": (
        lambda: minimise(
            [1, -2],
            lambda x, y, d: (cp.square(x[0] - x[1] - d) + d * x[0] + cp.sum_squares(y - 1),),
            shape=2,
        ),
        "unbounded",
    ),
    "three half-planes": (
        lambda: minimise(
            np.array([[1, 0.3], [-0.7, 1.1], [-0.2, -0.9]]),
            lambda x, y, d: (cp.sum_squares(y - x), d @ x >= 1),
            shape=2,
        ),
        "infeasible",
    ),
    "dry or flooded": (dry_or_flooded, "infeasible"),
}


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_no_solution(name):
    make, status = UNSOLVABLE[name]
    problem = make()
    direct = rph.ExtensiveSolver().run(problem)
    assert direct.status == status
    is_linear = not problem._compiled.families[0].part("hessian").any()
    for solver in SOLVERS + [rph.BendersSolver] * is_linear:
        result = solver(seed=0, max_passes=300).run(problem)
        assert (result.status, result.objective) == (status, direct.objective)
