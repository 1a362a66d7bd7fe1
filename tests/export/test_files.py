"""The names in written files, the files themselves, and what is refused."""

import gzip
import shutil
from pathlib import Path

import cvxpy as cp
import models
import numpy as np
import pytest
from readers import highs, highs_optimum, scip_optimum, scip_smps_optimum

import rph
from rph._cli import main
from rph._export import smps

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "smps"
PELLETS = 83478.77551


def stock(scenario):
    level = cp.Variable((2, 2), nonneg=True)
    short, other = cp.Variable(2, nonneg=True, name="short"), cp.Variable(nonneg=True)
    balance = level[1] == level[0] + short - (1 + scenario.index)
    model = cp.Problem(
        cp.Minimize(cp.sum(level) + 3 * cp.sum(short) + other), [level <= 9, balance]
    )
    return rph.Subproblem(model, [{"level": level[0]}, {"level": level[1]}], {"balance": balance})


def test_the_names_of_a_cvxpy_model(tmp_path):
    rph.write_mps(rph.Problem(models.fan(2), stock), tmp_path / "out.mps")
    form = highs(tmp_path / "out.mps").getLp()
    assert {"level[1].t0", "level[0].t1@s1", "short[1]@s0"} < set(form.col_names_)
    assert {"constraint0[0,1]", "constraint0[1,0]@s1", "balance[1]@s0"} < set(form.row_names_)
    assert not [name for name in form.col_names_ if name.startswith("var")]


def test_the_same_problem_gives_the_same_bytes(tmp_path):
    for folder in tmp_path / "a", tmp_path / "b":
        folder.mkdir()
        rph.write_smps(rph.Problem(models.fan(2), stock), folder / "out")
        rph.write_mps(rph.Problem(models.fan(2), stock), folder / "out.mps.gz")
    for path in (tmp_path / "a").iterdir():
        assert path.read_bytes() == (tmp_path / "b" / path.name).read_bytes()


def test_smps_names_come_back(tmp_path):
    problem = rph.read_smps(EXAMPLE)
    rph.write_smps(problem, tmp_path / "out")
    before, after = map(rph.ExtensiveSolver().run, (problem, rph.read_smps(tmp_path / "out")))
    assert after._layout == before._layout
    assert after.x == pytest.approx(before.x)
    for name, _ in problem._compiled.front_end.dual_names:
        assert after.dual(name, 4) == pytest.approx(before.dual(name, 4), abs=1e-6)


AWKWARD = [
    "a b",
    "a_b",
    "a\tb",
    "RHS",
    "rhs2",
    "name",
    "OBJ",
    "MINIMUM",
    "objection",
    "*x",
    "$",
    "",
]
AWKWARD += [
    "#",
    "1",
    "1e5",
    "SC",
    "UP",
    "'MARKER'",
    "ENDATA",
    "größe",
    "水库",
    "x" * 400,
    "x" * 401,
]


def test_awkward_names(tmp_path):
    def build(scenario):
        x, y, k = cp.Variable(bounds=[0, 0]), cp.Variable(len(AWKWARD)), 1 + scenario.index
        rules = {name: k * y[j] + x >= (j + 1) * k**2 for j, name in enumerate(AWKWARD)}
        model = cp.Problem(cp.Minimize(k * cp.sum(y)), list(rules.values()))
        return rph.Subproblem(model, [{"x": x}, dict(zip(AWKWARD, y, strict=True))], rules)

    problem, optimum = rph.Problem(models.fan(2), build), 2.5 * sum(range(len(AWKWARD) + 1))
    rph.write_smps(problem, stem := tmp_path / "out")
    rph.write_mps(problem, form := tmp_path / "out.mps")
    result = rph.ExtensiveSolver().run(rph.read_smps(stem))
    found = result.objective, highs_optimum(form), scip_optimum(form), scip_smps_optimum(stem)
    assert found == pytest.approx([optimum] * 4)
    assert {"a_b", "größe", "水库", "name_"} < result.decision(1).keys()


def test_every_digit_is_written(tmp_path):
    numbers = np.random.default_rng(0).uniform(1, 2, 3) * [1e-7, 1, 1e13]

    def build(_):
        x = cp.Variable(3, bounds=[0, numbers])
        return rph.Subproblem(cp.Problem(cp.Maximize(numbers @ x)), [{"x": x}])

    rph.write_mps(rph.Problem(rph.ScenarioTree.from_branching([]), build), tmp_path / "out.mps")
    form = highs(tmp_path / "out.mps").getLp()
    assert list(form.col_cost_) == list(form.col_upper_) == numbers.tolist()


