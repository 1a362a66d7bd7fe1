"""A problem's oracles on this machine: in threads if they allow it, else in worker processes."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from rph._compiled import CompiledProblem
from rph._execution.processes.oracle import ProcessPool
from rph._execution.shard import Deployment, Shard, ShardSpec
from rph._frontends.base import ArraySource, Source
from rph._frontends.custom import CustomSource
from rph._oracles.base import Request, ScaledOracle
from rph._oracles.choice import check_request, is_native
from rph._program.model_class import ModelClass
from rph._stats import Stats, log
from rph._types import StopCheck


@contextmanager
def deploy_locally(
    problem: CompiledProblem, request: Request, stop: StopCheck, stats: Stats, cores: int
) -> Iterator[Deployment | None]:
    """Yields None if `stop()` came true before the oracles were ready. The native oracle never
    waits, so it gets no more threads than `cores`."""
    with stats.phase("compile"):
        model_class = problem.classify(stop)
        source = model_class and _finished_source(problem, request, model_class, stop)
    if not (model_class and source):
        yield None
        return
    spec = ShardSpec(source, problem.scenarios, request)
    in_threads = _runs_in_threads(spec, model_class)
    if in_threads and model_class.has_arrays:
        request = replace(request, workers=min(request.workers, cores))
        spec = spec._replace(request=request)
    where = f"{request.workers} {'threads' if in_threads else 'worker processes'}"
    log.info("%s model, oracle %r, in %s", model_class.kind, request.name, where)
    with ExitStack() as stack:
        if in_threads:
            shard = spec.open(model_class, stop)
        else:
            pool = stack.enter_context(closing(ProcessPool(spec, stats)))
            scales = pool.start(stop)
            shard = scales and Shard(oracle=ScaledOracle(pool, *scales))
        if shard is None:
            yield None
            return
        shard.source = problem.source
        assert shard.oracle
        yield Deployment(
            model_class,
            shard.oracle,
            shard.visit,
            lambda: request.workers,
            lambda: problem.fingerprint,
        )


def _finished_source(
    problem: CompiledProblem, request: Request, model_class: ModelClass, stop: StopCheck
) -> Source | None:
    """A source that never calls `build` again, so that every process sees the same scenarios."""
    check_request(request, model_class)
    if model_class.has_arrays:
        return ArraySource(problem.layout, problem.families)
    if model_class.kind == "nonconvex":
        return problem.source.as_models(problem.scenarios, stop)
    return problem.source


def _runs_in_threads(spec: ShardSpec, model_class: ModelClass) -> bool:
    if model_class.kind == "convex":
        return is_native(spec.source.families(spec.scenarios), spec.request)
    return (
        spec.source.in_threads if isinstance(spec.source, CustomSource) else model_class.has_arrays
    )
