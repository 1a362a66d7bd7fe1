"""From the `oracle` option to a running oracle."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import numpy as np

from rph._compile.errors import NotConic
from rph._compile.nonconvex import as_models
from rph._compile.own import OwnSource
from rph._model.problem import Problem
from rph._model.program import has_integers
from rph._model.source import ArraySource, Source
from rph._oracles.base import Opened, Request
from rph._oracles.local import check_nonconvex, check_own, is_native, local_oracle


@contextmanager
def open_oracle(
    problem: Problem, request: Request, stop: Callable[[], bool]
) -> Iterator[Opened | None]:
    """Yields None if `stop()` came true before the oracle was ready."""
    source, everyone = _ready_source(problem, request, stop), np.arange(len(problem.tree))
    if isinstance(source, ArraySource):
        if has_integers(source.compiled):
            from rph._oracles.integer import open_integer

            with open_integer(problem, request, stop) as opened:
                yield opened
            return
        in_threads = is_native(source.compiled, request)
    else:
        in_threads = isinstance(source, OwnSource) and source.in_threads

    def fingerprint() -> str:
        return problem._fingerprint

    if source is None:
        yield None
    elif in_threads:
        local = local_oracle(source, everyone, request)
        yield Opened(local.oracle, local.units, local.cost_unit, fingerprint)
    else:
        from rph._oracles.pool import Pool, pack

        with closing(Pool(pack(source, everyone, request), request.workers)) as pool:
            facts = pool.start(stop)
            yield facts and Opened(pool, facts[0], facts[1], fingerprint, convex=facts[2])


def _ready_source(problem: Problem, request: Request, stop: Callable[[], bool]) -> Source | None:
    """One that calls no `build` again, so that every process sees the same scenarios."""
    source = problem._source
    if isinstance(source, OwnSource):
        check_own(request)
        return source
    try:
        return ArraySource(source.layout, problem._families) if problem._compile(stop) else None
    except NotConic as refusal:
        check_nonconvex(request.name, refusal)
    return as_models(source, np.arange(len(problem.tree)), stop)
