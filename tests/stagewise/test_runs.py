"""A run of SDDP: limits, callbacks, Ctrl-C, seeds, starts, checkpoints and the command line."""

import json
import math
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
import pytest
from planning import stagewise
from stage_models import by_grid, one_state, reservoir

import rph
from rph._errors import StageError
from rph._policy.cuts import naming_failures
from rph._solvers.sddp import loop


@pytest.fixture(scope="module")
def valley():
    return stagewise.valley(20, dams=10, outcomes=10).problem()


def assert_usable(problem, policy, status):
    assert policy.status == status
    simulation = rph.simulate(problem, policy, 200, seed=0)
    assert policy.bound <= simulation.objective + 2 * simulation.error < math.inf


@pytest.mark.parametrize("threads", [1, 3])
def test_a_limit_on_passes(valley, threads):
    seen = []
    policy = rph.SDDPSolver(max_passes=12, threads=threads, callback=seen.append).run(valley)
    assert_usable(valley, policy, "pass_limit")
    assert [entry.passes for entry in seen] == list(range(1, 13))
    assert [entry.bound for entry in seen] == sorted(entry.bound for entry in policy.history)
    far = policy.objective + policy.error
    assert policy.gap == pytest.approx((far - policy.bound) / far)


def test_a_limit_on_time(valley):
    policy = rph.solve(valley, max_time=1, tol=1e-9)
    assert_usable(valley, policy, "time_limit")
    assert "max_time = 1 s" in policy.message


@pytest.mark.parametrize("limit", [{"max_time": 0}, {"max_passes": 0}])
def test_a_limit_of_nothing(limit):
    policy = rph.solve(reservoir(), **limit)
    assert (policy.bound, policy.objective, policy.passes) == (-math.inf, math.inf, 0)


def test_a_callback_stops_it_and_its_error_passes(valley):
    policy = rph.solve(valley, threads=1, callback=lambda now: now.passes == 7)
    assert_usable(valley, policy, "interrupted")
    assert policy.passes == 7
    with pytest.raises(ZeroDivisionError):
        rph.solve(valley, callback=lambda _: 1 / 0)


def test_ctrl_c(valley):
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    policy = rph.solve(valley, tol=1e-9, callback=lambda now: now.passes == 3 and timer.start())
    assert_usable(valley, policy, "interrupted")


def test_a_loose_tolerance_is_shown_by_simulation():
    valley = stagewise.valley(30, dams=60, outcomes=3).problem()
    policy = rph.solve(valley, tol=0.05, seed=0, threads=1)
    assert_usable(valley, policy, "converged")
    assert policy.gap <= 0.05
    assert "not tol" not in policy.message


def test_a_seed_repeats_a_run_whatever_watches_it(valley):
    options = {"threads": 1, "max_passes": 150}
    runs = [rph.solve(valley, seed=4, callback=own, **options) for own in (None, lambda _: None)]
    assert len({(own.bound, own.objective, own.solves) for own in runs}) == 1
    assert rph.solve(valley, seed=5, **options).bound != runs[0].bound


def test_progress_is_shown(valley, capsys):
    policy = rph.solve(valley, max_passes=5, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0].split() == ["pass", "seconds", "objective", "bound", "gap", "method"]
    assert f"{policy.history[-1].bound:.9g}" in lines[-1]


def test_the_cuts_memory_is_capped(monkeypatch):
    monkeypatch.setattr(loop, "CUT_BYTES", 1.0)
    problem = stagewise.valley(12, dams=3, outcomes=10).problem()
    policy = rph.solve(problem, max_passes=300, tol=1e-9, seed=0)
    assert policy.stats["cuts"] <= 12 * 45
    assert_usable(problem, policy, "pass_limit")


