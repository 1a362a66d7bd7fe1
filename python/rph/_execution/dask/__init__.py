"""Oracles on the workers of a Dask cluster.

On the driver, `oracle` and `session` take the solver's calls, and the `coordinator` keeps the
scenarios spread over the workers. Each `worker` object talks over a `link` to the `service` in that
worker's process. SDDP shares what knows nothing of scenarios: `background`, `membership`, `member`,
`failure_detector`, `link` and `registry`.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from rph._compiled import CompiledProblem
from rph._execution.dask.catalogue import Catalogue
from rph._execution.dask.client import check_client
from rph._execution.shard import Deployment
from rph._oracles.base import Request, ScaledOracle
from rph._oracles.choice import check_request
from rph._stats import Stats, log
from rph._types import StopCheck


@contextmanager
def deploy_on_cluster(
    problem: CompiledProblem,
    request: Request,
    stop: StopCheck,
    stats: Stats,
    client: Any,
    is_async: bool,
) -> Iterator[Deployment | None]:
    """Yields None if `stop()` came true before the workers had built every scenario."""
    check_client(client)
    # Only now is Dask known to be installed.
    from rph._execution.dask.balancer import LoadBalancer
    from rph._execution.dask.oracle import ClusterOracle
    from rph._execution.dask.session import Session

    catalogue = Catalogue(problem, request)
    with stats.phase("compile"):
        known = catalogue.classify_on_driver(stop)
    if known is None:
        yield None
        return
    is_integer = known.kind == "integer"
    if is_integer:
        check_request(request, known)
    balancer = LoadBalancer(len(problem.tree), is_async and not is_integer, scattered=is_integer)
    with closing(Session(client, catalogue, balancer, stats)) as session:
        with stats.phase("compile"):
            is_ready = session.wait_until_built(stop)
        if not (is_ready and (model_class := catalogue.model_class)):
            yield None
            return
        where = f"{len(session.coordinator.workers)} Dask workers"
        log.info("%s model, oracle %r, on %s", model_class.kind, request.name, where)
        oracle = ScaledOracle(ClusterOracle(session), *catalogue.scales())
        yield Deployment(
            model_class, oracle, session.visit, session.parallelism, lambda: catalogue.fingerprint
        )
