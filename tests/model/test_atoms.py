"""Atoms, transforms and parameters that are easy to compile wrongly, against CVXPY's own answer."""

import cvxpy as cp
import models
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import rph

CHANCE, DEMAND = [0.3, 0.4, 0.3], np.array([40.0, 60.0, 90.0])
USE, PRICE = np.array([[1.0, 0.0], [1.0, 2.0]]), np.array([2.0, 3.0])
SQUARES = np.array([[[1.0, 2], [2, 9]], [[3, 0], [0, 1]], [[2, 1], [1, 2]]])
CASES = {}


def case(values=DEMAND, **attributes):
    """The model takes a parameter, and returns its objective, constraints and shared variable."""
    return lambda model: CASES.setdefault(model.__name__, (model, values, attributes))


# A zero in a constant meets an infinite bound in these, where CVXPY infers false bounds.


@case(nonneg=True)
def shortage(d):
    x = cp.Variable(2, nonneg=True)
    return cp.Minimize(PRICE @ x + 5 * cp.sum(cp.pos(d - 0.9 * (USE @ x)))), [], x


@case()
def tracking(d):
    x = cp.Variable(2)
    return cp.Minimize(cp.sum_squares(x) / 100 + cp.sum(cp.abs((USE @ x) / 2 - d))), [], x


@case(nonneg=True)
def utility(d):
    x = cp.Variable(2, nonneg=True)
    return cp.Minimize(PRICE @ x - d * cp.sum(cp.log(1 + 2 * (USE @ x)))), [], x


@case()
def sparse_constant(d):
    x = cp.Variable((2, 2), bounds=[-1, 99])
    return cp.Minimize(cp.sum(cp.maximum(x, sp.csr_array(np.eye(2))))), [x >= d], x


@case(nonneg=True)
def callback(d):
    order, sold = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    wanted = cp.CallbackParam(lambda: 2 * d.value, nonneg=True)
    return cp.Maximize(d * sold - 20 * order), [sold <= order, sold <= wanted], order


@case()
def only_in_a_callback(d):
    x = cp.Variable()
    return cp.Minimize(cp.abs(x - cp.CallbackParam(lambda: np.sqrt(d.value)))), [], x


@case(DEMAND / 120)
def cone_exponent(a):
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    return cp.Maximize(z - x - 2 * y + a), [cp.PowCone3D(x, y, z, a), z >= 1, z <= 5], x


@case(np.c_[DEMAND, DEMAND / 2], nonneg=True)
def zeroth_power(d):
    x = cp.Variable(2)
    return cp.Minimize(cp.vdot(d, cp.power(x + 1, 0)) + cp.sum(x)), [x >= d], x


@case(nonneg=True)
def huber_threshold(d):
    x = cp.Variable()
    return cp.Minimize(cp.huber(x - 200, d) + 100 * x), [x >= 0], x


@case()
def squared_parameter(d):
    x = cp.Variable()
    return cp.Minimize(x**2 - 2 * d * x + d**2), [], x


@case()
def bound(d):
    x, y = cp.Variable(), cp.Variable(bounds=[d / 2, d])
    return cp.Minimize(cp.abs(x - y) + x / 10), [], x


@case(SQUARES, symmetric=True)
def symmetric_bound(limit):
    x = cp.Variable((2, 2), bounds=[-1, limit])
    return cp.Maximize(cp.sum(x)), [], x[0]


@case(SQUARES, PSD=True)
def hessian(matrix):
    x = cp.Variable(2)
    return cp.Minimize(cp.quad_form(x, matrix) - PRICE @ x), [], x


@case(nonneg=True)
def perspective(d):
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    return cp.Minimize(cp.perspective(cp.square(x), s) + d * s - 30 * x), [s <= 2], x


@case()
def with_indicator(d):
    x = cp.Variable()
    return cp.Minimize(x + indicator([x >= d])), [], x


@case()
def partial_optimum(d):
    x, y = cp.Variable(), cp.Variable()
    inner = cp.Problem(cp.Minimize(cp.abs(y - d) + cp.abs(x - y)))
    return cp.Minimize(partial_optimize(inner, opt_vars=[y]) + x / 10), [x >= 0], x


@case()
def support_function(d):
    x, y = cp.Variable(2), cp.Variable(2)
    return cp.Minimize(cp.suppfunc(y, [cp.norm(y) <= 2])(x - d) + cp.sum_squares(x) + d), [], x


def subproblem(model, parameter):
    objective, constraints, x = model(parameter)
    return rph.Subproblem(cp.Problem(objective, constraints), [{"x": x}, {}])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("solve", [rph.solve, rph.AsyncSolver(threads=2).run])
