import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import instances
import pytest
from models import PELLETS

import rph
from rph._cli import main

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "smps"
OPTIMUM = PELLETS
COMMAND = [sys.executable, "-m", "rph"]
EXTENSIVE = ["--method", "extensive"]


@pytest.fixture
def run(capfd):
    def call(*arguments):
        return main([str(argument) for argument in arguments]), *capfd.readouterr()

    return call


@pytest.fixture
def edited(tmp_path):
    def edit(part, old, new):
        shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
        path = tmp_path / f"pellets.{part}"
        path.write_text(path.read_text().replace(old, new), encoding="utf-8")
        return tmp_path

    return edit


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "method", ["auto", "extensive", "ph", "randomized", "parallel", "async", "benders"]
)
def test_every_method(run, method):
    options = "--threads", 2, "--seed", 1, "--tol", 1e-5, "--max-time", 60, "--json"
    status, out, err = run("solve", EXAMPLE, "--method", method, *options)
    report = strict(out)
    assert (status, err) == (0, "")
    assert report["status"] in ("optimal", "converged")
    assert report["objective"] == pytest.approx(OPTIMUM, rel=1e-5)
    assert list(report["first_stage"]) == ["SILO", "BUY1"]
    assert {"message", "bound", "gap", "passes", "solves", "seconds"} < report.keys()


def test_a_pass_limit_and_a_checkpoint(run, tmp_path):
    options = "--max-passes", 2, "--checkpoint", tmp_path / "run", "--oracle", "clarabel"
    status, out, _ = run("solve", EXAMPLE, "--method", "ph", *options, "--quiet", "--json")
    assert (status, strict(out)["status"]) == (1, "pass_limit")
    assert (tmp_path / "run").exists()


def test_groups(run):
    def solves(groups):
        options = "--groups", groups, "--max-passes", 1, "--quiet", "--json"
        return strict(run("solve", EXAMPLE, *options)[1])["solves"]

    assert solves(2) == 2 and solves("none") == len(rph.read_smps(EXAMPLE).tree)


def test_three_paths_and_the_summary(run):
    files = [EXAMPLE / f"pellets.{part}" for part in ("cor", "tim", "sto")]
    status, out, _ = run("solve", *files, *EXTENSIVE)
    rows = dict(line.split(None, 1) for line in out.splitlines() if line)
    assert (status, rows["status"]) == (0, "optimal")
    assert float(rows["objective"]) == pytest.approx(OPTIMUM)
    assert "SILO" in rows


def test_a_long_first_stage_is_cut_short(run):
    _, out, _ = run("solve", *instances.paths("storm-8"), *EXTENSIVE)
    assert len(out.splitlines()) < 35
    assert "--json lists them all" in out


def test_an_infeasible_problem_exits_with_1_and_nulls(run, edited):
    folder = edited("cor", "SILO      400.0", "BUY1 1")
    status, out, _ = run("solve", folder, *EXTENSIVE, "--json")
    report = strict(out)
    assert (status, report["status"], report["objective"]) == (1, "infeasible", None)
    assert "infeasible" in run("solve", folder, *EXTENSIVE)[1]


def test_an_infeasible_problem_gets_its_conflict(run, edited, tmp_path):
    folder = edited("cor", "BUY3      100.0", "BUY3 100\n UP BND SHORT3 0\n UP BND STOCK2 10")
    status, out, err = run("solve", folder, "--duals", tmp_path / "duals.csv")
    assert status == 1 and "no duals to write" in err and not (tmp_path / "duals.csv").exists()
    assert "stage 2, row BALANCE3: 0.98 STOCK2 + BUY3 + SHORT3 >= " in out
    assert "stage 1, bound: STOCK2 <= 10" in out
    members = strict(run("solve", folder, "--json")[1])["conflict"]
    assert {member["name"] for member in members} == {"row BALANCE3", "STOCK2", "BUY3", "SHORT3"}


