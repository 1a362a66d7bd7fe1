"""A worker's job as bytes."""

from __future__ import annotations

import sys
import sysconfig
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType

import cloudpickle

from rph._arrays import Ints
from rph._compile.own import OwnSource
from rph._errors import ModelError
from rph._model.source import Source
from rph._oracles.base import Request


def pack(source: Source, scenarios: Ints, request: Request) -> bytes:
    job = (source, scenarios, request)
    # Importing the user's module afresh would run it again, and miss what has changed since.
    with suppress(Exception), ExitStack() as stack:
        for module in _users_modules(source):
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(job))
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise ModelError(
            f"the oracle cannot be sent to a worker process ({error}); create such objects inside "
            "the function, or pass run_in='threads' to Problem.from_oracle"
        ) from error


def _users_modules(source: Source) -> list[ModuleType]:
    if not isinstance(source, OwnSource):
        return []
    functions = [getattr(f, "func", f) for f in (source.prox, source.prox_fixed, source.bound)]
    modules = [sys.modules.get(getattr(function, "__module__", "")) for function in functions]
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return [
        module
        for module in modules
        if module is not None
        and (file := getattr(module, "__file__", None) or "").endswith(".py")
        and not any(map(Path(file).is_relative_to, installed))
    ]
