"""The driver's side of the parcels: how it packs one, and what it keeps of the reply."""

from __future__ import annotations

import pickle
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import cloudpickle
import numpy as np

from rph._arrays import Ints
from rph._compile.errors import NotConic
from rph._compile.own import OwnSource
from rph._errors import ModelError
from rph._model.fingerprint import combine, combine_models
from rph._model.problem import Problem
from rph._model.program import Family, has_integers, select
from rph._oracles.base import Opened, Oracle, Request
from rph._oracles.cluster.parcel import Contents, Facts, Kind
from rph._oracles.integer.programs import Outline


def first_kind(problem: Problem) -> Kind:
    """A guess from scenario 0, which spares the workers a second build when it is right."""
    source = problem._source
    with suppress(NotConic):
        if not isinstance(source, OwnSource) and has_integers(source.families(np.arange(1))):
            return "integer"
    return "convex"


class Catalogue:
    """All that the driver keeps of the scenarios' models."""

    def __init__(self, problem: Problem, request: Request, kind: Kind) -> None:
        self._problem, self._request, self._kind = problem, request, kind
        self.built = np.zeros(len(problem.tree), dtype=bool)
        self._digests = np.zeros(len(problem.tree), object if kind == "nonconvex" else np.uint64)
        self._logs = np.zeros(problem._source.layout.size + 1)
        self.outlines: dict[int, Outline] = {}
        """Of an integer problem's scenarios."""
        self._families: list[Family] = []
        # Whatever the source has to work out once, it does here, where Ctrl-C can reach it.
        self.parcel(np.arange(1), 1)

    def parcel(self, scenarios: Ints, threads: int) -> bytes:
        """The contents that `build` takes."""
        source = self._problem._source.portion(scenarios)
        request = replace(self._request, workers=threads)
        contents = Contents(
            source, scenarios, request, self._kind, len(scenarios) / len(self.built)
        )
        try:
            return bytes(cloudpickle.dumps(contents))
        except Exception as error:
            raise ModelError(
                f"the problem cannot be sent to the cluster's workers ({error}); open files, "
                "locks and connections inside `build`, not outside it"
            ) from error

    def record(self, scenarios: Ints, facts: Facts) -> None:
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
        if self._kind != "integer":
            self._logs += np.count_nonzero(~known) * np.log2(facts["units"])
        elif not known.all():
            self.outlines |= pickle.loads(facts["outlines"])
            self._families += select(pickle.loads(facts["families"]), scenarios[~known])
        self._digests[scenarios], self.built[scenarios] = found, True

    def families(self) -> list[Family]:
        """An integer problem's scenarios, if every parcel was small enough to send its own."""
        count = sum(len(family.scenarios) for family in self._families)
        return self._families if count == len(self.built) else []

    @cached_property
    def fingerprint(self) -> str:
        """To be read once every scenario is built."""
        tree, layout, risk = self._problem.tree, self._problem._source.layout, self._problem._risk
        if self._kind == "nonconvex":
            return combine_models(tree, layout, risk and risk.measure, self._digests.tolist())
        return combine(tree, layout, self._digests)

    def opened(self, oracle: Oracle) -> Opened:
        # The geometric means over the scenarios, as one oracle for all of them would give.
        units = np.exp2(self._logs / len(self.built))
        convex = self._kind == "convex"
        return Opened(oracle, units[:-1], units[-1], lambda: self.fingerprint, convex=convex)
