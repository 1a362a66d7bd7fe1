"""Checkpoints and warm starts."""

import os
import signal
import subprocess
import sys

import models
import numpy as np
import pytest
from checks import assert_proved
from reference import optimum_of

import rph

KILLED = """
import os, signal, sys, time
import models, rph

def callback(now):
    time.sleep(0.4)
    if now.passes == 5:
        os.kill(os.getpid(), signal.SIGKILL)

rph.AsyncSolver(checkpoint=sys.argv[1], callback=callback, tol=1e-10).run(models.farmer())
"""


def test_a_checkpoint_resumes_after_a_kill(tmp_path):
    path, environment = tmp_path / "run.rph", os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    killed = subprocess.run([sys.executable, "-c", KILLED, path], env=environment)
    assert killed.returncode == -signal.SIGKILL
    saved = rph.Result.load(path)
    assert saved.status == "interrupted" and saved.passes > 1
    result = rph.AsyncSolver(checkpoint=path).run(models.farmer())
    assert_proved(result, models.FARMER)
    assert result.history[0].incumbent >= saved.objective
    assert result.history[0].bound <= saved.bound
    assert rph.Result.load(path).status == "optimal"
    assert [file.name for file in tmp_path.iterdir()] == ["run.rph"]


@pytest.mark.parametrize("risk", [None, rph.CVaR(0.5, 0.5)])
def test_a_resumed_run_has_less_to_do(tmp_path, risk):
    problem = models.farmer().with_risk(risk) if risk else models.farmer()
    whole = rph.PHSolver().run(problem)
    rph.PHSolver(checkpoint=tmp_path / "run", max_passes=whole.passes - 2).run(problem)
    rest = rph.PHSolver(checkpoint=tmp_path / "run").run(problem)
    assert_proved(rest, optimum_of(problem))
    assert rest.passes < whole.passes
    assert rph.PHSolver(checkpoint=tmp_path / "run").run(problem).passes == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data, "another problem"),
        (lambda data: data[: len(data) // 2], "damaged|not a"),
        (lambda data: b"my notes", "damaged|not a"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(tmp_path, spoil, message):
    path = tmp_path / "run.rph"
    rph.PHSolver(checkpoint=path, max_passes=2).run(models.newsvendor(demand=(40, 61, 90)))
    path.write_bytes(content := spoil(path.read_bytes()))
    with pytest.raises(rph.ModelError, match=message):
        rph.PHSolver(checkpoint=path).run(models.newsvendor())
    assert path.read_bytes() == content


def test_a_checkpoint_needs_its_folder(tmp_path):
    with pytest.raises(rph.ModelError, match="does not exist"):
        rph.PHSolver(checkpoint=tmp_path / "no" / "run").run(models.newsvendor())


@pytest.mark.parametrize("first", [rph.PHSolver, rph.ExtensiveSolver])
@pytest.mark.parametrize("solver", [rph.PHSolver, rph.RandomizedSolver, rph.AsyncSolver])
@pytest.mark.parametrize(
    ("change", "optimum"),
    [({}, 150), ({"p": (0.1, 0.1, 0.8)}, 230), ({"demand": (10, 20, 30)}, 45)],
)
def test_a_start_survives_new_probabilities_and_data(first, solver, change, optimum):
    start = first().run(models.newsvendor())
    assert_proved(solver(start=start).run(models.newsvendor(**change)), optimum)


def test_a_start_recentres_the_multipliers():
    start, p = rph.PHSolver().run(models.newsvendor()), np.array([0.1, 0.1, 0.8])
    assert abs(p @ start._state["multipliers"]) > 0.1
    moved = rph.PHSolver(start=start, max_passes=1).run(models.newsvendor(p=p))._state
    np.testing.assert_allclose(moved["decisions"], start._state["decisions"])
    old = start._state["multipliers"]
    np.testing.assert_allclose(moved["multipliers"], old - p @ old)


def test_a_risk_neutral_start_serves_a_risk_averse_run():
    problem = models.farmer().with_risk(rph.CVaR(0.5, 0.5))
    result = rph.PHSolver(start=rph.PHSolver().run(models.farmer())).run(problem)
    assert_proved(result, optimum_of(problem))


def test_a_start_of_another_shape_is_refused():
    start = rph.PHSolver().run(models.newsvendor())
    with pytest.raises(rph.ModelError, match="shape"):
        rph.PHSolver(start=start).run(models.covering([1, 2]))
    with pytest.raises(rph.ModelError, match="other variables at stage 0"):
        rph.PHSolver(start=start).run(models.farmer())
