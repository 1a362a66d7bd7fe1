"""What the driver knows of the scenarios that the workers build."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rph._compiled import CompiledProblem
from rph._errors import ModelError
from rph._execution.shard import ShardSpec
from rph._oracles.base import Request
from rph._program.fingerprint import combine, combine_models
from rph._program.model_class import ModelClass
from rph._types import Floats, Ints, StopCheck


class Catalogue:
    def __init__(self, problem: CompiledProblem, request: Request) -> None:
        self._problem, self._request, count = problem, request, len(problem.tree)
        self._class_so_far, self._classified = ModelClass("convex"), np.zeros(count, dtype=bool)
        self.built = np.zeros(count, dtype=bool)
        self._digests = np.zeros(count, dtype=object)
        self._log_scales: Floats | float = 0.0

    def classify_on_driver(self, stop: StopCheck) -> ModelClass | None:
        """The class of all scenarios, or of the first alone if only `build` can make the others.
        None if `stop()` comes first."""
        scenarios = self._problem.scenarios[
            : 1 if self._problem.front_end.is_built_by_workers else None
        ]
        if (found := self._problem.source.classify(scenarios, stop)) is not None:
            # No worker sees all the models.
            if (
                self._problem.front_end.is_built_by_workers
                and not self._problem.front_end.check_sharing(stop)
            ):
                return None
            self.record_class(scenarios, found)
            # Whatever the source has to work out once, it does here, where Ctrl-C can reach it.
            self.pack(scenarios[:1], 1)
        return found

    def record_class(self, scenarios: Ints, found: ModelClass) -> None:
        if self.model_class is None:
            self._class_so_far = ModelClass.of_union([self._class_so_far, found])
            self._classified[scenarios] = True

    @property
    def model_class(self) -> ModelClass | None:
        """The whole problem's, once it is known. Only then can a worker make its oracles."""
        is_known = self._class_so_far.kind == "nonconvex" or self._classified.all()
        return self._class_so_far if is_known else None

    def pack(self, scenarios: Ints, threads: int) -> bytes:
        source, request = self._problem.source.portion(scenarios), self._request
        return ShardSpec(source, scenarios, replace(request, workers=threads)).pack(False)

    def record_shard(self, scenarios: Ints, facts: dict[str, Any]) -> None:
        """Takes a worker's reply on opening a shard."""
        found, known = np.array(facts["digests"], dtype=object), self.built[scenarios]
        changed = scenarios[known & (self._digests[scenarios] != found)]
        if len(changed):
            # Bounds from two versions of a scenario would prove nothing.
            raise ModelError(
                f"scenario {changed[0]} had other numbers when a second worker built it; `build` "
                "must give the same model every time, so draw random data outside it or seed "
                "them by scenario.index, and give all workers the same files and libraries"
            )
        self._log_scales += np.count_nonzero(~known) * np.log2(facts["scales"])
        self._digests[scenarios], self.built[scenarios] = found, True

    def scales(self) -> tuple[Floats, float]:
        """The geometric means over the scenarios, as one oracle for all of them would give."""
        means = np.exp2(np.divide(self._log_scales, len(self.built)))
        return means[:-1], means[-1]

    @cached_property
    def fingerprint(self) -> str:
        """To be read once every scenario is built."""
        tree, layout, risk = self._problem.tree, self._problem.layout, self._problem.risk
        if self._class_so_far.kind == "nonconvex":
            return combine_models(tree, layout, risk and risk.measure, self._digests.tolist())
        return combine(tree, layout, self._digests.astype(np.uint64))
