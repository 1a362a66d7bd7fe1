"""The source that calls a function of the scenario. The first model decides the front end."""

from __future__ import annotations

from collections.abc import Callable

from rph._frontends.builder import Builder
from rph._frontends.global_state import LOCK
from rph._frontends.subproblem import Subproblem
from rph._program.family import Family
from rph._program.layout import Layout
from rph._program.source import ModelClass, Source
from rph._tree.tree import Scenario, ScenarioTree
from rph._types import Ints, StopCheck


class BuildSource:
    def __init__(self, tree: ScenarioTree, build: Callable[[Scenario], Subproblem]) -> None:
        self.builder = Builder(tree, build)
        self._front_end: Source | None = None

    @property
    def front_end(self) -> Source:
        with LOCK:
            if self._front_end is None:
                self._front_end = _source_for(self.builder, self.builder(0))
            return self._front_end

    @property
    def layout(self) -> Layout:
        return self.front_end.layout

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass | None:
        return self.front_end.classify(scenarios, stop)

    def families(self, scenarios: Ints) -> list[Family]:
        return self.front_end.families(scenarios)

    def portion(self, scenarios: Ints) -> Source:
        return self.front_end.portion(scenarios)


def _source_for(builder: Builder, first: Subproblem) -> Source:
    if first._pyomo:
        from rph._frontends.pyomo.sources import PyomoSource

        return PyomoSource(len(builder.tree), lambda s: builder(s)._pyomo, first._pyomo)
    from rph._frontends.cvxpy.sources import CvxpySource

    return CvxpySource(builder, first)
