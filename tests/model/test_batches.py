"""Scenarios that are compiled together, against the same ones compiled one by one."""

import gc
import weakref
from itertools import chain
from unittest import mock

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from trades import FIXED, TRADES, builder

import rph
from rph._frontends.cvxpy import backlog, sources
from rph._program.fingerprint import digests

pytestmark = pytest.mark.filterwarnings("ignore:.*backend", "ignore:.*approximated")

COUNT = 16
TREE, ALL = rph.ScenarioTree.from_branching([COUNT]), np.arange(COUNT)


def one_by_one(build):
    with mock.patch.object(backlog.Backlog, "candidate", return_value=None):
        return rph.Problem(TREE, build)._compiled.families


def compiled_alone(build):
    """How many scenarios are. Each must be built once, and get the same arrays to the last bit."""
    counted = mock.Mock(side_effect=build)
    with mock.patch.object(sources, "compile_scenario", wraps=sources.compile_scenario) as alone:
        families = rph.Problem(TREE, counted)._compiled.families
    assert [call.args[0].index for call in counted.call_args_list] == ALL.tolist()
    assert digests(ALL, families).tolist() == digests(ALL, one_by_one(build)).tolist()
    return alone.call_count


def build_of(model, shape=3):
    """`model(x, scenario's index)` gives the cost and any constraints."""

    def build(scenario):
        x = cp.Variable(shape)
        cost, *constraints = model(x, scenario.index)
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), constraints), [{"x": x}, {}])

    return build


def numbers(index, *shape):
    return np.random.default_rng(index).uniform(1, 2, shape)


def shortage(x, s):
    return [cp.sum(x) + 3 * cp.sum(cp.pos(numbers(s, 3) - x))]


@pytest.mark.parametrize("name", TRADES)
def test_models_are_compiled_once(name):
    assert compiled_alone(builder(TRADES[name])) == 1


@pytest.mark.parametrize("name", ["inventory", "network", "portfolio", "risk_limit", "growth"])
def test_against_cvxpy(name):
    shared, costs, rules = zip(*(TRADES[name](np.random.default_rng(s)) for s in ALL), strict=True)
    ties = [own == shared[0] for own in shared[1:]]
    whole = cp.Problem(cp.Minimize(sum(costs) / COUNT), [*chain(*rules), *ties])
    result = rph.ExtensiveSolver(tol=1e-6).run(rph.Problem(TREE, builder(TRADES[name])))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(whole.solve("CLARABEL"), rel=1e-5)


def odd(s):
    """It singles out a scenario that is neither the first nor the last, so no check meets it."""
    return s == 7


LARGE = sp.random_array((400, 400), density=0.005, rng=0, format="csc")

