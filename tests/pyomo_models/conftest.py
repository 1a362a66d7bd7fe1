import sys

import pytest
from optional import collecting_with

# Importing mpi-sppy would start MPI, which listens on the network, wherever mpi4py is installed.
sys.modules.setdefault("mpi4py", None)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    """Importing parts of mpi-sppy leaves log files in the working directory."""
    monkeypatch.chdir(tmp_path)


pytest_pycollect_makemodule = collecting_with("pyomo")
