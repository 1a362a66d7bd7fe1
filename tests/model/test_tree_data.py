import itertools
import pickle
import re

import numpy as np
import pytest
from hydro import rain_tree
from optional import require
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import rph
from rph import ScenarioTree

CHAIN = [[0.9, 0.1], [0.4, 0.6]]


def walks(count, stages, seed=0):
    return np.random.default_rng(seed).normal(size=(count, stages)).cumsum(axis=1)


def test_outcomes_give_the_hydro_tree():
    tree = ScenarioTree.from_outcomes([[0]] + [[2, 10]] * 3, [None] + [[0.75, 0.25]] * 3)
    known = rain_tree(4)
    assert np.array_equal(tree.values, known.values)
    assert np.array_equal(tree._nodes, known._nodes)
    assert tree.probabilities == pytest.approx(known.probabilities)


def test_outcomes_that_are_vectors():
    tree = ScenarioTree.from_outcomes([[[0, 0]], [[1, 2], [3, 4], [5, 6]]])
    assert tree[1].data.tolist() == [[0, 0], [3, 4]]
    assert tree.probabilities == pytest.approx([1 / 3] * 3)


def test_markov_has_the_chains_marginals():
    tree = ScenarioTree.from_markov([2, 10], CHAIN, stages=5, start=1)
    assert len(tree) == 16
    for stage in range(5):
        wet = tree.probabilities @ (tree.values[:, stage] == 10)
        assert wet == pytest.approx(np.linalg.matrix_power(CHAIN, stage)[1, 1])
    assert np.array_equal(tree._nodes, ScenarioTree.from_paths(tree.values)._nodes)


def test_markov_by_stage_leaves_out_impossible_paths():
    tree = ScenarioTree.from_markov([5, 7], [CHAIN, [[1, 0], [0.5, 0.5]]], stages=3)
    assert tree.values.tolist() == [[5, 5, 5], [5, 7, 5], [5, 7, 7]]
    assert tree.probabilities == pytest.approx([0.9, 0.05, 0.05])
    assert len(ScenarioTree.from_markov([5, 7], CHAIN, stages=1)) == 1


def test_two_clusters_by_hand():
    tree = ScenarioTree.from_samples([[1, 12], [1, 0], [1, 10], [1, 4]], [2], [0.1, 0.3, 0.3, 0.3])
    assert tree.values == pytest.approx(np.array([[1, 2], [1, 10.5]]))
    assert tree.probabilities == pytest.approx([0.6, 0.4])
    assert tree.approximation_error**2 == pytest.approx(0.6 * 4 + 0.1 * 1.5**2 + 0.3 * 0.5**2)
    assert pickle.loads(pickle.dumps(tree)).approximation_error == tree.approximation_error


def test_a_normal_law_gives_the_lloyd_max_quantiser():
    paths = np.c_[np.zeros(40_000), walks(40_000, 1)]
    tree = ScenarioTree.from_samples(paths, [3])
    assert tree.values[:, 1] == pytest.approx([-1.224, 0, 1.224], abs=0.05)
    assert tree.approximation_error**2 == pytest.approx(0.1902, rel=0.03)


def test_samples_of_a_tree_give_it_back():
    known = rain_tree(4)
    tree = ScenarioTree.from_samples(known.values[::-1], [2, 5, 2], known.probabilities[::-1])
    assert np.array_equal(tree.values, known.values)
    assert tree.probabilities == pytest.approx(known.probabilities)
    assert tree.approximation_error == 0


def test_samples_keep_the_means_and_repeat():
    paths = walks(500, 4)
    coarse, fine, again = (ScenarioTree.from_samples(paths, [n] * 3) for n in (2, 4, 4))
    assert len(coarse) == 8
    assert fine.probabilities @ fine.values == pytest.approx(paths.mean(axis=0))
    assert np.array_equal(fine.values, again.values)
    # Cluster means split the variance into what the tree keeps and what it loses.
    kept = fine.probabilities @ ((fine.values - paths.mean(axis=0)) ** 2).sum(axis=1)
    assert kept + fine.approximation_error**2 == pytest.approx(paths.var(axis=0).sum())
    assert fine.approximation_error < coarse.approximation_error


def test_nodes_do_not_foresee():
    paths = [[0, 1, -100], [0, 1, 100], [0, 2, -100], [0, 2, 100]]
    assert ScenarioTree.from_samples(paths, [2, 2]).values.tolist() == paths


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_units_do_not_matter(unit):
    paths = walks(100, 3)
    plain, other = (ScenarioTree.from_samples(paths * u, [3, 2]) for u in (1, unit))
    assert other.values / unit == pytest.approx(plain.values)
    assert other.approximation_error / unit == pytest.approx(plain.approximation_error)


