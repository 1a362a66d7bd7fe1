"""Compiled models against CVXPY's own solution of a hand-built extensive form."""

import cvxpy as cp
import models
import numpy as np
import pytest

import rph

DATA, CHANCE = np.array([1.0, 2.0, 4.0]), np.array([0.5, 0.3, 0.2])
WEIGHTS = np.array([[1.0, -2.0, 3.0], [-4.0, 5.0, -6.0]])
SPD = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, -1.0], [0.0, -1.0, 4.0]])
CUBE = np.arange(1.0, 13).reshape(2, 3, 2)

# The shared variable's attributes, and a scenario's cost and constraints given its datum.
MODELS = {
    "matrix": (
        {"shape": (2, 3), "bounds": [-abs(WEIGHTS), 7]},
        lambda x, d: [d * cp.sum(cp.multiply(WEIGHTS, x)) + d, x[0, 1] <= d],
    ),
    "cube": ({"shape": CUBE.shape}, lambda x, d: [cp.sum(x), x >= d * CUBE]),
    "nonpos": ({"shape": 2, "nonpos": True}, lambda x, d: [-cp.sum(x), x[0] <= -d]),
    "cumsum": ({"shape": 3, "nonneg": True}, lambda x, d: [x @ [3, 2, 1], cp.cumsum(x) >= d]),
    "piecewise": (
        {"shape": 3},
        lambda x, d: [cp.norm1(x - d * SPD[0]) + cp.max(x) / 10 + x[1] / 20],
    ),
    "quad_form": ({"shape": 3}, lambda x, d: [cp.quad_form(x, SPD) - d * cp.sum(x) + 3]),
    "varying hessian": ({"shape": 3}, lambda x, d: [d * cp.sum_squares(x - SPD[1]) + x[0]]),
    "quad_over_lin": ({"shape": 3}, lambda x, d: [cp.quad_over_lin(x, d) - x @ SPD[1]]),
    "huber": ({"shape": 3}, lambda x, d: [cp.sum(cp.huber(x - 3 * SPD[1], d)) + x @ SPD[0] / 2]),
    "soc": ({"shape": (2, 3)}, lambda x, d: [cp.sum(x), cp.norm(x - WEIGHTS, axis=1) <= d]),
    "exp": ({"shape": 3}, lambda x, d: [cp.sum(cp.exp(x)) - d * cp.sum(cp.log(x + SPD[0]))]),
    "pow": ({"nonneg": True}, lambda x, d: [x - d * cp.power(x, 0.3, approx=False)]),
    "geo_mean": (
        {"shape": 3},
        lambda x, d: [-cp.geo_mean(x, [1, 2, 3], approx=False), cp.sum(x) <= d],
    ),
    "symmetric": (
        {"shape": (3, 3), "symmetric": True},
        lambda x, d: [cp.sum_squares(x - d * np.triu(SPD))],
    ),
    "psd": (
        {"shape": (3, 3), "PSD": True},
        lambda x, d: [cp.sum_squares(x - SPD + d * np.eye(3))],
    ),
    "log_det": (
        {"shape": (3, 3), "PSD": True},
        lambda x, d: [d * cp.trace(SPD @ x) - cp.log_det(x)],
    ),
    "diag": ({"shape": (3, 3), "diag": True}, lambda x, d: [cp.sum_squares(x - d * SPD)]),
    "not dpp": ({"shape": 3}, lambda x, d: [d * d * cp.sum_squares(x - d)]),
    "boolean": ({"shape": 3, "boolean": True}, lambda x, d: [-x @ [3, 2, 1], cp.sum(x) <= d + 1.5]),
    "partly integer": (
        {"shape": (2, 2), "integer": ([0], [1])},
        lambda x, d: [cp.sum(x), x >= d + 0.5],
    ),
}


def subproblem(name, datum):
    attributes, model = MODELS[name]
    x = cp.Variable(**attributes)
    cost, *constraints = model(x, datum)
    return rph.Subproblem(cp.Problem(cp.Minimize(cost), constraints), [{"x": x}, {}])


