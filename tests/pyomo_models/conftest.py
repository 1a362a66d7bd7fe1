import sys

import pytest
from optional import require

# Importing mpi-sppy would start MPI, which listens on the network, wherever mpi4py is installed.
sys.modules.setdefault("mpi4py", None)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    """Importing parts of mpi-sppy leaves log files in the working directory."""
    monkeypatch.chdir(tmp_path)


class PyomoTests(pytest.Module):
    """A test file of this folder, which cannot even be imported without Pyomo."""

    def collect(self):
        require("pyomo")
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return PyomoTests.from_parent(parent, path=module_path)