def test_scale_chooses_what_counts():
    paths = [[[0, 0], [a, b]] for a in (0, 100) for b in (0, 1)]
    assert ScenarioTree.from_samples(paths, [2]).values[:, 1].tolist() == [[0, 0.5], [100, 0.5]]
    tree = ScenarioTree.from_samples(paths, [2], scale=[1000, 1])
    assert tree.values[:, 1].tolist() == [[50, 0], [50, 1]]
    assert tree.approximation_error == pytest.approx(0.05)


def test_frames():
    pd = require("pandas")
    paths = np.stack([walks(50, 3), walks(50, 3, seed=1)], axis=2)
    flow, price = (pd.DataFrame(paths[..., i], columns=["may", "jun", "jul"]) for i in (0, 1))
    both = pd.concat({"flow": flow, "price": price}, axis=1).swaplevel(axis=1)
    for frame, array in ((flow, paths[..., 0]), (both, paths)):
        trees = [ScenarioTree.from_samples(given, [2, 2]) for given in (frame, array)]
        assert np.array_equal(trees[0].values, trees[1].values)
    with pytest.raises(rph.ModelError, match="each stage needs one column"):
        ScenarioTree.from_samples(both.iloc[:, 1:], [2, 2])


def test_reduction_is_near_the_best_subset():
    paths = np.c_[np.zeros(14), walks(14, 3)]
    tree = ScenarioTree.from_paths(paths).reduced(4)
    squares = cdist(paths, paths, "sqeuclidean")
    best = min(squares[:, kept].min(axis=1).mean() for kept in itertools.combinations(range(14), 4))
    assert best - 1e-12 <= tree.approximation_error**2 <= 1.15 * best
    assert all(row in paths.tolist() for row in tree.values.tolist())
    # The error is the Wasserstein distance, here from an optimal assignment.
    copies = np.repeat(tree.values, np.round(14 * tree.probabilities).astype(int), axis=0)
    moves = cdist(paths, copies, "sqeuclidean")
    assert moves[linear_sum_assignment(moves)].mean() == pytest.approx(tree.approximation_error**2)


def test_reduction_keeps_what_the_scenarios_share():
    whole = rain_tree(7)
    tree = whole.reduced(10)
    assert len(tree) == 10
    assert np.array_equal(tree._nodes, ScenarioTree.from_paths(tree.values)._nodes)
    assert np.array_equal(whole.reduced(1000).values, whole.values)
    assert whole.reduced(64).approximation_error == 0


def test_reduction_of_many_with_twins_and_impossible_scenarios():
    many = ScenarioTree.from_paths(np.c_[np.zeros(20_000), walks(20_000, 2)])
    assert len(many.reduced(30)) == 30
    tree = ScenarioTree.from_paths([[0, 1], [0, 1], [0, 5], [0, 9]], [0.3, 0.3, 0, 0.4]).reduced(3)
    assert tree.values[:, 1].tolist() == [1, 9]
    assert tree.probabilities == pytest.approx([0.6, 0.4])


def markov(states=(1, 2), transition=CHAIN, stages=3, **more):
    return ScenarioTree.from_markov(states, transition, stages=stages, **more)


def data_frame(*arguments):
    return require("pandas").DataFrame(*arguments)


