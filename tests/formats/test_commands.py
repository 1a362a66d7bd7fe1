"""`rph solve`, `info` and `convert` on stage-wise problems in files."""

import json
import shutil
import sys
from pathlib import Path

import msp_files
import pytest
import sof_files
from models import PELLETS
from readers import highs_optimum
from stage_models import by_grid

from rph._cli import main

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "smps"


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """In a folder with shop.sof.json, shop.problem.json and its lattice, and pellets in SMPS."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    steps = [{"node": name, "support": {"demand": 7, "price": 1}} for name in "abc"]
    document = sof_files.shop(sof_files.function(buy=2, stock=9))
    sof_files.saved(document | {"validation_scenarios": [steps]}, tmp_path / "shop.sof.json")
    msp_files.saved(msp_files.shop(), msp_files.dense(), tmp_path)

    def call(command):
        words = command.split()
        status = main(words + ["--threads", "1"] * (words[0] == "solve"))
        out, err = capfd.readouterr()
        return json.loads(out) if "--json" in words else (status, out + err)

    return call


SHOP = 2 * (3.875 * 2.9 - 1)


def write_long(stages=30):
    """Each stage's demand is 1 or 3, and buying gets dearer, but only one unit can be kept."""
    steps = range(stages)
    core = ["NAME", "ROWS", " N COST", *(f" E B{t}" for t in steps), "COLUMNS"]
    for t in steps:
        core += [f" BUY{t} COST {1 + t % 2} B{t} 1", f" KEEP{t} B{t} -1"]
        core += [f" KEEP{t} B{t + 1} 1"] * (t + 1 < stages)
    core += ["RHS", " RHS B0 2", "BOUNDS", *(f" UP BND KEEP{t} 1" for t in steps)]
    time = ["TIME", "PERIODS", *(f" BUY{t} B{t} T{t}" for t in steps)]
    stoch = ["STOCH", "INDEP", *(f" RHS B{t} {d} T{t} 0.5" for t in steps[1:] for d in (1, 3))]
    for ending, lines in ("cor", core), ("tim", time), ("sto", stoch):
        Path(f"long.{ending}").write_text("\n".join([*lines, "ENDATA"]))
    return stages // 2 * (3 * 1 + 1 * 2)


def test_solve_reports_the_validation_scenarios(run):
    report = run("solve shop.sof.json --json")
    assert report["objective"] == pytest.approx(SHOP)
    figures = {"scenarios": 1, "infeasible": 0, "objective": 38.6, "undiscounted": 40}
    assert report["validation"] == pytest.approx(figures | {"error": None})
    assert "objective is 38.6 ± inf (95%), or 40 without" in run("solve shop.sof.json")[1]


@pytest.mark.parametrize("rest", ["", "shop.lattice.json", "--method extensive"])
def test_solve_mspformat(rest, run):
    expected = msp_files.optimum(msp_files.shop(), msp_files.dense())
    report = run(f"solve shop.problem.json {rest} --json")
    assert report["objective"] == pytest.approx(expected, rel=1e-4)
    assert "validation" not in report


def test_smps_goes_by_stages_when_asked_or_too_large(run):
    report = run("solve pellets --method sddp --json")
    assert (report["method"], report["objective"]) == ("sddp", pytest.approx(PELLETS, rel=1e-4))
    assert run("solve pellets --json")["method"] != "sddp"
    expected, report = write_long(), run("solve long --json")
    assert (report["method"], report["bound"]) == ("sddp", pytest.approx(expected, rel=1e-4))
    assert run("solve long --sample 4 --json")["scenarios"] == 4
    assert "stagewise=True) or --method sddp" in run("solve long --method ph")[1]


def test_info(run):
    sizes = {"stages": 3, "nodes": 3, "scenarios": 8, "states": 1, "validation_scenarios": 1}
    assert sizes.items() <= run("info shop.sof.json --json").items()
    assert run("info shop.problem.json --json")["files"]["lattice"] == "shop.lattice.json"
    assert "outcomes 3" in run("info shop.problem.json")[1]
    write_long()
    keys = "stagewise", "solved_stagewise", "needs_sampling"
    assert [run("info long --json")[key] for key in keys] == [True, True, False]
    assert [run("info pellets --json")[key] for key in keys] == [True, False, False]
    assert "stage by stage" in run("info long")[1]


@pytest.mark.parametrize("source", ["pellets", "shop.sof.json", "model.py"])
def test_convert_to_stochoptformat(source, run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text("import stage_models\nproblem = stage_models.reservoir()")
    assert run(f"convert {source} out.sof.json") == (0, "out.sof.json\n")
    expected = {"pellets": PELLETS, "shop.sof.json": SHOP, "model.py": by_grid(3)[0][-1]}[source]
    assert sof_files.optimum(json.loads(Path("out.sof.json").read_text())) == pytest.approx(
        expected
    )


def test_convert_to_the_formats_of_trees(run):
    assert run("convert shop.problem.json shop.lattice.json whole.mps")[0] == 0
    expected = msp_files.optimum(msp_files.shop(), msp_files.dense())
    assert highs_optimum("whole.mps") == pytest.approx(expected)
    assert run("convert shop.sof.json listed")[0] == 0
    assert run("solve listed --json")["objective"] == pytest.approx(SHOP, rel=1e-4)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve absent.sof.json", "does not exist"),
        ("solve shop.sof.json --sample 3", "do not apply"),
        ("solve shop.sof.json --cvar 0.5", "choose a --method"),
        ("solve pellets --method sddp --sample 3", "leave it out"),
        ("solve shop.problem.json --method ph --output shop.lattice.json", "is an input"),
        ("solve shop.lattice.json", "problem.json file first"),
        ("info shop.tar.gz", "is a ZIP archive"),
        ("convert shop.sof.json shop.sof.json", "is an input"),
        ("convert shop.sof.json out.problem.json", "cannot write"),
        ("convert shop.sof.json out.sof.json --cvar 0.5", "cannot hold the risk measure"),
    ],
)
def test_refusals(command, cause, run):
    Path("shop.tar.gz").write_bytes(b"PK\3\4")
    status, text = run(command)
    assert status == 2
    assert cause in text
