"""An oracle for some of a problem's scenarios, in this process."""

from __future__ import annotations

import numpy as np

from rph import _core
from rph._arrays import Ints
from rph._compile.own import OwnSource
from rph._errors import ModelError
from rph._model.source import Source
from rph._oracles.base import Local, Request
from rph._oracles.own import OwnOracle


def local_oracle(source: Source, scenarios: Ints, request: Request) -> Local:
    if isinstance(source, OwnSource):
        oracle = OwnOracle(source, request.workers if source.in_threads else 1)
        return Local(oracle, np.ones(source.layout.size), 1.0, source.in_threads)
    if request.name not in ("auto", "clarabel"):
        raise ModelError(f"oracle cannot be {request.name!r}; the choices are 'auto', 'clarabel'")
    families = source.families(scenarios)
    if any(family.structure.integer.any() for family in families):
        raise ModelError("this problem has integer variables; use rph.ExtensiveSolver")
    native = _core.Native(families, request.workers, request.name == "auto")
    return Local(native, *native.units())