@pytest.mark.parametrize("name", CASES)
def test_against_cvxpy(name, solve):
    model, values, attributes = CASES[name]
    own = [cp.Parameter(values.shape[1:], value=value, **attributes) for value in values]
    objectives, constraints, shared = zip(*map(model, own), strict=True)
    mean = sum(p * objective for p, objective in zip(CHANCE, objectives, strict=True))
    ties = [x == shared[0] for x in shared[1:]]
    optimum = cp.Problem(mean, sum(constraints, ties)).solve("CLARABEL")

    tree = models.fan(3, CHANCE)
    for problem in (
        rph.Problem(tree, lambda scenario: subproblem(model, own[scenario.index])),
        rph.Problem.from_parameters(tree, subproblem(model, own[0]), {own[0]: values}),
    ):
        assert solve(problem).objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_an_approximate_power_cone_admits_negative_values(shape):
    z, side = cp.Variable(shape), np.ones(shape)
    rule = cp.PowCone3DApprox(2 * side, 5 * side, z, 0.3)
    model = rph.Subproblem(cp.Problem(cp.Minimize(cp.sum(z)), [rule]), [{"z": z}, {}])
    result = rph.solve(rph.Problem(models.fan(2), lambda _: model))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-(2**0.3) * 5**0.7 * z.size, rel=1e-4)


def test_a_perspective_of_several_squares():
    # With s at its bound 2, each entry minimises x² / 2 - c x.
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.sum(cp.square(x)), s) - PRICE @ x
    model = rph.Subproblem(cp.Problem(cp.Minimize(cost), [s <= 2]), [{"x": x}, {}])
    result = rph.solve(rph.Problem(models.fan(2), lambda _: model))
    assert result.objective == pytest.approx(-PRICE @ PRICE / 2, rel=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        lambda values: [sp.csr_array(value) for value in values],
        lambda values: [sp.csc_matrix(values[0]), *values[1:]],
        sp.coo_array,
    ],
)
@pytest.mark.parametrize("attributes", [{}, {"diag": True}, {"sparsity": ([0, 1], [0, 1])}])
def test_sparse_values(form, attributes):
    yields, x = cp.Parameter((2, 2), **attributes), cp.Variable(2)
    model = rph.Subproblem(cp.Problem(cp.Minimize(cp.sum(x)), [yields @ x >= 6]), [{"x": x}, {}])
    values = form(np.array([np.diag([1.0, 3]), np.diag([2.0, 2])]))
    problem = rph.Problem.from_parameters(models.fan(2), model, {yields: values})
    assert rph.solve(problem).objective == pytest.approx(6 + 3)


@pytest.mark.parametrize(
    ("attributes", "value", "demand"),
    [
        ({"nonneg": True, "symmetric": True}, [[1, 2], [3, 1]], "symmetric"),
        ({"nonneg": True, "symmetric": True}, [[1, -2], [-2, 1]], "nonnegative"),
        ({"nonneg": True, "integer": True}, [[1, 0.5], [0, 1]], "integer"),
        ({"nonneg": True, "PSD": True}, [[1, 2], [2, 1]], "positive semidefinite"),
        ({"nonneg": True, "diag": True}, [[1, 2], [0, 1]], "diagonal"),
        ({"integer": True, "bounds": [0, 2]}, [[1, 3], [0, 1]], "in bounds"),
    ],
)
def test_a_value_that_breaks_one_of_two_attributes_is_refused(attributes, value, demand):
    price, x = cp.Parameter((2, 2), name="price", **attributes), cp.Variable(nonneg=True)
    model = rph.Subproblem(cp.Problem(cp.Minimize(cp.sum(price) * x)), [{"x": x}, {}])
    values = np.array([np.eye(2), value])

    def build(scenario):
        price.value = values[scenario.index]
        return model

    message = f"scenario 1: .* price contradicts its declaration .it must be {demand}"
    with pytest.raises(rph.ModelError, match=message):
        rph.Problem.from_parameters(models.fan(2), model, {price: values})
    with pytest.raises(rph.ModelError, match=message):
        rph.solve(rph.Problem(models.fan(2), build))


def test_an_atom_that_cannot_be_compiled_is_named():
    class Homemade(cp.abs):
        """CVXPY finds its reductions by class, and has none for this one."""

    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum(cp.exp(x) + Homemade(x - 1))), [x >= -3])
    problem = rph.Problem(models.fan(2), lambda _: rph.Subproblem(model, [{"x": x}, {}]))
    with pytest.raises(rph.ModelError, match=r"scenario 0: CVXPY cannot compile Homemade"):
        rph.solve(problem)


def test_the_atom_that_breaks_convexity_is_named():
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum(cp.exp(x) + cp.sqrt(cp.abs(x)))))
    problem = rph.Problem(models.fan(2), lambda _: rph.Subproblem(model, [{"x": x}, {}]))
    with pytest.raises(rph.ModelError, match=r"the objective is not convex .* at Power"):
        rph.ExtensiveSolver(oracle="clarabel").run(problem)
