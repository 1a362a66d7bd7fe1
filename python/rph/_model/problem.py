"""A stochastic program: a tree, and a model for each of its scenarios."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rph._model.program import Family
from rph._model.source import Source
from rph._model.tree import ScenarioTree


class Problem:
    """Optimise the expected objective over decisions that use only what is known at their stage."""

    tree: ScenarioTree
    _source: Source

    @classmethod
    def _from_source(cls, tree: ScenarioTree, source: Source) -> Problem:
        problem = cls.__new__(cls)
        problem.tree, problem._source = tree, source
        return problem

    @cached_property
    def _families(self) -> list[Family]:
        """Every scenario as arrays, compiled once."""
        return self._source.families(np.arange(len(self.tree)))
