import numpy as np
import pytest
from scipy import stats

import rph

CONTINUOUS = "INDEP UNIFORM\n RHS BALANCE2 60 AUTUMN 160\nINDEP NORMAL\n RHS BALANCE3 200 900"


@pytest.mark.parametrize(
    ("law", "first", "second", "expected"),
    [
        ("NORMAL", 50, 9, stats.norm(50, 3)),
        ("NORMAL ADD", 50, 9, stats.norm(250, 3)),
        ("UNIFORM", 2, 5, stats.uniform(2, 3)),
        ("UNIFORM MULTIPLY", 2, 5, stats.uniform(400, 600)),
        ("LOGNORM", 1, 0.25, stats.lognorm(0.5, scale=np.e)),
        ("GAMMA", 2, 5, stats.gamma(5, scale=2)),
        ("BETA", 2, 5, stats.beta(2, 5)),
    ],
)
def test_continuous_distributions(pellets, law, first, second, expected):
    files = pellets.but(sto=f"INDEP {law}\n RHS BALANCE3 {first} WINTER {second}")
    with pytest.raises(rph.ModelError, match=r"line 2: .* is continuous.*sample=N"):
        files.read()
    drawn = files.read(sample=4000)._compiled.families[0].values[:, 0]
    assert stats.kstest(drawn, expected.cdf).pvalue > 1e-3


@pytest.mark.parametrize("count", [1, 2, 7, 100, 1001])
def test_a_sample_is_a_tree_that_branches_in_every_random_stage(pellets, arrays, count):
    found = arrays(pellets.but(sto=CONTINUOUS).read(sample=count))
    node, demand = found["nodes"][:, 1], found["row_lower"][:, 1]
    np.testing.assert_array_equal(node[:, None] == node, demand[:, None] == demand)
    children = np.bincount(node)[1:]
    assert len(children) == round(count**0.5)
    assert np.ptp(children) <= 1
    assert len(set(found["row_lower"][:, 3])) == count
    np.testing.assert_allclose(np.bincount(node, found["probabilities"])[1:], 1 / len(children))


def test_equal_histories_share_a_node(pellets, arrays):
    found = arrays(pellets.read(sample=400))
    node, demand = found["nodes"][:, 1], found["row_lower"][:, 1]
    np.testing.assert_array_equal(node[:, None] == node, demand[:, None] == demand)
    # A block's entries are drawn together.
    winter = set(zip(found["row_lower"][:, 3], found["cost"][:, 4], strict=True))
    assert winter == {(120, 230), (200, 280), (320, 380)}


def test_scenarios_are_drawn_given_their_history(pellets):
    sto = """SCENARIOS
     SC A ROOT .1 SUMMER
      RHS BALANCE2 1 BALANCE3 0
     SC B ROOT .2 AUTUMN
      RHS BALANCE2 2 BALANCE3 1
     SC C A .3 WINTER
      RHS BALANCE3 2
     SC D B 0 WINTER
      RHS BALANCE3 3
     SC E B .4 WINTER
      RHS BALANCE3 4
    """
    problem = pellets.but(sto=sto).read(sample=250_000)
    autumn, winter = problem._compiled.families[0].part("row_lower")[:, [1, 3]].T.astype(int)
    np.testing.assert_array_equal(autumn, np.array([1, 2, 1, 2, 2])[winter])
    assert len(set(zip(problem.tree._nodes[:, 1].tolist(), autumn.tolist(), strict=True))) == 2
    shares = np.bincount(winter, problem.tree.probabilities)
    # Only 500 draws decide autumn, but winter's shares given autumn rest on all of them.
    assert shares[[0, 2]].sum() == pytest.approx(0.4, abs=0.07)
    assert [shares[2] / shares[0], shares[4] / shares[1]] == pytest.approx([3, 2], rel=0.03)
    assert shares[3] == 0


def test_seeds_and_resampling(pellets):
    def drawn(problem):
        return problem._compiled.families[0].values.tolist()

    files = pellets.but(sto=CONTINUOUS)
    problem = files.read(sample=5)
    assert drawn(problem) == drawn(files.read(sample=5))
    assert drawn(problem) != drawn(files.read(sample=5, seed=1))
    assert drawn(files.read(sample=5, seed=None)) != drawn(files.read(sample=5, seed=None))
    again = problem._compiled.source.model.sampled(8, 3)
    assert drawn(rph.Problem._of(again.tree, again)) == drawn(files.read(sample=8, seed=3))


@pytest.mark.parametrize("sample", [0, -1, 2.5, True, "9", 10**7])
def test_bad_sample_sizes(pellets, sample):
    with pytest.raises(rph.ModelError, match="whole number of scenarios from 1 to 1,000,000"):
        pellets.read(sample=sample)


@pytest.mark.parametrize("seed", [-1, 0.5, "x"])
def test_bad_seeds(pellets, seed):
    with pytest.raises(rph.ModelError, match="seed is"):
        pellets.read(sample=2, seed=seed)
