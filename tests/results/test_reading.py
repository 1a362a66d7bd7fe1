import sys
import warnings
from dataclasses import replace

import cvxpy as cp
import models
import numpy as np
import pytest
from farmer import farmer
from optional import require

import rph
from rph._program.layout import Layout


def test_the_summary():
    result = rph.solve(farmer())
    rows = [line.split(None, 1) for line in str(result).splitlines()]
    for row in (["status", "optimal"], ["objective", "108390"], ["acres[2]", "250"]):
        assert row in rows
        assert f">{row[1]}</td>" in result._repr_html_()
    assert "first stage" not in str(rph.solve(models.conflict()))


def test_names_stay_text_and_the_summary_stays_short():
    result = rph.solve(models.newsvendor())
    layout = Layout(((("<b>&\x1b[2J", ()), ("many", (500,))), ()))
    result = replace(result, message="<i>", _layout=layout, x=np.ones((3, 501)))
    page = result._repr_html_()
    assert "&lt;b&gt;&amp;" in page
    assert "<b>" not in page
    assert "<i>" not in page
    assert "\x1b" not in str(result)
    assert str(result).endswith("and 481 nearer to 0; decision() lists them all")


def test_the_frame_has_a_row_for_each_node():
    require("pandas")
    frame = rph.solve(models.uneven_tree()).to_frame()
    assert frame.drop(columns="value").to_dict("list") == {
        "variable": ["y"] * 6,
        "stage": [0, 1, 1, 2, 2, 2],
        "node": [0, 1, 2, 3, 4, 5],
        "parent": [-1, 0, 0, 1, 2, 1],
        "scenario": [0, 0, 1, 0, 1, 2],
        "probability": [1, 0.75, 0.25, 0.5, 0.25, 0.25],
    }
    assert frame["value"].tolist() == pytest.approx([2.75, 1, 8, 1, 8, 1], abs=1e-4)


def test_the_frame_names_elements_in_the_order_of_x():
    require("pandas")
    result = rph.solve(models.newsvendor())
    layout = Layout(((), (("m", (2, 2)),)))
    frame = replace(result, _layout=layout, x=np.arange(12.0).reshape(3, 4)).to_frame()
    assert frame["variable"].tolist() == ["m[0,0]", "m[0,1]", "m[1,0]", "m[1,1]"] * 3
    assert frame["value"].tolist() == list(range(12))


def test_no_policy_and_no_pandas(monkeypatch):
    require("pandas")
    result = rph.solve(models.conflict())
    assert result.to_frame()["value"].isna().tolist() == [True] * 3
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"pip install pandas"):
        result.to_frame()


def test_a_path_joins_the_stages():
    def build(_):
        x = cp.Variable((6, 2))
        stages = [
            {"x": x[0], "a": x[0, 0], "b": x[:2]},
            {"x": x[1:4], "a": x[1:3, 0], "b": x[3, 0]},
        ]
        model = cp.Problem(cp.Minimize(0), [x == np.arange(12).reshape(6, 2)])
        return rph.Subproblem(model, [*stages, {"x": x[4:]}])

    with warnings.catch_warnings(action="ignore"):
        result = rph.solve(rph.Problem(rph.ScenarioTree.from_branching([1, 2]), build))
    assert result.path("x", -1) == pytest.approx(np.arange(12).reshape(6, 2))
    assert result.path("a") == pytest.approx([0, 2, 4])
    for name, message in ("b", "cannot be joined"), ("X", "did you mean 'x'"):
        with pytest.raises(rph.ModelError, match=message):
            result.path(name)
