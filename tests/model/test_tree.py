import pickle

import numpy as np
import pytest

import rph
from rph import ScenarioTree


def test_branching_varies_the_last_branch_fastest():
    tree = ScenarioTree.from_branching([2, 3])
    assert (tree.num_stages, tree.num_scenarios, len(tree)) == (3, 6, 6)
    assert [s.path for s in tree] == [(i, j) for i in range(2) for j in range(3)]
    assert [s.index for s in tree] == list(range(6))
    assert tree.probabilities == pytest.approx([1 / 6] * 6)
    assert tree[0].data is tree.values is tree.approximation_error is None
    assert tree[-1].index == 5
    with pytest.raises(IndexError):
        tree[6]


def test_one_stage():
    tree = ScenarioTree.from_branching([])
    assert (tree.num_stages, len(tree), tree[0].path, tree[0].probability) == (1, 1, (), 1)


def test_partitions_in_any_order():
    partitions = [[[2, 1, 0]], [[1], [2, 0]], [[2], [1], [0]]]
    tree = ScenarioTree.from_partitions(partitions, [0.5, 0.3, 0.2])
    assert [s.path for s in tree] == [(0, 0), (1, 0), (0, 1)]
    assert [s.probability for s in tree] == pytest.approx([0.5, 0.3, 0.2])


def test_paths_share_nodes_by_history_and_not_by_value():
    values = [[0, 1, 5], [0, 2, 5], [0, 1, 6], [0, 1, 5]]
    tree = ScenarioTree.from_paths(values)
    assert [s.path for s in tree] == [(0, 0), (1, 0), (0, 1), (0, 0)]
    assert tree._nodes[0, 2] != tree._nodes[1, 2]
    assert tree.values.tolist() == [s.data.tolist() for s in tree] == values


def test_paths_of_vectors_and_of_words():
    assert [s.path for s in ScenarioTree.from_paths([[[0, 0], [1, k]] for k in (1, 2)])] == [
        (0,),
        (1,),
    ]
    assert ScenarioTree.from_paths([["now", "dry"], ["now", "wet"]])[1].data[1] == "wet"


def test_a_tree_keeps_its_own_values_and_pickles():
    values = np.array([[0.0, 1], [0, 2]])
    tree = ScenarioTree.from_paths(values, [0.25, 0.75])
    values[1, 1] = 9
    with pytest.raises(ValueError, match="read-only"):
        tree.values[0, 0] = 1
    copy = pickle.loads(pickle.dumps(tree))
    assert copy.values.tolist() == [[0, 1], [0, 2]]
    assert copy.probabilities.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("branching", (3,), "branching is 3"),
        ("branching", ([2, 0],), r"branching\[1\] is 0"),
        ("branching", ([2.5],), "whole number"),
        ("branching", ([True],), "whole number"),
        ("branching", ([10] * 30,), "the limit is"),
        ("branching", ([2], [1.0]), "probabilit"),
        ("branching", ([2], [0.5, 0.6]), "sum"),
        ("branching", ([2], [1.5, -0.5]), "probabilit"),
        ("branching", ([2], [np.nan, 1]), "probabilit"),
        ("branching", ([2], ["a", "b"]), "must be numbers"),
        ("branching", ([2], [[0.5, 0.3, 0.2]]), "has shape"),
        ("partitions", ([],), "at least one stage"),
        ("partitions", (5,), "partitions is 5"),
        ("partitions", ([[0, 1]],), "a bundle is 0"),
        ("partitions", ([[]],), "scenario"),
        ("partitions", ([[[0, 1]], [[0], []]],), "empty bundle"),
        ("partitions", ([[[0, 1]], [[0], [2]]],), "names scenario 2"),
        ("partitions", ([[[0, 1]], [[0], [0, 1]]],), "scenario 0 twice"),
        ("partitions", ([[[0, 1]], [[0]]],), "leaves out scenario 1"),
        ("partitions", ([[[0], [1]], [[0], [1]]],), "stage 0"),
        ("partitions", ([[[0, 1]], [[0], [1]], [[0, 1]]],), "stage 2"),
        ("paths", ([[0, 1], [0]],), "same shape"),
        ("paths", ([1, 2],), "scenarios by stages"),
        ("paths", (np.zeros((0, 2)),), "non-empty"),
        ("paths", ([[0, None]],), "type object"),
        ("paths", ([[0, 1], [0, np.inf]],), "scenario 1 at stage 1"),
        ("paths", ([[0, 1], [1, 2]],), "stage 0"),
    ],
)
def test_refusals(method, arguments, message):
    with pytest.raises(rph.ModelError, match=message):
        getattr(ScenarioTree, f"from_{method}")(*arguments)
