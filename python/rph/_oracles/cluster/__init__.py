"""Oracles on the workers of a Dask cluster.

`oracle` and `errands` face the master's threads, and `fleet` keeps the scenarios spread over the
workers. It knows each as a `member`, which talks to the `host` in that worker's process.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from rph._compile.errors import NotConic
from rph._model.problem import Problem
from rph._oracles.base import Opened, Request
from rph._oracles.cluster.catalogue import Catalogue, first_kind
from rph._oracles.cluster.client import check_client
from rph._oracles.integer import open_hulls
from rph._oracles.local import IntegerError


@contextmanager
def open_cluster(
    client: Any,
    problem: Problem,
    request: Request,
    stop: Callable[[], bool],
    asynchronous: bool = False,
) -> Iterator[Opened | None]:
    """Yields None if `stop()` came true before the workers had built every scenario."""
    check_client(client)
    # Only now is Dask known to be installed.
    from rph._oracles.cluster.errands import integer_scenarios, visit
    from rph._oracles.cluster.oracle import ClusterOracle
    from rph._oracles.cluster.session import Session
    from rph._oracles.cluster.shares import Shares

    kind = first_kind(problem)
    while True:
        catalogue, integer = Catalogue(problem, request, kind), kind == "integer"
        shares = Shares(len(problem.tree), asynchronous and not integer, scattered=integer)
        with closing(Session(client, catalogue, shares)) as session, ExitStack() as stack:
            try:
                ready = session.wait_until_built(stop)
            except IntegerError:
                kind = "integer"
                continue
            except NotConic:
                if kind == "nonconvex" or request.name not in ("auto", "ipopt"):
                    raise
                kind = "nonconvex"
                continue
            if not ready:
                yield None
                return
            if integer:
                scenarios = integer_scenarios(session, catalogue)
                opened = stack.enter_context(open_hulls(problem, scenarios, request.tol))
            else:
                opened = catalogue.opened(ClusterOracle(session))
            yield replace(opened, visit=partial(visit, session))
            return
