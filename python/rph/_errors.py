"""The exceptions that rph raises, and its warning."""

from collections.abc import Iterator
from contextlib import contextmanager


class ModelError(ValueError):
    """A mistake in a model, tree, option or file."""


class SolveError(RuntimeError):
    """A subproblem solver failed beyond recovery, or the answer contradicts the model."""


class ModelWarning(UserWarning):
    """A model that is valid, but very probably not what was meant."""


@contextmanager
def in_scenario(scenario: int | str) -> Iterator[None]:
    """Name the scenario in rph's own errors, and add it as a note to any other."""
    try:
        yield
    except ModelError as error:
        error.args = (f"scenario {scenario}: {error}",)
        raise
    except Exception as error:
        error.add_note(f"raised while building scenario {scenario}")
        raise
