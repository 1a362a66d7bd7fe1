"""What the driver does when a worker raises an exception or dies."""

import pickle
import traceback
from contextlib import suppress

import cloudpickle
import numpy as np

from rph._errors import SolveError
from rph._stats import Stats, log
from rph._types import Ints

PackedError = tuple[bytes, str, str]
"""The exception pickled, its traceback as text, and its own text."""


class _WorkerTraceback(Exception):
    pass


def pack_error(error: BaseException) -> PackedError:
    pickled = b""
    with suppress(Exception):
        pickled = cloudpickle.dumps(error)
    summary = " ".join(line.strip() for line in traceback.format_exception_only(error))
    return pickled, "".join(traceback.format_exception(error)), summary


def unpack_error(pickled: bytes, trace: str, summary: str) -> BaseException:
    """The worker's exception, or a `SolveError` with its text if that cannot be unpickled."""
    error: BaseException = SolveError(f"a worker raised {summary}")
    with suppress(Exception):
        error = original if isinstance(original := pickle.loads(pickled), BaseException) else error
    if error.__traceback__ is None:
        error.__cause__ = _WorkerTraceback(f"\n\n{trace}")
    return error


class LostWorkers:
    """A lost worker's scenarios are tried again, but one that keeps killing its worker is not."""

    def __init__(self, scenarios: int, limit: int, stats: Stats) -> None:
        self._crashes, self._limit, self._stats = np.zeros(scenarios, dtype=np.int8), limit, stats

    def report(self, what_happened: str) -> None:
        self._stats.lost_workers += 1
        log.warning("%s; its scenarios go to another worker", what_happened)

    def count_crash(self, scenarios: Ints, how: str = "", starting: bool = False) -> None:
        """A worker died with these in hand. Raises once any has seen `limit` deaths in a row."""
        self._crashes[scenarios] += 1
        if len(suspects := np.flatnonzero(self._crashes >= self._limit)):
            named = f"scenario {suspects[0]}"
            if len(suspects) > 1:
                named = f"a batch of {len(suspects)} scenarios from {suspects[0]} to {suspects[-1]}"
            activity = "starting" if starting else f"building or solving {named}"
            raise SolveError(
                f"{self._limit} workers in a row died while {activity}"
                f"{how and f', the last with {how}'}; look in their output for a crash or a lack "
                "of memory"
            )

    def count_success(self, scenarios: Ints) -> None:
        self._crashes[scenarios] = 0
