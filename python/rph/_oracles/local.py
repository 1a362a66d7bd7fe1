"""An oracle for some of a problem's scenarios, in this process."""

from __future__ import annotations

import numpy as np

from rph import _core
from rph._arrays import Ints
from rph._compile.errors import NotConic
from rph._compile.nonconvex import as_models
from rph._compile.own import OwnSource
from rph._errors import ModelError
from rph._model.program import Family, has_integers
from rph._model.source import Source
from rph._oracles import names
from rph._oracles.base import Local, Request
from rph._oracles.own import OwnOracle


class IntegerError(Exception):
    """The scenarios have integer variables, which `local_oracle` would relax."""


def local_oracle(source: Source, scenarios: Ints, request: Request) -> Local:
    ones = np.ones(source.layout.size)
    if isinstance(source, OwnSource):
        check_own(request)
        oracle = OwnOracle(source, request.workers if source.in_threads else 1)
        return Local(oracle, ones, 1.0, source.in_threads)
    try:
        families = source.families(scenarios)
    except NotConic as refusal:
        check_nonconvex(request.name, refusal)
        from rph._oracles.nonconvex import NonconvexOracle

        models = as_models(source, scenarios, lambda: False)
        assert models is not None
        nonconvex = NonconvexOracle(models, scenarios, request.options)
        return Local(nonconvex, ones, 1.0, thread_safe=False, convex=False)
    if has_integers(families):
        raise IntegerError
    if is_native(families, request):
        native = _core.Native(families, request.workers, request.name == "auto")
        return Local(native, *native.units())
    from rph._oracles.convex import ConvexOracle

    convex = ConvexOracle(families, request)
    return Local(convex, *convex.units(), thread_safe=False)


def is_native(families: list[Family], request: Request) -> bool:
    """Whether the Rust oracle answers every call."""
    plain = request.name in ("auto", "clarabel") and not request.options
    return plain and fits_native(families)


def fits_native(families: list[Family]) -> bool:
    return not any(cone.kind == "psd" for family in families for cone in family.structure.cones)


def check_own(request: Request) -> None:
    if request.name != "auto":
        raise ModelError(
            f"oracle is {request.name!r}, but this problem brings its own; leave the option out"
        )


def check_nonconvex(name: str, refusal: NotConic) -> None:
    """Raise unless IPOPT is to take the model that `refusal` is about, and can."""
    if name not in ("auto", "ipopt"):
        raise refusal
    if not names.has_ipopt():
        raise NotConic(f"{refusal}. IPOPT is not installed; {names.GET_IPOPT}") from None