class TestStart:
    def test_the_same_problem_keeps_its_cuts(self, valley):
        first = rph.solve(valley, max_passes=60, seed=0)
        assert rph.solve(valley, start=first, max_passes=1).bound >= first.bound

    def test_another_initial_state_keeps_them_too(self):
        first = rph.solve(reservoir(30), seed=0)
        moved = rph.solve(reservoir(30, initial=50), start=first, max_passes=1)
        assert 0.99 * by_grid(30)[0][1] <= moved.bound <= by_grid(30)[0][1]

    def test_other_data_do_not(self):
        dear = rph.solve(reservoir(4, fuel=500))
        averse = rph.solve(reservoir(4).with_risk(rph.Nested(rph.CVaR())))
        for start in dear, averse:
            policy = rph.solve(reservoir(4), start=start, tol=1e-8)
            assert policy.bound == pytest.approx(by_grid(4)[0][-1])

    def test_nor_do_the_same_data_under_other_names(self):
        def problem(a, b, c):
            graph = rph.PolicyGraph.from_edges(
                {(None, a): 1, (a, b): 0.5, (b, c): 0.5, (c, a): 0.5}
            )
            return one_state(graph, lambda node, *_: (cp.Minimize([1, 100, 1][node.stage]), []))

        moved = rph.solve(problem(*"bca"), start=rph.solve(problem(*"abc")))
        assert moved.bound == pytest.approx(51.25 / 0.875, rel=1e-4)

    @pytest.mark.parametrize("stages", [3, 5])
    def test_another_horizon(self, stages):
        policy = rph.solve(reservoir(stages), start=rph.solve(reservoir(4)), tol=1e-8)
        assert policy.bound == pytest.approx(by_grid(stages)[0][-1])

    def test_another_model_is_refused(self, valley):
        with pytest.raises(rph.ModelError, match="start: the policy"):
            rph.solve(valley, start=rph.solve(reservoir()))
        with pytest.raises(rph.ModelError, match=r"rph\.Policy"):
            rph.solve(valley, start=rph.solve(reservoir().to_tree()))


class TestCheckpoint:
    def test_one_from_mid_run_decides_and_resumes(self, valley, tmp_path):
        path = tmp_path / "run.rph"
        with pytest.raises(ZeroDivisionError):
            rph.solve(valley, checkpoint=path, threads=1, callback=lambda now: 1 / (now.passes - 5))
        assert_usable(valley, early := rph.Policy.load(path), "interrupted")
        policy = rph.solve(valley, checkpoint=path, max_passes=40)
        assert policy.history[0].bound >= early.bound
        assert rph.Policy.load(path).bound == policy.bound

    def test_another_problems_is_left_alone(self, tmp_path):
        rph.solve(reservoir(), checkpoint=(path := tmp_path / "run.rph"))
        content = path.read_bytes()
        for other in reservoir(fuel=1), reservoir(initial=0), reservoir(4):
            with pytest.raises(rph.ModelError, match="another problem"):
                rph.solve(other, checkpoint=path)
        assert path.read_bytes() == content


def test_a_failed_solve_leaves_its_program(monkeypatch, tmp_path):
    """Minimise x + 2 y with x + y >= 3 and x <= 1, beside a row without bounds."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    entries = np.ones(3), np.array([0, 0, 1]), np.array([0, 1, 0])
    bounds = np.array([0, 0, 3, -np.inf]), np.array([1, np.inf, np.inf, np.inf])
    with (
        pytest.raises(rph.SolveError, match="node 1") as caught,
        naming_failures(reservoir().graph),
    ):
        raise StageError(1, (entries, np.array([1.0, 2.0]), *bounds))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(re.search(r"It is in (.*)", str(caught.value))[1])
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(5)


@pytest.mark.parametrize("method", ["auto", "sddp", "benders"])
def test_the_command_line(method, tmp_path):
    model = tmp_path / "model.py"
    model.write_text("from stage_models import reservoir\nproblem = reservoir()\n")
    command = [sys.executable, "-m", "rph", "solve", str(model), "--method", method, "--json"]
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        command, capture_output=True, check=True, env=os.environ | {"PYTHONPATH": paths}
    )
    report = json.loads(done.stdout)
    assert report["method"] == method.replace("auto", "sddp")
    assert report["objective"] == pytest.approx(8333.33, rel=1e-4)
