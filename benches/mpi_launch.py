"""Starts a script on MPI ranks that talk through shared memory alone."""

import importlib.util
import json
import math
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import harness
from harness import Timing

# The usual mpiexec (Hydra) listens on every interface, and no option binds it to loopback.
# gforker talks to its ranks through socket pairs, and these settings keep them to shared memory.
LAUNCHER = "mpiexec.gforker"
SHARED_MEMORY = {"MPIR_CVAR_CH4_NETMOD": "ucx", "UCX_TLS": "self,sm"}


def run_ranks(name: str, task: dict[str, Any], known: float, cap: float, count: int = 2) -> Timing:
    """The script gets the task, the optimum and the tolerance as JSON, and prints its facts so."""
    for module in ("mpisppy", "mpi4py", "pyomo"):
        if importlib.util.find_spec(module) is None:
            return Timing(math.nan, {}, fault=f"{module} is not installed")
    # Only the mpich wheel's, beside this Python, is known to obey those settings.
    if not (launcher := shutil.which(LAUNCHER, path=Path(sys.executable).parent)):
        return Timing(math.nan, {}, fault="mpich is not installed")
    task, script = (
        {"optimum": known, "tol": harness.TOL} | task,
        Path(__file__).resolve().with_name(name),
    )
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("MPIEXEC_", "PMI_"))}
    # mpi-sppy leaves log files in the working directory.
    with (
        TemporaryDirectory() as scratch,
        subprocess.Popen(
            [launcher, "-n", str(count), sys.executable, script, json.dumps(task)],
            env=inherited | SHARED_MEMORY | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            cwd=scratch,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        ) as ranks,
    ):
        try:
            output = ranks.communicate(timeout=cap)[0]
        except subprocess.TimeoutExpired:
            return Timing(math.nan, {}, fault=f"no answer in {cap:g} s")
        finally:
            if ranks.poll() is None:
                os.killpg(ranks.pid, signal.SIGTERM)
    if "\nRESULT " not in output:
        print(output[-2000:], file=sys.stderr)
        return Timing(math.nan, {}, fault="failed")
    facts = json.loads(output.split("\nRESULT ")[1].splitlines()[0])
    fault = "" if facts["reached"] else f"not accurate in {facts['passes']} iterations"
    facts["error"] = harness.error(facts["objective"], known)
    return Timing(facts["seconds"], facts, fault=fault)
