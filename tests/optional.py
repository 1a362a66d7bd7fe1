"""Skipping the tests that need something which rph itself does not: an extra, or the instances."""

import importlib
import os
from importlib.util import find_spec

import pytest


def absent(reason):
    """Skips the test or module. In CI, which is meant to have everything, it fails instead."""
    __tracebackhide__ = True
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def require(package):
    """The package, if it is installed. One that is installed and broken is an error."""
    __tracebackhide__ = True
    if find_spec(package) is None:
        absent(f"{package} is not installed")
    return importlib.import_module(package)


def collecting_with(package):
    """A `pytest_pycollect_makemodule` for a folder whose files cannot be imported without it."""

    class Module(pytest.Module):
        def collect(self):
            require(package)
            return super().collect()

    def make_module(module_path, parent):
        return Module.from_parent(parent, path=module_path)

    return make_module
