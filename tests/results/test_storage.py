import os
import pickle
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

import rph
from rph._program.layout import Layout
from rph._results import archive

FORMAT_1 = Path(__file__).with_name("format1.rph")


def sample():
    entry = dict.fromkeys((field.name for field in fields(rph.Progress)), 0)
    entry |= {"passes": 1, "solves": 3, "objective": 0.1, "bound": np.inf}
    return rph.Result(
        status="pass_limit",
        message="stopped at μ = 3",
        objective=1 / 3,
        bound=np.inf,
        gap=np.inf,
        passes=1,
        solves=3,
        seconds=0.25,
        history=(rph.Progress(**entry),),
        x=np.arange(15).reshape(3, 5) / 7,
        scenario_costs=np.array([1.0, -2.0, 0.1]),
        value_at_risk=-2.0,
        _tree=rph.ScenarioTree.from_paths([["a", "b"], ["a", "c"], ["a", "b"]], [0.1, 0.2, 0.7]),
        _layout=Layout(((("plan", (2, 2)),), (("größe", ()),)), maximize=True),
        _state={"z": np.arange(6.0).reshape(2, 3).T, "mu": np.array(3.0), "none": np.zeros((3, 0))},
        _fingerprint="abc123",
    )


def assert_same(got, wanted):
    for field in fields(rph.Result):
        a, b = getattr(got, field.name), getattr(wanted, field.name)
        if field.name == "_tree":
            a, b = ([tree._nodes, tree.probabilities, tree._values] for tree in (a, b))
        assert type(a) is type(b)
        np.testing.assert_equal(a, b, err_msg=field.name)


@pytest.mark.parametrize("changes", [{}, {"history": (), "value_at_risk": None, "_state": {}}])
def test_round_trips_are_exact(tmp_path, changes):
    result = replace(sample(), **changes)
    result.save(tmp_path / "result")
    assert_same(rph.Result.load(str(tmp_path / "result")), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    assert os.listdir(tmp_path) == ["result"]


def test_format_1_still_loads():
    result = rph.Result.load(FORMAT_1)
    assert (result.history[0].solves, result.history[0].objective) == (3, 0.1)
    assert_same(replace(result, history=()), replace(sample(), history=()))


def test_history_loads_by_field_name(tmp_path):
    header, arrays = archive.read_archive(FORMAT_1)
    arrays["history/retired"] = arrays.pop("history/mu")
    archive.write_archive(tmp_path / "old", header, dict(reversed(arrays.items())))
    (entry,) = rph.Result.load(tmp_path / "old").history
    assert (entry.solves, entry.objective, np.isnan(entry.mu)) == (3, 0.1, True)


def test_damage_anywhere_is_refused_and_left_alone(tmp_path):
    good, path = FORMAT_1.read_bytes(), tmp_path / "result"
    for at in range(0, len(good), 13):
        for bad in (good[:at], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
            path.write_bytes(bad)
            with pytest.raises(rph.ModelError, match=r"damaged|not an rph result"):
                rph.Result.load(path)
            assert path.read_bytes() == bad


def test_other_files_are_refused(tmp_path, monkeypatch):
    (tmp_path / "pickle").write_bytes(pickle.dumps(sample()))
    archive.write_archive(tmp_path / "hollow", {}, {})
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", 99)
        sample().save(tmp_path / "future")
    messages = {
        "pickle": "not an rph result",
        "hollow": "damaged",
        "future": "format 99.*upgrade",
        "absent": "cannot read",
        ".": "not a regular file",
    }
    for name, message in messages.items():
        with pytest.raises(rph.ModelError, match=message):
            rph.Result.load(tmp_path / name)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "result"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rph.ModelError, match="No space left"):
        sample().save(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["result"])
    with pytest.raises(rph.ModelError, match="cannot write"):
        sample().save(tmp_path / "absent" / "result")


def test_decision():
    result = sample()
    np.testing.assert_array_equal(result.decision(0, 1)["plan"], np.array([[5, 6], [7, 8]]) / 7)
    assert result.decision(-1, -1) == {"größe": 2}
    for where in ({"stage": 2}, {"stage": "plan"}, {"scenario": 3}, {"scenario": 1.0}):
        with pytest.raises(rph.ModelError, match=f"there is no {next(iter(where))}"):
            result.decision(**where)


def test_the_first_releases_results_have_no_method_and_no_stats():
    result = rph.Result.load(FORMAT_1)
    assert (result.method, result.stats) == (None, {})


def test_a_result_that_the_first_release_pickled(tmp_path):
    result = pickle.loads(FORMAT_1.with_name("first_release.pickle").read_bytes())
    assert result.objective == pytest.approx(108_390, rel=1e-4)
    assert (result.method, result.stats) == (None, {})
    result.save(tmp_path / "result")
    assert rph.Result.load(tmp_path / "result").history == result.history


def test_a_comparison_that_the_first_release_pickled():
    evpi = pickle.loads(FORMAT_1.with_name("first_release_evpi.pickle").read_bytes())
    assert isinstance(evpi, rph.Comparison)
    assert evpi.value == pytest.approx(7015.56, rel=1e-4)
