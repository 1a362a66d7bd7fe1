import pickle
import traceback

import cloudpickle
import cvxpy as cp
import farmer
import models
import numpy as np
import pytest

import rph
from rph._program.fingerprint import fingerprint

solve = rph.ExtensiveSolver().run


def test_each_scenario_is_built_once_and_only_when_needed():
    calls = []
    problem = rph.Problem(models.fan(3), lambda s: calls.append(s.index) or farmer.build(s))
    risky = problem.with_risk(rph.CVaR())
    assert calls == []
    assert problem._compiled.source.families(np.array([2]))[0].scenarios.tolist() == [2]
    solve(risky), solve(problem)
    assert calls == [0, 2, 1]


def test_an_exception_in_build_comes_through_and_loses_nothing():
    calls = []

    def build(scenario):
        calls.append(scenario.index)
        if calls == [0, 1, 2]:
            raise KeyError("rain")
        return farmer.build(scenario)

    problem = rph.Problem(models.fan(3), build)
    with pytest.raises(KeyError, match="rain") as caught:
        solve(problem)
    assert caught.value.__notes__ == ["raised while building scenario 2"]
    assert traceback.extract_tb(caught.tb)[-1].name == "build"
    assert solve(problem).objective == pytest.approx(models.FARMER)
    assert calls == [0, 1, 2, 2]


def listing(stages, objective=cp.Minimize, constraints=()):
    return rph.Subproblem(cp.Problem(objective(0), list(constraints)), stages)


def costing(cost, *constraints):
    return lambda x: listing(
        [{"x": x}, {}], lambda _: cp.Minimize(cost(x)), [c(x) for c in constraints]
    )