# Each model, and how many of its scenarios are compiled alone.
TRAPS = {
    "index": (lambda x, s: [cp.abs(x[int(odd(s))] - s - 1)], 2),
    "list of indices": (lambda x, s: [cp.norm1(x[[0, 1 + odd(s)]] - s - 1)], 2),
    "axis": (lambda x, s: [cp.sum(cp.max(cp.outer(x, numbers(s, 3)), int(odd(s))))], 2),
    "norm": (lambda x, s: [cp.pnorm(x - numbers(s, 3), 3 + odd(s))], 2),
    "exponent": (lambda x, s: [cp.sum(cp.power(x - s - 1, 2 + 2 * odd(s)))], 2),
    "largest": (lambda x, s: [cp.sum_largest(x - numbers(s, 3), 1 + odd(s))], 2),
    "attribute": (lambda x, s: [cp.norm(x - s - 1) + cp.Variable(nonneg=odd(s))], 2),
    "sense of a constraint": (lambda x, s: [0, x == s + 1 if odd(s) else x <= s + 1], 2),
    "equal atoms": (lambda x, s: [cp.abs(x[0] - 7.5) + cp.abs(x[0] - (s + 0.5))], 2),
    "unequal atoms": (lambda x, s: [cp.norm(x - s) + cp.norm(x - (s + odd(s)))], 2),
    "shared atom": (lambda x, s: [(t := cp.norm(x - s - 1)) + 2 * t, t <= 99], 1),
    "zero weight": (lambda x, s: [abs(s - 7) * cp.sum_squares(x) + abs(s - 9) * cp.exp(x[0])], 1),
    "zero weight at first": (lambda x, s: [s * cp.norm(x) + s * cp.sum_squares(x)], 1),
    "zero coefficients": (lambda x, s: [0, (numbers(s, 5, 3) > 1.3) @ x <= 1], 1),
    "signs that need not stay": (lambda x, s: [cp.square(cp.pos((s - 7.5) * x[0] - s - 1))], 1),
    "signs that change together": (lambda x, s: [(s - 7.5) * ((s - 7.5) * cp.norm(x))], 2),
    "infinite limits": (lambda x, s: [cp.norm(x), x <= (np.inf if s % 3 else s + 1)], 1),
    "function of data": (lambda x, s: [cp.norm(x - cp.sqrt(numbers(s, 3)) @ FIXED[:3, :3])], 1),
    "transposed data": (lambda x, s: [cp.norm(numbers(s, 3, 4).T @ x)], 1),
    "kron": (lambda x, s: [cp.norm(cp.kron(numbers(s, 2, 2), cp.diag(x)) - 1, "fro")], 1),
    "convolution": (lambda x, s: [cp.norm(cp.convolve(numbers(s, 4), x) - 1)], 1),
    "squares by axis": (
        lambda x, s: [numbers(s, 3) @ cp.sum_squares(cp.outer(x, np.ones(3)), axis=0)],
        1,
    ),
    "large sparse": (lambda x, s: [cp.norm1((LARGE * (s + 0.3)) @ cp.Variable(400) - x[0])], 1),
    "symmetric once": (
        lambda x, s: [cp.lambda_max(cp.diag(x) + np.eye(3, k=1) * (s - 7) + np.eye(3))],
        2,
    ),
    "rank": (lambda x, s: [0, cp.quad_form(x, np.diag([1.0, s + 1, 1 - odd(s)])) <= 1], COUNT),
    "sorted weights": (lambda x, s: [cp.dotsort(x, [1.0, 2.0, s / 7])], COUNT),
    "cone's exponent": (lambda x, s: [0, cp.PowCone3D(*x, 0.5 + 0.1 * odd(s))], COUNT),
    "complex": (lambda x, s: [cp.norm(x - 1j * numbers(s, 3))], COUNT),
}


@pytest.mark.parametrize("name", TRAPS)
def test_differences_are_noticed(name):
    model, alone = TRAPS[name]
    assert compiled_alone(build_of(model)) == alone


def test_bounds_reach_every_column():
    def build(scenario):
        s = scenario.index
        lower, upper = numbers(s, 3, 2).T - 1.5, np.inf if s % 2 else s + 1
        x = cp.Variable((2, 3), nonneg=True, bounds=[lower, upper])
        on = cp.Variable(2, boolean=True, bounds=[0, np.array([2 * (s % 2), 1])])
        model = cp.Problem(cp.Maximize(cp.sum(on) - cp.sum(cp.abs(x))))
        return rph.Subproblem(model, [{"x": x, "again": x[1]}, {"on": on}])

    assert compiled_alone(build) == 1


@pytest.mark.parametrize("is_returned", [False, True])
def test_build_may_reuse_its_buffers(is_returned):
    demand, limit, picks = np.zeros(3), np.zeros(3), np.zeros(2, int)

    def build(scenario):
        s = scenario.index
        demand[:], limit[:], picks[:] = numbers(s, 3), s + 1, [0, 1 + (s == COUNT - 1)]
        x = cp.Variable(3, bounds=[0, limit])
        extra = cp.dotsort(x, demand) if is_returned else 0
        model = cp.Problem(cp.Minimize(cp.norm(x - demand) + cp.sum(x[picks]) + extra))
        return rph.Subproblem(model, [{"x": x}, {}])

    compiled_alone(build)


def test_one_model_whose_parameters_are_set_in_build():
    limit, price = cp.Parameter(3), cp.Parameter(nonneg=True)
    x = cp.Variable(3, bounds=[0, limit])
    model = cp.Problem(cp.Minimize(price * cp.norm(price * x - 9)))

    def build(scenario):
        limit.value, price.value = numbers(scenario.index, 3), scenario.index
        return rph.Subproblem(model, [{"x": x}, {}])

    assert compiled_alone(build) == 1


