import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from waiting import eventually

import rph

TREE = rph.ScenarioTree.from_branching([3])


def problem(before):
    """The mean of (y - index)², which is least at 1, with `before(scenario)` in each solve."""

    def prox(scenario, center, weight):
        before(scenario.index)
        y = (2 * scenario.index + weight * center) / (2 + weight)
        return y, np.sum((y - scenario.index) ** 2)

    return rph.Problem.from_oracle(TREE, [1, 0], prox)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


def test_a_dead_worker_is_replaced_and_none_is_left(tmp_path, caplog):
    def die_once(scenario):
        (tmp_path / f"{os.getpid()}.pid").touch()
        if scenario == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    result = rph.PHSolver(threads=1).run(problem(die_once))
    assert result.x == pytest.approx(1, abs=1e-4)
    assert result.stats["lost_workers"] == 1 and "died with signal 9" in caplog.text
    pids = [int(file.stem) for file in tmp_path.glob("*.pid")]
    assert len(pids) == 2 and not any(map(is_running, pids))


def test_a_scenario_that_always_kills_is_named():
    with pytest.raises(rph.SolveError, match=r"solving scenario 2.*exit status 7"):
        rph.PHSolver(threads=1).run(problem(lambda scenario: scenario == 2 and os._exit(7)))


def test_a_death_at_the_start_blames_no_scenario():
    class Fatal:
        def __reduce__(self):
            return os._exit, (7,)

    fatal = Fatal()
    with pytest.raises(rph.SolveError, match="died while starting, the last with exit status 7"):
        rph.PHSolver(threads=1).run(problem(lambda _: fatal))


def test_an_exception_keeps_its_type_and_traceback():
    def divide_by_index(scenario):
        return 1 / (scenario - 1)

    with pytest.raises(ZeroDivisionError, match="solving scenario 1") as caught:
        rph.PHSolver(threads=1).run(problem(divide_by_index))
    assert "in divide_by_index" in str(caught.value.__cause__)


def test_what_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(rph.ModelError, match="cannot be sent to a worker"):
        rph.PHSolver().run(problem(lambda _: lock))


def test_max_time_ends_a_solve_that_never_would():
    result = rph.AsyncSolver(threads=2, max_time=1).run(problem(lambda _: time.sleep(1e4)))
    assert result.status == "time_limit"


# No main guard, and an oracle that starts a process and then holds the GIL for ever.
SCRIPT = """
import ctypes, os, pathlib, signal, subprocess, rph
signal.signal(signal.SIGINT, signal.default_int_handler)
def prox(scenario, center, weight):
    child = subprocess.Popen(["sleep", "100"])
    pathlib.Path("new").write_text(f"{os.getpid()} {child.pid}")
    os.rename("new", "pids")
    ctypes.PyDLL(None).sleep(100)
problem = rph.Problem.from_oracle(rph.ScenarioTree.from_branching([2]), [1, 0], prox)
print(rph.AsyncSolver(threads=1).run(problem).status)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a worker needs the GIL to end")
@pytest.mark.parametrize(("how", "said"), [("SIGINT", "interrupted\n"), ("SIGKILL", "")])
def test_no_process_outlives_the_driver(tmp_path, how, said):
    Path(tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as driver:
        try:
            eventually((tmp_path / "pids").exists)
            driver.send_signal(getattr(signal, how))
            assert driver.communicate(timeout=30)[0] == said
        finally:
            driver.kill()
    pids = (tmp_path / "pids").read_text().split()
    eventually(lambda: not any(map(is_running, pids)))
