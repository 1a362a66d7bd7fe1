"""The exceptions that rph raises, and its warning."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path


class ModelError(ValueError):
    """A mistake in a model, tree, option or file."""


class OutOfTimeError(Exception):
    """`max_time` has passed before a method could begin. A user never sees it."""


class UnsuitedError(ModelError):
    """A decomposition method cannot take a problem of a class that it solves: the scenarios cannot
    be brought to one shape, or it cannot keep their integers."""


class SolveError(RuntimeError):
    """A subproblem solver failed beyond recovery, or the answer contradicts the model."""


class StageError(Exception):
    """From the core: the place of a node whose program could not be solved, and that program."""


class ModelWarning(UserWarning):
    """A model that is valid, but very probably not what was meant."""


def in_scenario(scenario: int | str) -> AbstractContextManager[None]:
    return _naming(f"scenario {scenario}")


def in_outcome(outcome: int) -> AbstractContextManager[None]:
    return _naming(f"outcome {outcome}")


def in_node(name: object) -> AbstractContextManager[None]:
    return _naming(f"node {name!r}")


@contextmanager
def _naming(place: str) -> Iterator[None]:
    """Name the place in rph's own errors, and add it as a note to any other."""
    try:
        yield
    except ModelError as error:
        error.args = (f"{place}: {error}",)
        raise
    except Exception as error:
        error.add_note(f"raised while building {place}")
        raise


def depth_in_package() -> int:
    """The `stacklevel` at which the caller's warning points to the user's own line."""
    frame, depth, package = sys._getframe(1), 1, Path(__file__).parent
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, depth = frame.f_back, depth + 1
    return depth