MISTAKES = {
    r"stage 0 lists \['z'\] but in scenario 0 it lists \['x'\]": lambda x: listing([{"z": x}, {}]),
    r"'x' in stage 0 has shape \(2,\)": lambda x: listing([{"x": cp.Variable(2)}, {}]),
    "it maximises but scenario 0 minimises": lambda x: listing([{"x": x}, {}], cp.Maximize),
    "the subproblem lists 1 stages but the tree has 2": lambda x: listing([{"x": x}]),
    "'x' in stage 0 is not a variable or a slice": lambda x: listing([{"x": 2 * x}, {}]),
    "'x' in stage 0 is complex": lambda x: listing([{"x": cp.Variable(complex=True)}, {}]),
    "stage 0 must be a dict": lambda x: listing([[x], []]),
    "stages must be a list": lambda x: listing({"x": x}),
    "the model must be a cvxpy.Problem": lambda x: rph.Subproblem(cp.Minimize(x), [{}, {}]),
    "build returned NoneType": lambda x: None,
    "the parameter price has no value": costing(lambda x: cp.Parameter(name="price") * x),
    "a cost of 'x' in stage 0 is NaN": costing(lambda x: np.nan * x),
    "a cost of 'x' in stage 0 is infinite": costing(lambda x: np.inf * x),
    "a constraint's constant term is NaN": costing(cp.square, lambda x: x >= np.nan),
    "a constraint's constant term is infinite": costing(cp.sum, lambda x: x >= np.inf),
    ".* is NaN": costing(lambda x: np.nan * cp.square(x)),
    "the objective is not convex.*ipopt": costing(cp.sqrt),
    "constraint 1 is not convex": costing(cp.sum, lambda x: x >= 1, lambda x: 1 / x >= 1),
    "constraint 0 is not convex": costing(cp.sum, lambda x: x * cp.Variable() >= 1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_the_scenario(message):
    def build(scenario):
        x = cp.Variable()
        return MISTAKES[message](x) if scenario.index == 1 else listing([{"x": x}, {}])

    with pytest.raises(rph.ModelError, match=f"^scenario 1: {message}"):
        rph.ExtensiveSolver(oracle="clarabel").run(rph.Problem(models.fan(3), build))


def test_names_may_come_in_any_order():
    def build(scenario):
        x = cp.Variable(2)
        names = [("a", x[0]), ("b", x[1])][:: 1 - 2 * scenario.index]
        return listing([dict(names), {}], constraints=[x == [1, 2]])

    assert solve(rph.Problem(models.fan(2), build)).x.tolist() == [[1, 2], [1, 2]]


def test_a_nonconvex_model_still_offers_its_layout_and_subproblems():
    x, p = cp.Variable(), cp.Parameter()
    model = rph.Subproblem(cp.Problem(cp.Minimize(p * x * x * x)), [{"x": x}, {}])
    source = rph.Problem.from_parameters(models.fan(2), model, {p: [1, 5]})._compiled.source
    assert source.classify(np.arange(2), lambda: False).kind == "nonconvex"
    with pytest.raises(rph.ModelError, match="not convex"):
        source.families(np.arange(2))
    assert source.layout.stages == ((("x", ()),), ())
    x.value = 2
    assert source.subproblem(1).model.objective.value == 40


def priced(parameter, cost=lambda p, x: cp.sum(p) * x):
    x = cp.Variable(bounds=[1, 2])
    return rph.Subproblem(cp.Problem(cp.Minimize(cost(parameter, x))), [{"x": x}, {}])


@pytest.mark.parametrize(
    ("attributes", "values", "message"),
    [
        ({}, [1, 2, 3], "3 values; give one for each of 2"),
        ({"shape": 3}, np.ones((3, 2)), r"shape \(3, 2\), not \(2, 3\)"),
        ({}, 5, r"shape \(\), not \(2,\)"),
        ({}, ["a", "b"], "must be numbers"),
        ({}, [1, np.nan], "scenario 1: the parameter p is NaN"),
        ({}, [1, np.inf], "scenario 1: a cost of 'x' in stage 0 is infinite"),
        ({"nonneg": True}, [1, -1], "scenario 1: .* contradicts its declaration"),
        ({"shape": (2, 2), "PSD": True}, [np.eye(2), -np.eye(2)], "scenario 1: .* contradicts"),
    ],
)
def test_bad_parameter_values(attributes, values, message):
    p = cp.Parameter(name="p", **attributes)
    with pytest.raises(rph.ModelError, match=message):
        solve(rph.Problem.from_parameters(models.fan(2), priced(p), {p: values}))


def test_missing_and_foreign_parameters():
    p, other = cp.Parameter(name="p"), cp.Parameter(name="other")
    with pytest.raises(rph.ModelError, match="parameter p has no value"):
        rph.Problem.from_parameters(models.fan(2), priced(p), {})
    with pytest.raises(rph.ModelError, match="does not use the parameter other"):
        rph.Problem.from_parameters(models.fan(2), priced(p), {p: [1, 2], other: [1, 2]})


@pytest.mark.parametrize(("power", "value"), [(1, 20), (2, 50)])
def test_parameters_are_left_as_they_were(power, value):
    p, fixed = cp.Parameter(value=7), cp.Parameter(value=10)
    model = priced(p, lambda p, x: p * x + 9 * p + 0 * fixed if power == 1 else p * p * fixed * x)
    problem = rph.Problem.from_parameters(models.fan(2), model, {p: [1, 3]})
    fixed.value = -1
    assert solve(problem).objective == pytest.approx(value)
    assert (p.value, fixed.value) == (7, -1)


def test_matrix_parameters_and_parameters_in_bounds():
    x = cp.Variable(2)
    curvature, floor = cp.Parameter((2, 2), PSD=True), cp.Parameter((2, 3))
    y = cp.Variable((2, 3), bounds=[floor, 100])
    model = cp.Problem(cp.Minimize(cp.quad_form(x, curvature) - 2 * x[0] + cp.sum(y)))
    curvatures, floors = (
        np.array([[[2, 1], [1, 3]], [[4, 0], [0, 1]]]),
        np.arange(12).reshape(2, 2, 3),
    )
    values = {curvature: curvatures, floor: floors}
    problem = rph.Problem.from_parameters(
        models.fan(2), rph.Subproblem(model, [{"x": x}, {"y": y}]), values
    )
    for variant in (
        problem,
        rph.Problem(problem.tree, lambda s: problem._compiled.front_end.subproblem(s.index)),
    ):
        result = solve(variant)
        best = np.linalg.inv(curvatures.mean(axis=0))[0]
        np.testing.assert_allclose(result.decision()["x"], best, atol=1e-6)
        np.testing.assert_allclose(result.decision(1, 1)["y"], floors[1], atol=1e-6)


def test_many_scenarios_store_only_what_varies():
    demand, sold = cp.Parameter(), cp.Variable()
    model = rph.Subproblem(cp.Problem(cp.Maximize(sold), [sold <= demand]), [{}, {"sold": sold}])
    values = np.arange(100_000.0)
    problem = rph.Problem.from_parameters(models.fan(len(values)), model, {demand: values})
    (family,) = problem._compiled.families
    assert family.values.shape == (len(values), 1)
    assert solve(problem).objective == pytest.approx(values.mean())


@pytest.mark.parametrize("make", [models.hydro, models.hydro_from_parameters])
@pytest.mark.parametrize("risk", [None, rph.CVaR(0.8, 0.5)])
def test_a_portion_travels_without_cvxpy_models(make, risk):
    problem = make(3, 2).with_risk(risk) if risk else make(3, 2)
    some = np.array([1, 3])
    sent = cloudpickle.dumps(problem._compiled.source.portion(some))
    assert b"cvxpy.expressions" not in sent
    (family,) = pickle.loads(sent).families(some)
    np.testing.assert_array_equal(family.numbers(1), problem._compiled.families[0].numbers(3))


def test_the_fingerprint_follows_the_numbers_and_not_their_grouping():
    problem = models.farmer()
    apart = [models.farmer()._compiled.source.families(np.array([s]))[0] for s in range(3)]
    assert (
        fingerprint(problem.tree, problem._compiled.layout, apart) == problem._compiled.fingerprint
    )
    variants = [
        models.newsvendor(),
        models.newsvendor(price=2),
        models.newsvendor(offset=1),
        models.newsvendor(demand=(40, 90, 60)),
        models.newsvendor(p=(0.3, 0.3, 0.4)),
        models.newsvendor().with_risk(rph.CVaR(0.5)),
        models.newsvendor().with_risk(rph.CVaR(0.6)),
    ]
    assert len({variant._compiled.fingerprint for variant in variants}) == len(variants)
