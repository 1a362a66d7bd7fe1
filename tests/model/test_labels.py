"""Dicts and pandas objects, given to trees and to CVXPY's parameters."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from optional import require

import rph
from rph import ScenarioTree

NEEDS, PRICES = np.array([[1.0, 2], [3, 5], [4, 9]]), np.array([1, 10])
CHANCES, WEATHER = np.array([0.6, 0.3, 0.1]), ["dry", "normal", "wet"]
need, price = cp.Parameter(2, name="need"), cp.Parameter(2, name="price", value=PRICES)
bought = cp.Variable(2)
SHOP = rph.Subproblem(
    cp.Problem(cp.Minimize(price @ bought), [bought >= need]), [{}, {"bought": bought}]
)
FAN = ScenarioTree.from_branching([3], CHANCES)


@pytest.fixture
def pd():
    return require("pandas")


def assert_meets_the_needs(problem):
    result = rph.ExtensiveSolver().run(problem)
    assert result.x == pytest.approx(NEEDS)
    assert result.objective == pytest.approx(CHANCES @ NEEDS @ PRICES)


def test_rows_and_columns_that_are_numbered_or_in_order(pd):
    frame = pd.DataFrame(NEEDS)
    for table in [
        frame.iloc[[2, 0, 1]],
        frame.rename(index=str).iloc[::-1],
        {2: NEEDS[2], 0: {1: 2, 0: 1}, 1: pd.Series({1: 3, 0: 5})},
        [pd.Series(NEEDS[0]), pd.Series({1: 5, 0: 3}), NEEDS[2]],
        pd.DataFrame(NEEDS, [2003, 2001, 2002], ["z", "a"]),
        pd.DataFrame(NEEDS, [1, 2, 3], [1, 2]),
        pd.DataFrame(NEEDS, [1, 1, 0]),
        [pd.Series({"a": 1, "b": 2}), pd.Series({"b": 5, "a": 3}), {"b": 9, "a": 4}],
    ]:
        assert_meets_the_needs(rph.Problem.from_parameters(FAN, SHOP, {need: table}))


def test_later_data_are_matched_with_the_earlier(pd):
    frame = pd.DataFrame(NEEDS, WEATHER, ["a", "b"])
    earlier = rph.Problem.from_parameters(FAN, SHOP, {need: 2 * frame})
    assert_meets_the_needs(earlier.with_values({need: frame.iloc[::-1, ::-1]}))
    tree = ScenarioTree.from_branching([3], pd.Series(CHANCES, WEATHER))
    tree = pickle.loads(pickle.dumps(tree))
    assert_meets_the_needs(rph.Problem.from_parameters(tree, SHOP, {need: frame.iloc[::-1]}))
    days = pd.date_range("2030-01-01", periods=4)
    earlier = rph.Problem.from_parameters(FAN, SHOP, {need: 2 * frame.set_axis(days[:3])})
    assert_meets_the_needs(earlier.with_values({need: frame.set_axis(days[1:])}))


def test_a_tree_keeps_the_order_of_a_shuffled_frame(pd):
    paths = pd.DataFrame([[0, 1], [0, 2], [0, 3]], index=[2, 0, 1])
    tree = ScenarioTree.from_paths(paths, {0: 0.3, 1: 0.1, 2: 0.6})
    frame = pd.DataFrame(NEEDS, paths.index)
    for table in frame, frame.iloc[::-1], NEEDS:
        assert_meets_the_needs(rph.Problem.from_parameters(tree, SHOP, {need: table}))
    with pytest.raises(rph.ModelError, match="may be positions"):
        rph.Problem.from_parameters(tree, SHOP, {need: pd.DataFrame(NEEDS)})


def test_labels_whose_order_would_be_a_guess(pd):
    frame = pd.DataFrame(NEEDS, WEATHER, ["a", "b"])
    labelled = ScenarioTree.from_branching([3], pd.Series(CHANCES, WEATHER))
    for tree, values, cause in [
        (FAN, {need: frame, price: frame.iloc[::-1]}, "different orders"),
        (FAN, {need: frame, price: frame[["b", "a"]]}, "different orders"),
        (FAN, {need: frame.set_axis(["s2", "s1", "s3"])}, "out of order"),
        (FAN, {need: dict(zip(WEATHER, NEEDS, strict=True))}, "use the keys 0, 1, 2"),
        (labelled, {need: frame.set_axis(["wet", "Normal", "dry"])}, "only partly"),
    ]:
        with pytest.raises(rph.ModelError, match=cause):
            rph.Problem.from_parameters(tree, SHOP, values)


def test_probabilities(pd):
    shuffled = pd.Series(CHANCES).iloc[[2, 0, 1]]
    by_name, paths = pd.Series(CHANCES, WEATHER).iloc[::-1], [[0, 1], [0, 2], [0, 3]]
    seen = pd.Series([7] * 3 + [5] * 6 + [1]).value_counts(normalize=True).sort_index()
    for tree in [
        ScenarioTree.from_branching([3], shuffled),
        ScenarioTree.from_branching({1: 1, 0: 3}, [dict(shuffled), None]),
        ScenarioTree.from_partitions([[{0, 1, 2}], [[0], [1], [2]]], dict(shuffled)),
        ScenarioTree.from_paths(paths, shuffled),
        ScenarioTree.from_paths(pd.DataFrame(paths, WEATHER), by_name),
        ScenarioTree.from_outcomes([[0], pd.Series([5, 7, 1], WEATHER)], [None, by_name]),
        ScenarioTree.from_outcomes({1: [5, 7, 1], 0: [0]}, [None, seen]),
    ]:
        assert tree.probabilities == pytest.approx(CHANCES)
    tree = ScenarioTree.from_samples(pd.DataFrame(paths, WEATHER), [1], by_name)
    assert tree.values[0, 1] == pytest.approx(CHANCES @ [1, 2, 3])


def test_a_markov_chain(pd):
    moves = pd.DataFrame([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"], ["dry", "wet"])
    states, by_value = (
        pd.Series({"dry": 2, "wet": 10}),
        moves.set_axis([2, 10]).T.set_axis([2, 10]).T,
    )
    for given, transition in [
        (states, moves.iloc[::-1]),
        (states, moves.T.iloc[::-1, ::-1].to_dict()),
        (states, [moves.iloc[:, ::-1], moves.iloc[::-1]]),
        ([2, 10], moves.iloc[:, ::-1]),
        ([2, 10], by_value.iloc[::-1, ::-1]),
        ([2, 10], pd.DataFrame(moves.to_numpy()).iloc[::-1]),
    ]:
        tree = ScenarioTree.from_markov(given, transition, stages=3)
        assert tree.values[:, 1:].tolist() == [[2, 2], [2, 10], [10, 2], [10, 10]]
        assert tree.probabilities == pytest.approx([0.81, 0.09, 0.04, 0.06])
    tree = ScenarioTree.from_markov([states, states.iloc[::-1]], moves)
    assert (tree.values[:, 1].tolist(), tree.probabilities.tolist()) == ([10, 2], [0.1, 0.9])


def test_the_stages_and_the_scale_of_samples(pd):
    columns = pd.MultiIndex.from_product([[23, 0], ["price", "flow"]])
    frame = pd.DataFrame([[0, 0, p, f] for p in (1, 2) for f in (0, 100)], columns=columns)
    tree = ScenarioTree.from_samples(frame, [2], scale={"flow": 1e4, "price": 1})
    assert sorted(tree.values.tolist()) == [[[0, 0], [1, 50]], [[0, 0], [2, 50]]]


def test_sampling_weights():
    problem = rph.Problem.from_parameters(FAN, SHOP, {need: NEEDS})
    with pytest.raises(rph.ModelError, match="weight of scenario 2 is 0"):
        rph.RandomizedSolver(sampling={2: 0, 0: 1, 1: 1}).run(problem)


def test_a_decision(pd):
    model = rph.Subproblem(SHOP.model, [{"bought": bought}, {}])
    problem = rph.Problem.from_parameters(FAN, model, {need: NEEDS})
    for given in pd.Series({1: 5, 0: 10}), {1: 10, 0: 5}, pd.Series({"z": 5, "a": 10}):
        assert rph.evaluate(problem, {"bought": given}).objective == pytest.approx(105)


HOURS, MONTHS = [*range(6, 24), *range(6)], [10, 11, 12, *range(1, 10)]


def schedule(values):
    x, demand = cp.Variable(values.shape[1]), cp.Parameter(values.shape[1], name="demand")
    model = rph.Subproblem(cp.Problem(cp.Minimize(cp.sum(x)), [x >= demand]), [{"x": x}, {}])
    return rph.Problem.from_parameters(
        ScenarioTree.from_branching([1]), model, {demand: values}
    ), demand


@pytest.mark.parametrize("columns", [HOURS, MONTHS, [*map(str, MONTHS)], [3, 2, 1, 0], [1, 2, 0]])
def test_time_keeps_its_order(pd, columns):
    values = np.arange(1.0, len(columns) + 1)
    frame = pd.DataFrame([values], columns=columns)
    for tree in [
        ScenarioTree.from_paths(frame),
        ScenarioTree.from_paths([frame.iloc[0]]),
        ScenarioTree.from_samples(frame, [1] * (len(columns) - 1)),
        ScenarioTree.from_outcomes(frame.T.iloc[:, 0].map(lambda value: [value])),
    ]:
        assert tree.values[0] == pytest.approx(values)
    problem, demand = schedule(frame)
    assert rph.solve(problem).x[0] == pytest.approx(values)
    assert rph.evaluate(problem, {"x": frame.iloc[0]}).objective == pytest.approx(values.sum())
    problem, demand = schedule(pd.DataFrame([2 * values]))
    assert rph.solve(problem.with_values({demand: frame})).x[0] == pytest.approx(values)


@pytest.mark.parametrize("times", [[22, 23, 0, 1], ["Nov", "Dec", "Jan", "Feb"]])
def test_a_window_of_time_moves_on(pd, times):
    problem, demand = schedule(pd.DataFrame([[1, 2, 3]], columns=times[:3]))
    later = problem.with_values({demand: pd.DataFrame([[4, 5, 6]], columns=times[1:])})
    assert rph.solve(later).x[0] == pytest.approx([4, 5, 6])


def test_times_whose_order_would_be_a_guess(pd):
    frame = pd.DataFrame([np.arange(24.0)], columns=HOURS)
    problem, demand = schedule(frame)
    with pytest.raises(rph.ModelError, match="cycle of time that begins at 7"):
        problem.with_values({demand: frame[[*HOURS[1:], 6]]})
    with pytest.raises(rph.ModelError, match="cycle of time that begins at 6"):
        ScenarioTree.from_paths(frame.to_dict("records"))
    with pytest.raises(rph.ModelError, match="out of order"):
        ScenarioTree.from_paths(frame.rename(columns="t{}".format).sort_index(axis=1))
