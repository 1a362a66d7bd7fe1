"""Oracles on the workers of a Dask cluster.

`oracle` faces the master's threads, and `fleet` keeps the scenarios spread over the workers. It
knows each as a `member`, which talks to the `host` in that worker's process.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from rph._model.problem import Problem
from rph._oracles.base import Opened, Request
from rph._oracles.cluster.client import check_client


@contextmanager
def open_cluster(
    client: Any, problem: Problem, request: Request, stop: Callable[[], bool]
) -> Iterator[Opened | None]:
    """Yields None if `stop()` came true before the workers had built every scenario."""
    check_client(client)
    # Only now is Dask known to be installed.
    from rph._oracles.cluster.catalogue import Catalogue
    from rph._oracles.cluster.oracle import ClusterOracle

    catalogue = Catalogue(problem, request)
    with closing(ClusterOracle(client, catalogue)) as oracle:
        if not oracle.wait_until_built(stop):
            yield None
            return
        fingerprint = catalogue.fingerprint()
        yield Opened(oracle, *catalogue.units(), lambda: fingerprint, convex=catalogue.convex)