@pytest.mark.filterwarnings("ignore:.*backend")
@pytest.mark.parametrize("name", MODELS)
def test_against_cvxpy(name):
    attributes, model = MODELS[name]
    x = cp.Variable(**attributes)
    parts = [model(x, datum) for datum in DATA]
    cost = sum(chance * part[0] for chance, part in zip(CHANCE, parts, strict=True))
    whole = cp.Problem(cp.Minimize(cost), [item for part in parts for item in part[1:]])
    whole.solve("HIGHS" if whole.is_mixed_integer() else "CLARABEL")

    tree, datum = models.fan(3, CHANCE), cp.Parameter(pos=True)
    for problem in (
        rph.Problem(tree, lambda scenario: subproblem(name, DATA[scenario.index])),
        rph.Problem.from_parameters(tree, subproblem(name, datum), {datum: DATA}),
    ):
        result = rph.ExtensiveSolver(tol=1e-6).run(problem)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(whole.value, rel=1e-6)
        if name != "cumsum":
            expected = x.value.toarray() if name == "diag" else x.value
            np.testing.assert_allclose(result.decision()["x"], expected, atol=2e-3)
            np.testing.assert_allclose(result.x[2], np.ravel(expected), atol=2e-3)


@pytest.mark.parametrize("cost", [cp.sum, cp.sum_squares])
def test_slices_and_repeats(cost):
    x, unused = cp.Variable((2, 3)), cp.Variable(2, bounds=[4, 4])
    values = abs(WEIGHTS)

    def slices(x):
        return {
            "t": x.T,
            "row": x[1],
            "back": x[0, ::-1],
            "some": x[[0, 1], [2, 0]],
            "one": x[1, 1],
        }

    model = cp.Problem(cp.Minimize(cost(x)), [x >= values])
    stages = [slices(x), {"unused": unused, "mask": x[values > 4], "none": x[:0]}]
    problem = rph.Problem(models.fan(2), lambda _: rph.Subproblem(model, stages))
    result = rph.ExtensiveSolver().run(problem)
    wanted = slices(values) | {"unused": [4, 4], "mask": [5, 6], "none": np.zeros((0, 3))}
    for name, value in (result.decision(0) | result.decision(1)).items():
        np.testing.assert_allclose(value, wanted[name], atol=1e-6)
        assert value.shape == np.shape(wanted[name])
    listed = problem._compiled.families[0].structure.listed
    assert len(set(listed)) == len(listed)


def test_linear_and_quadratic_models_keep_their_form():
    (family,) = models.hydro(3, 2)._compiled.families
    assert (family.structure.rows, family.structure.columns) == (3 + 6, 6 + 6 + 3)
    assert len(family.positions) == 2 * 2 * 2
    (family,) = models.three_scenarios()._compiled.families
    assert family.structure.cones == ()
    assert family.part("hessian").tolist() == [[2, 2, 2]] * 3


def test_dropped_zeros_share_a_family():
    rates = np.array([[1.0, 0.0], [0.0, 2.0], [4.0, 4.0]])
    problem = models.two_stage(
        rates, lambda x, y, rate: (cp.Minimize(cp.sum(x)), rate @ x >= 8), shape=2, nonneg=True
    )
    assert len(problem._compiled.families) == 1
    assert rph.ExtensiveSolver().run(problem).objective == pytest.approx(12)


def test_scenarios_may_differ_in_structure():
    def model(x, y, kind):
        return [(cp.Minimize(cp.square(x - 2)),), (cp.Minimize(y), y >= cp.abs(x))][kind]

    problem = models.two_stage([0, 1, 0, 1], model)
    assert [family.scenarios.tolist() for family in problem._compiled.families] == [[0, 2], [1, 3]]
    assert rph.ExtensiveSolver().run(problem).objective == pytest.approx(0.875)


def test_a_model_without_variables():
    problem = rph.Problem(
        models.fan(2), lambda s: rph.Subproblem(cp.Problem(cp.Maximize(s.index)), [{}, {}])
    )
    result = rph.ExtensiveSolver().run(problem)
    assert (result.status, result.objective, result.x.shape) == ("optimal", 0.5, (2, 0))