def test_the_duals_are_written(run, tmp_path):
    assert run("solve", EXAMPLE, "--duals", tmp_path / "duals.json")[0] == 0
    rows = strict((tmp_path / "duals.json").read_text())["duals"]
    assert len(rows) == 1 + 2 * 3 + 9
    assert (rows[0]["constraint"], rows[0]["value"]) == ("SPACE1", pytest.approx(-25))
    assert run("solve", EXAMPLE, "--duals", tmp_path / "duals.csv", "--method", "ph")[0] == 0
    lines = (tmp_path / "duals.csv").read_text().splitlines()
    assert lines[0].startswith("constraint,stage,node") and len(lines) == 1 + len(rows)
    same = tmp_path / "duals.csv"
    assert run("solve", EXAMPLE, "--duals", same, "--output", same)[0] == 2


def test_sample_and_seed(run):
    report = strict(run("solve", EXAMPLE, *EXTENSIVE, "--sample", 12, "--seed", 5, "--json")[1])
    expected = rph.ExtensiveSolver().run(rph.read_smps(EXAMPLE, sample=12, seed=5))
    assert (report["scenarios"], report["objective"]) == (12, pytest.approx(expected.objective))


def test_cvar(run):
    options = "--cvar", 0.8, "--cvar-weight", 0.5, "--json"
    report = strict(run("solve", EXAMPLE, *EXTENSIVE, *options)[1])
    expected = rph.ExtensiveSolver().run(rph.read_smps(EXAMPLE).with_risk(rph.CVaR(0.8, 0.5)))
    assert report["objective"] == pytest.approx(expected.objective)
    assert report["objective"] > OPTIMUM + 1
    assert list(report["first_stage"]) == ["SILO", "BUY1"]


def test_an_option_without_effect_gets_a_note_unless_quiet(run):
    arguments = "solve", EXAMPLE, *EXTENSIVE, "--max-passes", 3
    assert run(*arguments)[::2] == (
        0,
        "rph: note: --max-passes has no effect with --method extensive\n",
    )
    assert run(*arguments, "--quiet")[::2] == (0, "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "COMMAND"),
        (["solve"], "CORE"),
        (["info", "nowhere"], "nowhere does not exist"),
        (["solve", EXAMPLE, "--method", "best"], "invalid choice"),
        (["solve", EXAMPLE, "--thread", 2], "unrecognized"),
        (["solve", EXAMPLE, "--threads", 0], "whole number >= 1"),
        (["solve", EXAMPLE, "--tol", "nan"], "not a number"),
        (["solve", EXAMPLE, *EXTENSIVE, "--tol", -1], "tol is -1"),
        (["solve", EXAMPLE, *EXTENSIVE, "--cvar", 2], "level"),
        (["solve", EXAMPLE, *EXTENSIVE, "--cvar-weight", 1], "add --cvar LEVEL"),
        (["solve", EXAMPLE, *EXTENSIVE, "--json", "--sample", 10**9], "1,000,000"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("rph: error: ") and message in err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "rph: interrupted\n"),
        (rph.SolveError("no luck"), 1, "rph: error: no luck\n"),
    ],
)
def test_a_run_that_raises(run, monkeypatch, error, status, message):
    def fail(*_):
        raise error

    monkeypatch.setattr(rph.ExtensiveSolver, "run", fail)
    assert run("solve", EXAMPLE, *EXTENSIVE) == (status, "", message)


def test_info(run):
    status, out, _ = run("info", EXAMPLE, "--json")
    report = strict(out)
    assert (status, report["stages"], report["scenarios"], report["nonzeros"]) == (0, 3, 9, 10)
    assert report["random_entries"] == {"rhs": 2, "cost": 1}
    assert [list(period.values()) for period in report["periods"]] == [
        ["SUMMER", 1, 2, 1],
        ["AUTUMN", 2, 2, 3],
        ["WINTER", 1, 2, 9],
    ]
    assert "4 rows, 6 columns, 10 nonzeros" in run("info", EXAMPLE)[1]


