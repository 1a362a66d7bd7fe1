import csv
import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from optional import require

import rph
from rph._cli import main
from rph._report.export import as_cell

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "smps"


@pytest.fixture
def solve(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*options, old="", new=""):
        shutil.copytree(EXAMPLE, "model")
        for path in Path("model").iterdir():
            path.write_text(path.read_text().replace(old, new), encoding="utf-8")
        return main(["solve", "model", *options]), *capfd.readouterr()

    return call


def read_csv(name):
    with open(name, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_json(name):
    return json.loads(Path(name).read_text(), parse_constant=pytest.fail)


def test_csv_holds_the_frame(solve):
    require("pandas")
    assert solve("--method", "extensive", "--output", "out.CSV")[0] == 0
    frame, rows = rph.ExtensiveSolver().run(rph.read_smps(EXAMPLE)).to_frame(), read_csv("out.CSV")
    assert len(rows) == 2 * (1 + 3 + 9)
    assert [row.pop("variable") for row in rows] == frame.pop("variable").tolist()
    assert [{key: float(row[key]) for key in row} for row in rows] == frame.to_dict("records")


def test_json_adds_the_policy_to_the_report(solve):
    status, out, _ = solve("--output", "out.json", "--json", old="SILO", new='=é"1')
    written = read_json("out.json")
    policy = written.pop("policy")
    assert (status, written, len(policy)) == (0, json.loads(out), 26)
    assert (policy[0]["variable"], policy[0]["value"]) == ('=é"1', written["first_stage"]['=é"1'])


def test_without_a_policy(solve):
    require("matplotlib")
    status, *_ = solve("--max-time", "0", "--output", "out.json", "--plot", "out.svg")
    assert status == 1
    assert {row["value"] for row in read_json("out.json")["policy"]} == {None}
    assert "time_limit" in Path("out.svg").read_text()


def test_a_formula_stays_text(solve):
    solve("--output", "out.csv", old="SILO", new='=A1,"x')
    assert read_csv("out.csv")[0]["variable"] == "'=A1,\"x"


def test_which_names_get_an_apostrophe():
    guarded = [
        "=1",
        "+A",
        "-A",
        "@A",
        "\t=1",
        " =1",
        "1E5",
        "007",
        "1-2",
        "Mar1",
        "TRUE",
        "'A",
        "#N/A",
    ]
    assert [as_cell(name) for name in guarded] == [f"'{name}" for name in guarded]
    plain = ["SILO", "x[0,1]", "_a", "E5", "MARKET1", "Öl"]
    assert [as_cell(name) for name in plain] == plain


def test_a_plot(solve):
    require("matplotlib")
    status, _, err = solve("--plot", "out.png", "--plot-variable", "$*", old="BUY", new="$\\水$")
    assert (status, err) == (0, "")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--output", "out.xlsx"], ".csv or .json"),
        (["--output", "absent/out.csv"], "cannot write"),
        (["--output", "folder.csv"], "not a regular file"),
        (["--output", "run.json", "--checkpoint", "./run.json"], "the checkpoint"),
        (["--plot", "out.gif"], ".png, .svg or .pdf"),
        (["--plot-variable", "SILO"], "add --plot"),
        (["--plot", "out.png", "--plot-variable", "NONE"], "no stage lists"),
    ],
)
def test_mistakes_are_found_before_solving(solve, monkeypatch, options, message):
    if "--plot" in options:
        require("matplotlib")
    monkeypatch.setattr(rph, "solve", lambda *_, **__: pytest.fail("it solved"))
    Path("folder.csv").mkdir()
    status, out, err = solve(*options)
    assert (status, out) == (2, "")
    assert message in err
    assert sorted(os.listdir()) == ["folder.csv", "model"]


def test_without_matplotlib(solve, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, out, err = solve("--plot", "out.png")
    assert (status, out) == (2, "")
    assert "pip install matplotlib" in err


def test_a_full_disk_keeps_the_old_file_and_the_summary(solve, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    status, out, err = solve("--output", "out.csv")
    assert (status, Path("out.csv").read_text()) == (1, "old")
    assert "optimal" in out
    assert "No space left" in err
    assert sorted(os.listdir()) == ["model", "out.csv"]
