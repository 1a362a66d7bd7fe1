"""From the `oracle` option to a running oracle."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from rph._compile.own import OwnSource
from rph._model.problem import Problem
from rph._model.source import ArraySource
from rph._oracles.base import Opened, Request
from rph._oracles.local import local_oracle


@contextmanager
def open_oracle(
    problem: Problem, request: Request, stop: Callable[[], bool]
) -> Iterator[Opened | None]:
    """Yields None if `stop()` came true before the oracle was ready."""
    source, everyone = problem._source, np.arange(len(problem.tree))
    if not isinstance(source, OwnSource):
        if not problem._compile(stop):
            yield None
            return
        if any(family.structure.integer.any() for family in problem._families):
            from rph._oracles.integer import open_integer

            with open_integer(problem, request, stop) as opened:
                yield opened
            return
        source = ArraySource(source.layout, problem._families)
    local = local_oracle(source, everyone, request)
    yield Opened(local.oracle, local.units, local.cost_unit, lambda: problem._fingerprint)