def test_info_counts_the_nodes_of_a_listed_tree(run):
    report = strict(run("info", *instances.paths("watc-16"), "--json")[1])
    assert [period["nodes"] for period in report["periods"]] == [1, 2, 4, 8] + [16] * 6


def test_info_on_a_problem_too_large_to_list(run):
    report = strict(run("info", *instances.paths("ssn"), "--json")[1])
    assert (len(str(report["scenarios"])), report["needs_sampling"]) == (71, True)
    assert "about 1.02e+70 (too many" in run("info", *instances.paths("ssn"))[1]


def test_info_on_a_continuous_distribution(run, edited):
    folder = edited("sto", "ENDATA", "INDEP NORMAL\n SHORT3 COST 500 100")
    report = strict(run("info", folder, "--json")[1])
    assert [period["nodes"] for period in report["periods"]] == [1, 3, None]
    assert "infinitely many" in run("info", folder)[1]


def test_version():
    printed = subprocess.check_output([*COMMAND, "--version"], text=True)
    assert printed == f"rph {rph.__version__}\n"


def test_names_that_the_terminal_cannot_show(edited):
    command = [*COMMAND, "solve", edited("cor", "BUY1", "KÖP1"), *EXTENSIVE]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"K\xd6P1" in printed


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_is_silent(unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    with open(writer, "wb") as pipe:
        done = subprocess.run(
            [*COMMAND, "info", EXAMPLE], stdout=pipe, stderr=subprocess.PIPE, env=environment
        )
    assert (done.returncode, done.stderr) == (141, b"")


def test_inherit(run, edited):
    # The second winter omits its price: the first winter's 230, or the core file's 280.
    folder = edited("sto", "    BUY3      COST      280.0\n", "")
    for rule in ("parent", "core"):
        report = strict(run("info", folder, "--inherit", rule, "--json")[1])
        assert (report["inherit"], report["inherit_matters"]) == (rule, True)
    line = (folder / "pellets.sto").read_text().split("\n")[report["inherit_line"] - 1]
    assert line.split() == ["BL", "WEATHER", "WINTER", "0.5"]
    assert "--inherit core give different problems" in run("info", folder)[1]
    assert "inherit" not in run("info", EXAMPLE)[1].replace(str(EXAMPLE), "")

    def objective(*options):
        return strict(run("solve", folder, *EXTENSIVE, "--json", *options)[1])["objective"]

    assert objective("--inherit", "core") == pytest.approx(OPTIMUM, rel=1e-7)
    assert objective() == objective("--inherit", "parent") < OPTIMUM - 1
    assert run("solve", folder, "--inherit", "root")[0] == 2


def test_a_python_file_that_defines_a_problem(tmp_path):
    (path := tmp_path / "paper.py").write_text("import models\nproblem = models.newsvendor()\n")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([*COMMAND, "solve", path, "--json"], capture_output=True, env=environment)
    assert strict(done.stdout)["objective"] == pytest.approx(150, rel=1e-4)


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        (["solve"], "x = 1", "defines neither"),
        (["solve"], "def (", "SyntaxError"),
        (["solve"], "\nimport absent_package", "line 2: ModuleNotFoundError"),
        (["solve"], "raise SystemExit(0)", "SystemExit"),
        (["solve", "--sample", "3"], "", "use --scenarios N"),
        (["solve", "--scenarios", "0"], "", "not a whole number"),
        (["solve", "--scenarios", "1e3"], "", "not a whole number"),
        (["solve", "--scenarios", "1,000"], "", "not a whole number"),
        (["solve", "--set", "3"], "", "not NAME=VALUE"),
        (["info"], "", "rph convert"),
    ],
)
def test_a_bad_python_file(run, tmp_path, monkeypatch, command, text, cause):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (path := tmp_path / "bad_model.py").write_text(text)
    status, out, err = run(*command, path)
    assert (status, out) == (2, "")
    assert cause in err
