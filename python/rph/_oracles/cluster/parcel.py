"""A parcel of scenarios on a worker: how it is built, and how it answers."""

from __future__ import annotations

import pickle
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from rph import _core
from rph._arrays import Ints
from rph._compile.nonconvex import as_models
from rph._compile.own import OwnSource
from rph._errors import ModelError
from rph._model.fingerprint import digests
from rph._model.program import Family, count_entries
from rph._model.risk_source import RiskSource
from rph._model.source import Gradual, Source
from rph._oracles.base import Local, Request
from rph._oracles.integer import check_oracle
from rph._oracles.integer.neighbourhood import MOST_ENTRIES
from rph._oracles.integer.programs import Programs, scenario_programs
from rph._oracles.local import local_oracle

Kind = Literal["convex", "integer", "nonconvex"]
"""As on one machine, one integer or nonconvex scenario decides how they are all solved."""
Facts = dict[str, Any]

SERIAL = threading.Lock()
"""For building, and for oracles that are not thread-safe, across all runs in this process."""


class Contents(NamedTuple):
    source: Source
    scenarios: Ints
    request: Request
    kind: Kind
    part: float
    """Of all the problem's scenarios."""


@dataclass(eq=False)
class Parcel:
    local: Local | None = None
    programs: dict[int, Programs] = field(default_factory=dict)
    """In place of `local`, for an integer problem."""
    plain: list[Family] = field(default_factory=list)
    """The scenarios without their risk measure, if the policy will need tidying."""


def build(packed: bytes, stop: Callable[[], bool]) -> tuple[Parcel, Facts] | None:
    """The parcel and what the driver needs to know of it, or None if `stop()` comes first."""
    try:
        contents: Contents = pickle.loads(packed)
    except Exception as error:
        raise ModelError(
            f"a worker cannot unpack the problem ({type(error).__name__}: {error}); every module "
            "that `build` uses must be installed on the workers, or sent with client.upload_file"
        ) from error
    source, scenarios, parcel = contents.source, contents.scenarios, Parcel()
    if contents.kind == "nonconvex":
        if (models := as_models(source, scenarios, stop)) is None:
            return None
        source = models
        found = [_plain(source).models[scenario].digest for scenario in scenarios.tolist()]
    else:
        if isinstance(_plain(source), Gradual) and not _plain(source).prepare(scenarios, stop):
            return None
        families = [] if isinstance(source, OwnSource) else source.families(scenarios)
        if isinstance(source, RiskSource) and source.measure._is_blind:
            parcel.plain = source.inner.families(scenarios)
        if contents.kind == "integer":
            return _build_integer(parcel, contents, families, stop)
        found = digests(scenarios, families).tolist()
    local = parcel.local = local_oracle(source, scenarios, contents.request)
    units = [*local.units.tolist(), float(local.cost_unit)]
    return parcel, {"digests": found, "units": units, "thread_safe": local.thread_safe}


def solve(parcels: list[Parcel], questions: bytes, thread: int, stop: _core.Stop) -> Facts:
    """Answers the master's calls. `parcels` has each one's."""
    calls, seconds = _core.Calls(np.frombuffer(questions, "<f8").astype(float)), 0.0
    groups = defaultdict(list)
    for place, parcel in enumerate(parcels):
        assert parcel.local
        groups[parcel.local].append(place)
    for local, places in groups.items():
        some = _core.Calls(calls.questions(places))
        with nullcontext() if local.thread_safe else SERIAL:
            began = time.perf_counter()
            local.oracle.solve(thread, some, stop)
            seconds += time.perf_counter() - began
        calls.set_answers(some.answers(), places)
    answers = calls.answers().astype("<f8").tobytes()
    return {"answers": answers, "seconds": seconds, "work": calls.work()}


def consult(parcels: list[Parcel], scenarios: list[int], task: bytes, stop: _core.Stop) -> Facts:
    """Runs a pickled function of each scenario's parcel, by scenario, and of when to give up."""
    began = time.perf_counter()
    found = pickle.loads(task)(dict(zip(scenarios, parcels, strict=True)), stop.__bool__)
    return {"answers": pickle.dumps(found), "seconds": time.perf_counter() - began, "work": 0.0}


def _build_integer(
    parcel: Parcel, contents: Contents, families: list[Family], stop: Callable[[], bool]
) -> tuple[Parcel, Facts] | None:
    check_oracle(contents.request.name)
    if (programs := scenario_programs(families, contents.request.tol, stop)) is None:
        return None
    parcel.programs = programs
    # The driver searches all scenarios together, if the whole problem is small enough.
    is_small = count_entries(families) <= MOST_ENTRIES * contents.part
    return parcel, {
        "digests": digests(contents.scenarios, families).tolist(),
        "outlines": pickle.dumps({s: own.outline() for s, own in programs.items()}),
        "families": pickle.dumps(families if is_small else []),
        "thread_safe": True,
    }


def _plain(source: Source) -> Any:
    return source.inner if isinstance(source, RiskSource) else source
