"""Oracles on the workers of a Dask cluster.

`oracle` and `integer` face the master's threads, and `fleet` keeps the scenarios spread over the
workers. It knows each as a `member`, which talks to the `host` in that worker's process.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from rph._compile.errors import NotConic
from rph._model.problem import Problem
from rph._oracles.base import Opened, Request
from rph._oracles.cluster.catalogue import Catalogue, first_kind
from rph._oracles.cluster.client import check_client
from rph._oracles.cluster.parcel import IntegerError
from rph._oracles.integer import open_hulls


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
    from rph._oracles.cluster.integer import remote_scenarios
    from rph._oracles.cluster.oracle import ClusterOracle
    from rph._oracles.cluster.session import Session
    from rph._oracles.cluster.shares import Shares

    kind = first_kind(problem)
    while True:
        catalogue, integer = Catalogue(problem, request, kind), kind == "integer"
        shares = Shares(len(problem.tree), asynchronous and not integer, scattered=integer)
        with closing(Session(client, catalogue, shares)) as session:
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
            if ready and integer:
                scenarios = remote_scenarios(session, catalogue)
                with open_hulls(problem, scenarios, request.tol) as opened:
                    yield opened
            else:
                yield catalogue.opened(ClusterOracle(session)) if ready else None
            return
