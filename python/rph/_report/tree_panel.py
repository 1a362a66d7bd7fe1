"""A scenario tree as a drawing."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rph._report.panels import BLUE, whole_ticks
from rph._tree.tree import ScenarioTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST = 256
"""More scenarios than this would be a solid block of ink."""


def draw_tree(ax: Axes, tree: ScenarioTree) -> None:
    """A node's height is its value if that is one number that tells it apart, or its place."""
    from matplotlib.collections import LineCollection

    nodes, stages, values = tree._nodes, tree.num_stages, tree.values
    order = np.lexsort(nodes.T[::-1])
    chances = np.bincount(nodes.ravel(), np.repeat(tree.probabilities, stages))
    shown = order
    if len(order) > _MOST:
        # One from each run of neighbours, at random: a fixed stride would take one branch only.
        runs = np.array_split(order, _MOST)
        rng = np.random.default_rng(0)
        shown = np.array([rng.choice(run) for run in runs])

    heights = np.zeros(len(chances))
    if values is not None and values.size == nodes.size and values.dtype.kind in "biuf":
        heights[nodes] = values.reshape(nodes.shape)
    # Where many nodes have one value, as with independent outcomes, they would hide each other.
    if heights.any() and 2 * len(np.unique(heights)) > len(heights):
        ax.set_ylabel("value")
    else:
        ranks = np.repeat(np.argsort(order), stages)
        heights = -np.bincount(nodes.ravel(), ranks) / np.bincount(nodes.ravel())
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)

    drawn, first = np.unique(nodes[shown], return_index=True)
    stage, parents = first % stages, tree._parents[drawn[1:]]
    ends = np.c_[stage, heights[drawn]]
    edges = np.stack([np.c_[stage[1:] - 1, heights[parents]], ends[1:]], axis=1)
    few = len(shown) <= 40
    widths = 0.3 + 4 * np.sqrt(chances[drawn[1:]])
    ax.add_collection(LineCollection(list(edges), linewidths=widths, color=BLUE, alpha=0.55))
    sizes = (12 if few else 2) + 60 * chances[drawn]
    ax.scatter(stage, heights[drawn], s=sizes, color=BLUE, linewidths=0)
    part = f" ({len(shown)} drawn)" if len(shown) < len(tree) else ""
    ax.set_title(f"Tree of {len(tree):,} scenario{'s' * (len(tree) > 1)}{part}")
    ax.set_xlabel("stage (wider lines are likelier)")
    whole_ticks(ax)