@pytest.mark.parametrize(
    "model",
    [
        lambda x, s: [(1 - 2 * odd(s)) * cp.norm(x)],
        lambda x, s: [cp.square(cp.abs(x[0]) + (s + 1) * (1 - 2 * odd(s)))],
        lambda x, s: [cp.quad_form(x, np.eye(3) + (s / 99 + 2 * odd(s)) * (1 - np.eye(3)))],
    ],
)
def test_a_nonconvex_scenario_is_the_last_to_be_built(model):
    build = mock.Mock(side_effect=build_of(model))
    found = rph.Problem(TREE, build)._compiled.model_class
    assert (found.kind, found.reason[:11], build.call_count) == ("nonconvex", "scenario 7:", 8)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinite")])
def test_a_mistake_names_its_scenario(value, word):
    build = build_of(lambda x, s: [cp.norm(x) + (value if odd(s) else s) * x[0]])
    with pytest.raises(rph.ModelError, match=f"^scenario 7: .*{word}"):
        rph.ExtensiveSolver().run(rph.Problem(TREE, build))


def test_a_batch_that_fails_its_check_is_compiled_one_by_one():
    def faulty(*arguments, plain=backlog.compile_batch):
        family = plain(*arguments)
        family.values[1:] = np.nextafter(family.values[1:], np.inf)
        return family

    with mock.patch.object(backlog, "compile_batch", faulty):
        assert compiled_alone(build_of(shortage)) == COUNT


@pytest.mark.parametrize("model", [shortage, TRAPS["sorted weights"][0]])
def test_stopping_loses_and_repeats_nothing(model):
    build = mock.Mock(side_effect=build_of(model))
    problem, rounds = rph.Problem(TREE, build), 0
    problem._compiled.source.classify(ALL[10:], iter([False] * 3 + [True]).__next__)
    while not problem._compiled.classify(iter([False, True]).__next__):
        rounds += 1
    assert build.call_count == COUNT
    assert rounds > COUNT // 2
    assert (
        digests(ALL, problem._compiled.families).tolist()
        == digests(ALL, one_by_one(build)).tolist()
    )


def test_arrays_do_not_depend_on_the_batch():
    build = builder(TRADES["blending"])
    with mock.patch.object(backlog, "_MOST_SCENARIOS", 5):
        assert compiled_alone(build) == 1
    source = rph.Problem(TREE, build)._compiled.source
    source.classify(ALL, iter([False] * 3 + [True]).__next__)
    part = cloudpickle.loads(cloudpickle.dumps(source)).families(ALL[1::2])
    assert digests(ALL[1::2], part).tolist() == digests(ALL, one_by_one(build))[1::2].tolist()


def test_patterns_that_differ_stay_sparse():
    build = build_of(lambda x, s: [0, np.eye(20)[numbers(s, 20).argsort()] @ x <= 1], shape=20)
    assert compiled_alone(build) == 1
    assert {
        len(f.structure.matrix.indices) for f in rph.Problem(TREE, build)._compiled.families
    } == {20}


def test_few_models_are_held():
    models, most = [], 0

    def build(scenario):
        nonlocal most
        gc.collect()
        most = max(most, sum(model() is not None for model in models))
        subproblem = build_of(shortage)(scenario)
        models.append(weakref.ref(subproblem.model))
        return subproblem

    assert len(rph.Problem(TREE, build)._compiled.families) == 1
    assert most <= sources._REFERENCES + 1


def test_references_know_their_columns():
    build = builder(TRADES["network"])
    together, alone = rph.Problem(TREE, build), rph.Problem(TREE, build)
    together._compiled.classify(lambda: False)
    with mock.patch.object(backlog.Backlog, "candidate", return_value=None):
        alone._compiled.classify(lambda: False)

    def columns(problem):
        references = problem._compiled.front_end.references.items()
        return {s: [r.columns[v.id].real.tolist() for v in r.variables] for s, r in references}

    assert columns(together) == columns(alone)
