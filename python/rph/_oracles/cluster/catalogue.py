"""What the driver sends out to have scenarios built, and the little that it keeps of them."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np

from rph._arrays import Floats, Ints
from rph._errors import ModelError
from rph._model.fingerprint import combine
from rph._model.problem import Problem
from rph._oracles.base import Request


class Catalogue:
    def __init__(self, problem: Problem, request: Request) -> None:
        self._tree, self._source, self._request = problem.tree, problem._source, request
        self._layout = self._source.layout
        # Whatever the source has to work out once, it does here, where Ctrl-C can reach it.
        self.parcel(np.arange(1), 1)
        self.built = np.zeros(len(self._tree), dtype=bool)
        self.convex = True
        self._digests = np.zeros(len(self._tree), dtype=np.uint64)
        self._logs = np.zeros(self._layout.size + 1)

    def parcel(self, scenarios: Ints, threads: int) -> dict[str, Any]:
        """The arguments of `Host.load`."""
        contents = (
            self._source.portion(scenarios),
            scenarios,
            replace(self._request, workers=threads),
        )
        try:
            pickled = cloudpickle.dumps(contents)
        except Exception as error:
            raise ModelError(
                f"the problem cannot be sent to the cluster's workers ({error}); open files, "
                "locks and connections inside `build`, not outside it"
            ) from error
        counter = sys.modules.get("cvxpy.lin_ops.lin_utils")
        return {"contents": pickled, "next_id": counter.ID_COUNTER.count if counter else 0}

    def record(self, scenarios: Ints, reply: dict[str, Any]) -> None:
        """Takes the reply of `Host.load`."""
        digests, known = np.frombuffer(reply["digests"], "<u8"), self.built[scenarios]
        changed = scenarios[known & (self._digests[scenarios] != digests)]
        if len(changed):
            # Bounds from two versions of a scenario would prove nothing.
            raise ModelError(
                f"scenario {changed[0]} had other numbers when a second worker built it; `build` "
                "must give the same model every time, so draw random data outside it or seed "
                "them by scenario.index, and give all workers the same files and libraries"
            )
        self.convex &= reply["convex"]
        self._logs += np.count_nonzero(~known) * np.log2(np.frombuffer(reply["units"], "<f8"))
        self._digests[scenarios], self.built[scenarios] = digests, True

    def units(self) -> tuple[Floats, float]:
        """The geometric means over the scenarios, as one oracle for all of them would give."""
        means = np.exp2(self._logs / len(self.built))
        return means[:-1], float(means[-1])

    def fingerprint(self) -> str:
        return combine(self._tree, self._layout, self._digests)
