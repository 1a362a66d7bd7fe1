"""Oracles on the workers of a Dask cluster.

`oracle` faces the master's threads, and `fleet` keeps the scenarios spread over the workers. It
knows each as a `member`, which talks to the `host` in that worker's process.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from rph._compile.errors import NotConic
from rph._model.problem import Problem
from rph._oracles.base import Opened, Request
from rph._oracles.cluster.client import check_client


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
    from rph._oracles.cluster.catalogue import Catalogue
    from rph._oracles.cluster.oracle import ClusterOracle

    for nonconvex in (False, True):
        catalogue = Catalogue(problem, request, nonconvex)
        with closing(ClusterOracle(client, catalogue, asynchronous)) as oracle:
            try:
                ready = oracle.wait_until_built(stop)
            except NotConic:
                # As on one machine, one nonconvex scenario sends them all to IPOPT.
                if nonconvex or request.name not in ("auto", "ipopt"):
                    raise
                continue
            yield catalogue.opened(oracle) if ready else None
            return
