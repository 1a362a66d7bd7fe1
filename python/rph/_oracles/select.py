"""From the `oracle` option to a running oracle."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from rph._model.problem import Problem
from rph._model.source import ArraySource
from rph._oracles.base import Opened, Request
from rph._oracles.local import local_oracle


@contextmanager
def open_oracle(
    problem: Problem, request: Request, stop: Callable[[], bool]
) -> Iterator[Opened | None]:
    """Yields None if `stop()` came true before the oracle was ready."""
    if not problem._compile(stop):
        yield None
        return
    source = ArraySource(problem._source.layout, problem._families)
    local = local_oracle(source, np.arange(len(problem.tree)), request)
    yield Opened(local.oracle, local.units, local.cost_unit, lambda: problem._fingerprint)
