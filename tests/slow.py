"""Long sweeps. `make test` takes the start of each, and `make test-slow` the rest."""

import pytest


def marked(values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def sweep(values, quick):
    """All but the first few are marked."""
    return [*values[:quick], *marked(values[quick:])]