def samples(paths=((0, 1), (0, 2)), branching=(2,), **more):
    return ScenarioTree.from_samples(paths, branching, **more)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ScenarioTree.from_outcomes([]), "at least one stage"),
        (lambda: ScenarioTree.from_outcomes([[1, 2], [3, 4]]), "stage 0 has 2 outcomes"),
        (lambda: ScenarioTree.from_outcomes([[0], []]), r"outcomes\[1\] must be a non-empty"),
        (lambda: ScenarioTree.from_outcomes([[0], [[1, 2]]]), "one shape"),
        (lambda: ScenarioTree.from_outcomes([[0], [1, np.nan]]), r"outcomes\[1\]\[1\] is missing"),
        (lambda: ScenarioTree.from_outcomes([[0], [1, 2]], [[0.5, 0.5]]), "1 entries for 2"),
        (lambda: ScenarioTree.from_outcomes([[0], [1, 2]], [[1], [1, 1]]), "sums to 2"),
        (lambda: ScenarioTree.from_outcomes([[0]] + [[1, 2]] * 80), "the limit"),
        (lambda: markov(transition=[[0.9, 0.4], [0.1, 0.6]]), "row 0 of transition sums to 1.3"),
        (lambda: markov(transition=[[2, -1], [0, 1]]), "negative"),
        (lambda: markov(states=[1, 2, 3]), "for 3 states"),
        (lambda: markov(start=2), "start is 2"),
        (lambda: markov(stages=0), "stages is 0"),
        (lambda: markov(stages=2000), "the limit"),
        (lambda: samples(branching=[2, 2]), "today's value"),
        (lambda: samples(branching=[0]), "whole number"),
        (lambda: samples([1, 2]), "table"),
        (lambda: samples([[0, 1], [0]]), "one shape"),
        (lambda: samples(np.ma.masked_equal([[0, 1], [0, -9]], -9)), r"paths\[1, 1\] is missing"),
        (lambda: samples(probabilities=[1]), "list of 2"),
        (lambda: samples(scale=0), "above 0"),
        (lambda: samples(scale=[1, 2, 3]), "broadcast"),
        (lambda: samples(seed=-1), "seed is -1"),
        (lambda: samples(data_frame({"site": ["a"], "may": [1]})), "column 'site'"),
        (lambda: samples(data_frame({"a": [1], "b": [np.nan]}, [1999])), "row 1999 .* column b"),
        (lambda: ScenarioTree.from_branching([3]).reduced(2), "no numbers"),
        (lambda: rain_tree(3).reduced(0), "scenarios is 0"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(rph.ModelError, match=message):
        make()


def test_branching_with_probabilities_stage_by_stage():
    expected = np.outer([0.25, 0.75], [0.2, 0.3, 0.5]).ravel()
    for given in (
        [[0.25, 0.75], [0.2, 0.3, 0.5]],
        [[1], np.array([0.25, 0.75]), (0.2, 0.3, 0.5)],
        expected,
    ):
        assert ScenarioTree.from_branching([2, 3], given).probabilities == pytest.approx(expected)
    by_node = ScenarioTree.from_branching([2, 2], [None, [[0.9, 0.1], [0.4, 0.6]]])
    assert by_node.probabilities == pytest.approx([0.45, 0.05, 0.2, 0.3])
    square = ScenarioTree.from_branching([2, 2], np.array([[0.5, 0.5], [0.2, 0.8]]))
    assert square.probabilities == pytest.approx([0.1, 0.4, 0.1, 0.4])


@pytest.mark.parametrize("stages", [None, 3])
@pytest.mark.parametrize("first", [[0.3, 0.7], [[0.3, 0.7]]])
def test_a_chain_whose_states_differ_by_stage(stages, first):
    tree = markov([[5], [2, 9], [1, 4, 12]], [first, [[0.5, 0.5, 0], [0, 0.2, 0.8]]], stages)
    assert tree.values.tolist() == [[5, 2, 1], [5, 2, 4], [5, 9, 4], [5, 9, 12]]
    assert tree.probabilities == pytest.approx([0.15, 0.15, 0.14, 0.56])


def test_a_table_of_states_is_by_stage_only_if_it_cannot_be_vectors():
    table, even = [[1, 2], [3, 4], [5, 6]], np.full((2, 2), 0.5)
    assert markov(table, even, start=1).values[0].tolist() == [2, 3, 5]
    assert markov(table, np.eye(3)).values.tolist() == [[[1, 2]] * 3]
    assert markov(table[:2], even, stages=2).values.shape == (2, 2, 2)
    assert markov(table[:2], even, stages=None).values.tolist() == [[1, 3], [1, 4]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ScenarioTree.from_branching([2, 3], [[0.5, 0.5]]), "1 entries for the branching"),
        (lambda: ScenarioTree.from_branching([2, 3], [None, [0.5, 0.5]]), "list of 3"),
        (lambda: ScenarioTree.from_branching([2, 2], [None, [[0.5, 0.5]] * 3]), "3 rows for 2"),
        (lambda: ScenarioTree.from_branching([2, 2], [None, [[1], [1, 0]]]), r"entry \[1\] has"),
        (lambda: ScenarioTree.from_branching([2, 2], [0.5, [1, 0]]), "non-empty list"),
        (lambda: ScenarioTree.from_partitions([[[0, 1]]], [0.5, [0.5]]), r"entry \[1\] has"),
        (lambda: ScenarioTree.from_paths([[0, 1], [0, [1, 2]]]), r"entry \[1\]\[1\] has shape"),
        (lambda: ScenarioTree.from_outcomes([[0], [[1, 2], [3]]]), r"entry \[1\] has shape"),
        (lambda: markov(stages=None), "number of stages"),
        (lambda: markov([[1], [2, 3]]), "stages is 3"),
        (lambda: markov([[1], [2, 3], [4]], CHAIN), r"transition\[1\] has shape"),
        (lambda: markov([[1], [2, 3], [4]], [[[0.5, 0.5]]]), "give 2 matrices"),
        (lambda: markov([[1], [[2, 3]], [4]], [[1], [1]]), "one shape"),
        (lambda: markov(transition=[[1], [0.5, 0.5]]), r"transition\[0\] has shape"),
        (lambda: markov(transition=None), "table of numbers"),
    ],
)
def test_uneven_input_is_refused_in_rphs_own_words(make, message):
    with pytest.raises(rph.ModelError) as caught:
        make()
    assert re.search(message, str(caught.value))
    assert not re.search("inhomogeneous|array element|broadcast", str(caught.value))
