"""The error that a nonlinear oracle can recover from, and naming the scenario in any error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rph._errors import ModelError


class NotConic(ModelError):
    """The model breaks CVXPY's convexity rules, so it has no form as arrays."""


@contextmanager
def in_scenario(scenario: int) -> Iterator[None]:
    """Name the scenario in rph's own errors, and add it as a note to any other."""
    try:
        yield
    except ModelError as error:
        error.args = (f"scenario {scenario}: {error}",)
        raise
    except Exception as error:
        error.add_note(f"raised while building scenario {scenario}")
        raise
