"""The subtrees that a cluster's workers hold for Benders decomposition."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rph._frontends.base import Source
from rph._program.family import Family
from rph._program.layout import Layout
from rph._program.model_class import ModelClass
from rph._program.node_graph import Layer, ranges
from rph._types import Ints, StopCheck


@dataclass(eq=False)
class SubtreeSource(Source):
    """They take the place of scenarios."""

    layers: list[Layer]
    children: Ints
    """The whole graph's number for each of the root's children here, increasing."""
    layout = Layout(((), ()))

    def classify(self, scenarios: Ints, stop: StopCheck) -> ModelClass:
        return ModelClass("own")

    def families(self, scenarios: Ints) -> list[Family]:
        return []

    def portion(self, scenarios: Ints) -> SubtreeSource:
        return SubtreeSource(
            _below(self.layers, np.searchsorted(self.children, scenarios)), scenarios
        )


def _below(layers: list[Layer], children: Ints) -> list[Layer]:
    """The graph with only these children of the root, which become the nodes 0, 1, ..."""
    starts, weights = np.array([0, len(children)]), np.zeros(len(children))
    order = np.arange(len(children))
    kept = [layers[0]._replace(starts=starts, children=order, probabilities=weights)]
    nodes = children
    for family, integer, members, futures, starts, later, probabilities in layers[1:]:
        used, members = np.unique(members[nodes], return_inverse=True)
        family = replace(family, scenarios=np.arange(len(used)), values=family.values[used])
        used, futures = np.unique(futures[nodes], return_inverse=True)
        lengths = np.diff(starts)[used]
        edges = ranges(starts[used], lengths)
        nodes, later = np.unique(later[edges], return_inverse=True)
        starts = np.r_[0, np.cumsum(lengths)]
        kept.append(Layer(family, integer, members, futures, starts, later, probabilities[edges]))
    return kept