def test_a_compressed_file_and_a_list_of_the_three(tmp_path):
    rph.write_mps(rph.read_smps(EXAMPLE), tmp_path / "out.mps.gz")
    (tmp_path / "plain.mps").write_bytes(gzip.decompress((tmp_path / "out.mps.gz").read_bytes()))
    assert highs_optimum(tmp_path / "plain.mps") == pytest.approx(PELLETS)
    rph.write_smps(models.newsvendor(), tmp_path / "paper.smps")
    assert scip_optimum(tmp_path / "paper.smps") == pytest.approx(150)


def squared(stage):
    def build(scenario):
        x, y = cp.Variable(bounds=[0, 10]), cp.Variable(nonneg=True)
        model = cp.Problem(cp.Minimize((x, y)[stage] ** 2 + 2 * y), [x + y >= 3 + scenario.index])
        return rph.Subproblem(model, [{"x": x}, {"y": y}])

    return rph.Problem(models.fan(2), build)


def test_scip_is_offered_only_what_it_reads_truly(tmp_path):
    shared_leaf = rph.ScenarioTree.from_partitions([[[0, 1, 2]], [[0, 1], [2]]])
    order, sold, demand = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    model = cp.Problem(cp.Maximize(5 * sold - 2 * order), [sold <= order, sold <= demand])
    late = rph.Subproblem(model, [{}, {"order": order}])
    for problem, cause in (
        (rph.read_smps(EXAMPLE), "3 periods"),
        (rph.Problem.from_parameters(shared_leaf, late, {demand: [1, 2, 3]}), "3 periods"),
        (squared(1), "a quadratic term"),
    ):
        with pytest.raises(rph.ModelError, match=rf"SCIP.*{cause}.*\.mps"):
            rph.write_smps(problem, tmp_path / "out.smps")
    assert main(["convert", str(EXAMPLE), str(tmp_path / "out.SMPS")]) != 0
    assert not list(tmp_path.iterdir())
    rph.write_smps(squared(0), tmp_path / "out.smps")
    assert scip_optimum(tmp_path / "out.smps") == pytest.approx(1 + 2 * 2.5, rel=1e-5)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_a_failure_in_the_last_file_leaves_all_three(failure, tmp_path, monkeypatch):
    rph.write_smps(models.newsvendor(), tmp_path / "out")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fail(*_):
        raise failure

    monkeypatch.setattr(smps, "_branchings", fail)
    with pytest.raises((KeyboardInterrupt, rph.ModelError)):
        rph.write_smps(rph.read_smps(EXAMPLE), tmp_path / "out")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def with_cost(cost):
    def build(_):
        x = cp.Variable(2, bounds=[1, 2])
        return rph.Subproblem(cp.Problem(cp.Minimize(cost(x))), [{"x": x}, {}])

    return rph.Problem(models.fan(2), build)


@pytest.mark.parametrize("write", [rph.write_smps, rph.write_mps])
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: with_cost(cp.norm), "the model needs conic"),
        (lambda: with_cost(cp.sum_squares).with_risk(rph.CVaR(0.5)), "risk measure needs conic"),
        (lambda: with_cost(lambda x: x[0] * x[1]), "not convex"),
        (lambda: rph.Problem.from_oracle(models.fan(2), [1, 1], print), "no model"),
        (lambda: "pellets", "expected an rph.Problem"),
    ],
)
def test_what_the_format_lacks_is_refused(write, make, cause, tmp_path):
    with pytest.raises(rph.ModelError, match=cause):
        write(make(), tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("write", [rph.write_smps, rph.write_mps])
def test_bad_paths(write, tmp_path):
    for path in tmp_path, tmp_path / "absent" / "out", None, "":
        with pytest.raises(rph.ModelError, match=r"cannot write|is a folder|the path is"):
            write(models.newsvendor(), path)


def test_convert(tmp_path, capfd):
    assert main(["convert", str(EXAMPLE), str(tmp_path / "form.mps")]) == 0
    assert highs_optimum(tmp_path / "form.mps") == pytest.approx(PELLETS)
    three = [str(EXAMPLE / f"pellets.{ending}") for ending in ("cor", "tim", "sto")]
    options = ["--sample", "25", "--seed", "3", "--cvar", "0.8"]
    assert main(["convert", *three, str(tmp_path / "some"), *options]) == 0
    assert capfd.readouterr().out.splitlines()[-1] == str(tmp_path / "some.sto")
    wanted = rph.solve(rph.read_smps(EXAMPLE, sample=25, seed=3).with_risk(rph.CVaR(0.8)), tol=1e-7)
    assert rph.solve(rph.read_smps(tmp_path / "some")).objective == pytest.approx(
        wanted.objective, rel=1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("pellets pellets", "is an input"),
        ("pellets.cor pellets.tim pellets.sto", "and then the output"),
        ("pellets out.lp", "give a .mps file"),
        ("pellets out --scenarios 3", "--sample"),
        ("absent out", "does not exist"),
    ],
)
def test_convert_refuses(arguments, cause, tmp_path, monkeypatch, capfd):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["convert", *arguments.split()]) == 2
    assert cause in capfd.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
