"""Checkpoints of the first release resume, and nothing that they claim is taken on trust."""

import filecmp
import shutil

import cvxpy as cp
import numpy as np
import pytest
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


@pytest.mark.parametrize("name", sorted(PROBLEMS.keys() - {"callback"}))
def test_other_data_are_still_refused(name, tmp_path):
    path = stored(name, tmp_path)
    with pytest.raises(rph.ModelError, match="another problem"):
        rph.PHSolver(checkpoint=path).run(PROBLEMS[name](DEMANDS + 1))
    assert filecmp.cmp(path, FOLDER / f"{name}.rph", shallow=False)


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
