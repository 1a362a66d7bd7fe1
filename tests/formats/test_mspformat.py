"""Reading MSPFormat, against extensive forms that share no code with rph."""

import gzip
import json

import pytest
from msp_files import dense, optimum, random_files, saved, shop
from slow import sweep

import rph
from rph._formats import limits


@pytest.mark.parametrize("seed", sweep(range(400), 24))
def test_random_files(seed, tmp_path, by_sddp):
    problem = rph.read_mspformat(saved(*(files := random_files(seed)), tmp_path))
    value = by_sddp(problem)
    assert value == pytest.approx(optimum(*files), rel=1e-6)


def test_independent_outcomes_are_a_line(tmp_path, by_sddp):
    problem = rph.read_mspformat(saved(shop(), dense(), tmp_path))
    assert [node.name for node in problem.graph] == [0, 1, 2, 3]
    assert by_sddp(problem) == pytest.approx(optimum(shop(), dense()))


def test_a_lag_is_a_state_by_name_and_age(tmp_path):
    problem = rph.read_mspformat(saved(shop(8), dense(8), tmp_path))
    policy = rph.solve(problem, threads=1, max_passes=3)
    state = {"stock": 1, "order": 5, "order[t-1]": 2}
    decided = policy.decide(7, state, {"demand": 10, "price": 1})
    assert decided == pytest.approx({"stock": 0, "order": 0, "order[t-1]": 0, "spot": 7})
    assert policy.decide(3, state, 0)["order[t-1]"] == pytest.approx(5)
    assert len({own.family.structure for own in problem._program().stages[2:6]}) == 1


def test_equal_successors_alone_do_not_merge_nodes(tmp_path, by_sddp):
    """The chances of the last stage's nodes depend on the node before."""
    lattice = dense(3)
    lattice["1.0"]["successors"] = {"2.0": 0.8, "2.1": 0.1, "2.2": 0.1}
    problem = rph.read_mspformat(saved(shop(3, 1), lattice, tmp_path))
    assert [node.stage for node in problem.graph] == [0, 1, 1, 2, 2, 2]
    assert by_sddp(problem) == pytest.approx(optimum(shop(3, 1), lattice))


def test_a_name_that_a_whole_stage_lacks(tmp_path, by_sddp):
    lattice = dense(2, 1)
    lattice["1.0"]["state"]["demand"] = 0
    expected = optimum(shop(2), lattice)
    del lattice["1.0"]["state"]["demand"]
    with pytest.warns(rph.ModelWarning, match="no node of stage 1 has 'demand'"):
        problem = rph.read_mspformat(saved(shop(2), lattice, tmp_path))
    assert by_sddp(problem) == pytest.approx(expected)
    del lattice["0.0"]["state"]["demand"]
    with pytest.raises(rph.ModelError, match="no node has a value for 'demand'"):
        rph.read_mspformat(saved(shop(2), lattice, tmp_path))


def test_a_lattice_that_outlasts_the_problem(tmp_path, by_sddp):
    problem = rph.read_mspformat(saved(shop(3), dense(5), tmp_path))
    assert by_sddp(problem) == pytest.approx(optimum(shop(3), dense(3)))


@pytest.mark.parametrize("window", [150, 151, 157, 200])
@pytest.mark.parametrize("indent", [None, 1])
def test_a_lattice_longer_than_what_is_held(window, indent, tmp_path, monkeypatch, by_sddp):
    monkeypatch.setattr(limits, "MAX_MEMBER_BYTES", window)
    path = saved(shop(), {}, tmp_path)
    text = json.dumps(dense(), indent=indent).replace('"2.1"', '"}\\"{"')
    (other := tmp_path / "other").write_text(text)
    assert by_sddp(rph.read_mspformat(path, other)) == pytest.approx(optimum(shop(), dense()))
    other.write_text(damaged := text[:-20] + "?" + text[-20:].replace("}", "?"))
    with pytest.raises(json.JSONDecodeError) as known:
        json.loads(damaged)
    with pytest.raises(
        rph.ModelError, match=f"line {known.value.lineno}, column {known.value.colno}:"
    ):
        rph.read_mspformat(path, other)


def test_finding_the_lattice(tmp_path):
    path = saved(shop(), dense(), tmp_path)
    plain, packed = tmp_path / "shop.lattice.json", tmp_path / "shop.lattice.json.gz"
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    with pytest.raises(rph.ModelError, match="found both"):
        rph.read_mspformat(path)
    with pytest.raises(rph.ModelError, match="json file first"):
        rph.read_mspformat(plain, path)
    with pytest.raises(rph.ModelError, match="not a lattice"):
        rph.read_mspformat(path, path)
    plain.unlink()
    assert len(rph.read_mspformat(str(path)).graph) == 4
    packed.unlink()
    with pytest.raises(rph.ModelError, match="found neither"):
        rph.read_mspformat(path)
