"""Parcels of scenarios: how the driver packs one, a worker builds it, and what comes back."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np

from rph._arrays import Ints
from rph._compile.nonconvex import as_models
from rph._compile.own import OwnSource
from rph._errors import ModelError
from rph._model.fingerprint import combine, combine_models, digests
from rph._model.problem import Problem
from rph._model.risk_source import RiskSource
from rph._model.source import Gradual, Source
from rph._oracles.base import Local, Opened, Oracle, Request
from rph._oracles.local import local_oracle


class Catalogue:
    """All that the driver keeps of the scenarios' models."""

    def __init__(self, problem: Problem, request: Request, nonconvex: bool) -> None:
        self._problem, self._request, self._nonconvex = problem, request, nonconvex
        self.built = np.zeros(len(problem.tree), dtype=bool)
        self._digests = np.zeros(len(problem.tree), dtype=object if nonconvex else np.uint64)
        self._logs = np.zeros(problem._source.layout.size + 1)
        # Whatever the source has to work out once, it does here, where Ctrl-C can reach it.
        self.parcel(np.arange(1), 1)

    def parcel(self, scenarios: Ints, threads: int) -> bytes:
        """The contents that `build` takes."""
        source = self._problem._source.portion(scenarios)
        request = replace(self._request, workers=threads)
        try:
            return bytes(cloudpickle.dumps((source, scenarios, request, self._nonconvex)))
        except Exception as error:
            raise ModelError(
                f"the problem cannot be sent to the cluster's workers ({error}); open files, "
                "locks and connections inside `build`, not outside it"
            ) from error

    def record(self, scenarios: Ints, facts: dict[str, Any]) -> None:
        """Takes what `build` found."""
        found, known = np.array(facts["digests"], self._digests.dtype), self.built[scenarios]
        changed = scenarios[known & (self._digests[scenarios] != found)]
        if len(changed):
            # Bounds from two versions of a scenario would prove nothing.
            raise ModelError(
                f"scenario {changed[0]} had other numbers when a second worker built it; `build` "
                "must give the same model every time, so draw random data outside it or seed "
                "them by scenario.index, and give all workers the same files and libraries"
            )
        self._logs += np.count_nonzero(~known) * np.log2(facts["units"])
        self._digests[scenarios], self.built[scenarios] = found, True

    def opened(self, oracle: Oracle) -> Opened:
        tree, layout, risk = self._problem.tree, self._problem._source.layout, self._problem._risk
        if self._nonconvex:
            digest = combine_models(tree, layout, risk and risk.measure, self._digests.tolist())
        else:
            digest = combine(tree, layout, self._digests)
        # The geometric means over the scenarios, as one oracle for all of them would give.
        units = np.exp2(self._logs / len(tree))
        return Opened(oracle, units[:-1], units[-1], lambda: digest, convex=not self._nonconvex)


def build(contents: bytes, stop: Callable[[], bool]) -> tuple[Local, dict[str, Any]] | None:
    """On a worker: the parcel's oracle and the facts about it, or None if `stop()` comes first."""
    try:
        source, scenarios, request, nonconvex = pickle.loads(contents)
    except Exception as error:
        raise ModelError(
            f"a worker cannot unpack the problem ({type(error).__name__}: {error}); every module "
            "that `build` uses must be installed on the workers, or sent with client.upload_file"
        ) from error
    if nonconvex:
        if (source := as_models(source, scenarios, stop)) is None:
            return None
        found = [_plain(source).models[scenario].digest for scenario in scenarios.tolist()]
    else:
        if isinstance(_plain(source), Gradual) and not _plain(source).prepare(scenarios, stop):
            return None
        families = [] if isinstance(source, OwnSource) else source.families(scenarios)
        found = digests(scenarios, families).tolist()
    local = local_oracle(source, scenarios, request)
    units = [*local.units.tolist(), float(local.cost_unit)]
    return local, {"digests": found, "units": units, "thread_safe": local.thread_safe}


def _plain(source: Source) -> Any:
    return source.inner if isinstance(source, RiskSource) else source
