"""Checkpoints of earlier releases resume, and nothing that they claim is taken on trust."""

import filecmp
import shutil
from dataclasses import replace

import cvxpy as cp
import models
import numpy as np
import pytest
import second_release
from checks import assert_proved
from first_release import DEMANDS, FOLDER, PROBABILITIES, PROBLEMS, deviation, shortage

import rph


def optimum(name):
    x = cp.Variable(2, nonneg=True, integer=name == "integer")
    cost = deviation if name in ("callback", "deviation") else shortage
    costs = cp.hstack([cost(x, demand) for demand in DEMANDS])
    objective = PROBABILITIES @ costs
    if name == "risk":
        threshold = cp.Variable()
        objective = (objective + threshold + 2 * PROBABILITIES @ cp.pos(costs - threshold)) / 2
    if name != "integer":
        return cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    grid = np.stack(np.meshgrid(range(120), range(60)), -1).reshape(-1, 2)
    made = 0.9 * np.c_[grid[:, 0], grid @ [1, 2]]
    short = np.maximum(DEMANDS[:, None, None] - made, 0).sum(axis=2)
    return (grid @ [2, 3] + 5 * PROBABILITIES @ short).min()


def stored(name, folder):
    return shutil.copy(FOLDER / f"{name}.rph", folder)


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_resumes_to_the_right_answer(name, tmp_path):
    path = stored(name, tmp_path)
    earlier = rph.Result.load(path)
    assert earlier.status == "optimal"
    assert (earlier.objective == pytest.approx(optimum(name), rel=1e-3)) == (name == "deviation")
    assert_proved(rph.AsyncSolver(checkpoint=path).run(PROBLEMS[name]()), optimum(name))
    assert rph.AsyncSolver(checkpoint=path).run(PROBLEMS[name]()).passes == 1


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_serves_as_a_start(name):
    start = rph.Result.load(FOLDER / f"{name}.rph")
    assert_proved(rph.PHSolver(start=start).run(PROBLEMS[name]()), optimum(name))


@pytest.mark.parametrize("name", second_release.RUNS)
@pytest.mark.parametrize("own", [True, False])
def test_the_second_releases_files_open_and_resume(name, own, tmp_path):
    problem, solver, _ = second_release.RUNS[name]
    path = shutil.copy(second_release.FOLDER / f"{name}.rph", tmp_path)
    earlier = rph.Result.load(path)
    assert earlier.bound - 1e-6 <= optimum(problem) <= earlier.objective + 1e-6
    if own and solver is not rph.ExtensiveSolver:
        result = solver(checkpoint=path).run(PROBLEMS[problem]())
    else:
        result = rph.solve(PROBLEMS[problem](), checkpoint=path)
    assert_proved(result, optimum(problem))
    assert [file.name for file in tmp_path.iterdir()] == [f"{name}.rph"]


@pytest.mark.parametrize("name", ["benders", "benders_risk", "hedging", "hedging_groups"])
def test_false_claims_of_the_second_release_are_not_believed(name, tmp_path):
    problem, solver, _ = second_release.RUNS[name]
    earlier = rph.Result.load(second_release.FOLDER / f"{name}.rph")
    state = earlier._state
    state["bound"][0] = 2 * optimum(problem)
    state["objective"] /= 2
    state["costs"] /= 2
    for key in state.keys() & {"cuts", "node_cuts", "recipes"}:
        state[key][:] = np.nan
    earlier.save(tmp_path / "run")
    assert_proved(solver(checkpoint=tmp_path / "run").run(PROBLEMS[problem]()), optimum(problem))
    assert_proved(solver(start=earlier).run(PROBLEMS[problem]()), optimum(problem))


def test_an_infeasible_policy_is_not_taken_over():
    earlier = rph.Result.load(second_release.FOLDER / "benders.rph")
    start = replace(earlier, x=np.tile([300.0, -190.0], (3, 1)))
    assert_proved(rph.BendersSolver(start=start).run(PROBLEMS["shortage"]()), optimum("shortage"))


@pytest.mark.parametrize("old", [FOLDER / "shortage.rph", second_release.FOLDER / "benders.rph"])
def test_other_arrays_make_it_a_start_and_the_file_is_kept(old, tmp_path):
    path, x = tmp_path / "run", cp.Variable(2, nonneg=True)
    cost = PROBABILITIES @ cp.hstack([shortage(x, demand) for demand in DEMANDS / 2])
    (tmp_path / "run.bak").write_text("my notes")
    shutil.copy(old, path)
    for _ in range(2):
        result = rph.solve(PROBLEMS["shortage"](DEMANDS / 2), checkpoint=path)
        assert_proved(result, cp.Problem(cp.Minimize(cost)).solve("CLARABEL"))
    assert sorted(file.name for file in tmp_path.iterdir()) == ["run", "run.bak", "run.bak2"]
    assert (tmp_path / "run.bak").read_text() == "my notes"
    assert filecmp.cmp(tmp_path / "run.bak2", old, shallow=False)
    with pytest.raises(rph.ModelError, match="another problem"):
        rph.solve(PROBLEMS["shortage"](), checkpoint=path)


def test_without_a_backup_the_old_file_is_not_replaced(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    path = stored("shortage", tmp_path)
    monkeypatch.setattr(shutil, "copyfileobj", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert_proved(rph.solve(PROBLEMS["shortage"](), checkpoint=path), optimum("shortage"))
    assert [file.name for file in tmp_path.iterdir()] == ["shortage.rph"]
    assert filecmp.cmp(path, FOLDER / "shortage.rph", shallow=False)


def test_another_shape_is_refused_and_left_alone(tmp_path):
    path = stored("shortage", tmp_path)
    for problem in models.newsvendor(), models.covering([1, 2]):
        with pytest.raises(rph.ModelError, match="another problem"):
            rph.solve(problem, checkpoint=path)
    assert [file.name for file in tmp_path.iterdir()] == ["shortage.rph"]
    assert filecmp.cmp(path, FOLDER / "shortage.rph", shallow=False)


def test_a_sound_state_and_policy_are_taken_over(tmp_path):
    earlier = rph.Result.load(path := stored("deviation", tmp_path))
    result = rph.PHSolver(checkpoint=path).run(PROBLEMS["deviation"]())
    assert result.passes <= earlier.passes / 3
    assert result.history[0].incumbent <= earlier.objective + 1e-6


def test_a_stored_bound_is_not_believed_even_for_the_same_arrays(tmp_path):
    problem = PROBLEMS["deviation"]()
    earlier = rph.PHSolver(max_passes=2).run(problem)
    del earlier._state["revision"]
    earlier._state["bound"][0] = earlier.objective
    assert earlier.objective > 1.001 * optimum("deviation")
    earlier.save(tmp_path / "run")
    assert_proved(rph.PHSolver(checkpoint=tmp_path / "run").run(problem), optimum("deviation"))


def test_an_analysis_takes_its_result_and_solves_again():
    earlier, x = rph.Result.load(FOLDER / "shortage.rph"), cp.Variable(2, nonneg=True)
    foreseen = [cp.Problem(cp.Minimize(shortage(x, d))).solve("CLARABEL") for d in DEMANDS]
    worth = rph.evpi(PROBLEMS["shortage"](), earlier).value
    assert worth == pytest.approx(optimum("shortage") - PROBABILITIES @ foreseen, rel=1e-3)
