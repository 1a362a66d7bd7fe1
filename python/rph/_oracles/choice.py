"""Which oracle takes a class of model, given the `oracle` option."""

import numpy as np

from rph import _core
from rph._backends.highs import optimal_basis
from rph._backends.installed import check_nonconvex
from rph._errors import ModelError
from rph._frontends.base import Source
from rph._frontends.custom import CustomSource
from rph._oracles.base import Request, ScaledOracle
from rph._oracles.convex import ConvexOracle, fits_native
from rph._oracles.custom import CustomOracle
from rph._program.family import Family
from rph._program.model_class import ModelClass
from rph._types import Ints


def check_request(request: Request, model_class: ModelClass) -> None:
    """Raise if the solver that the user named cannot take this class of model."""
    if model_class.kind == "own" and request.name != "auto":
        raise ModelError(
            f"oracle is {request.name!r}, but this problem brings its own; leave the option out"
        )
    if request.name == "interior":
        raise ModelError(
            "oracle='interior' solves the extensive form, which takes no passes; use "
            "ExtensiveSolver, or leave the option out: hedging gives large subproblems to that "
            "method by itself"
        )
    if model_class.kind == "integer" and request.name not in ("auto", "highs"):
        raise ModelError(
            f"oracle={request.name!r} cannot be used with integer variables; use 'auto' or 'highs'"
        )
    if model_class.kind == "nonconvex":
        check_nonconvex(request.name, model_class)


def make_oracle(
    source: Source, scenarios: Ints, request: Request, model_class: ModelClass
) -> ScaledOracle:
    """It ignores integrality. A nonconvex source must come from `as_models`."""
    ones = np.ones(source.layout.size)
    if isinstance(source, CustomSource):
        oracle = CustomOracle(source, request.workers if source.in_threads else 1)
        return ScaledOracle(oracle, ones, 1.0, source.in_threads)
    if model_class.kind == "nonconvex":
        from rph._oracles.nonconvex import NonconvexOracle

        nonconvex = NonconvexOracle(source, scenarios, request.options)
        return ScaledOracle(nonconvex, ones, 1.0, thread_safe=False)
    families = source.families(scenarios)
    if is_native(families, request):
        native = _core.Native(families, request.workers, request.name == "auto", optimal_basis)
        return ScaledOracle(native, *native.scales())
    convex = ConvexOracle(families, request)
    return ScaledOracle(convex, *convex.scales(), thread_safe=False)


def is_native(families: list[Family], request: Request) -> bool:
    """Whether the Rust oracle answers every call."""
    return request.name in ("auto", "clarabel") and not request.options and fits_native(families)
