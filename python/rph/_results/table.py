"""The policy or the duals, with one row for each node and scalar."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from rph._program.coordinates import STRAYS, presence
from rph._program.layout import Layout, element_names
from rph._program.stages import revealed
from rph._results.data import ResultData
from rph._results.duals import required
from rph._results.policy import scenario_labels
from rph._tree.tree import ScenarioTree
from rph._types import Bools, Floats

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("variable", "stage", "node", "parent", "scenario", "probability", "value")
DUAL_COLUMNS = ("constraint", *COLUMNS[1:])

Block = tuple[NDArray[Any], ...]
"""The columns of some rows."""

Apart = Literal["never", "if_different", "always"]

_BLOCK = 100_000


def scalar_names(layout: Layout, stage: int) -> list[str]:
    """In the order of `Result.x`."""
    return element_names(layout.stages[stage])


def blocks(
    tree: ScenarioTree, layout: Layout, x: Floats, apart: Apart = "never"
) -> Iterator[Block]:
    """There is a block, perhaps empty, for every stage. `apart` says when the scenarios of a node
    have rows of their own."""
    for stage, own in enumerate(np.split(x, np.cumsum(layout.widths)[:-1], axis=1)):
        differ = (
            apart == "if_different" and revealed(np.nan_to_num(own), tree._nodes[:, [stage]]).any()
        )
        names, order = np.array(scalar_names(layout, stage), object), layout.shown_scalars(stage)
        present = presence([shape for _, shape in layout.stages[stage]], len(tree))
        is_apart = apart == "always" or bool(differ)
        yield from _of_stage(tree, layout, stage, names[order], own[:, order], present, is_apart)


def dual_blocks(result: ResultData) -> Iterator[Block]:
    duals, last = required(result._duals), result._tree.num_stages - 1
    (stages, values), names = duals.table(result), np.array(element_names(duals.names), object)
    present = presence([shape for _, shape in duals.names], len(values))
    sizes = [math.prod(shape) for _, shape in duals.names]
    is_shown = np.repeat([name != STRAYS for name, _ in duals.names], sizes)
    for stage in range(last + 2):
        own = (stages == stage) & is_shown
        part = names[own], values[:, own], None if present is None else present[:, own]
        yield from _of_stage(result._tree, result._layout, min(stage, last), *part, stage > last)
    tree, shown = result._tree, scenario_labels(result._tree, result._layout)
    for name, (grid, owners, elements) in result._layout.scattered.items():
        scenario, at = owners.clip(min=0), np.where(owners < 0, 0, last)
        node, chances = tree._nodes[scenario, at], np.append(tree.probabilities, 1.0)[owners]
        names, prices = np.array(element_names([(name, grid)]), object), values[scenario, elements]
        yield names, at, node, tree._parents[node], shown[scenario], chances, prices + 0.0


def _of_stage(
    tree: ScenarioTree,
    layout: Layout,
    stage: int,
    names: Any,
    values: Floats,
    present: Bools | None,
    apart: bool,
) -> Iterator[Block]:
    """What is not `present` in a scenario gets no row."""
    shown = scenario_labels(tree, layout)
    labels, names = tree._nodes[:, stage], np.array(names, dtype=object)
    firsts, chances = np.arange(len(tree)), tree.probabilities
    if not apart:
        firsts = np.unique(labels, return_index=True)[1]
        chances = (
            np.bincount(labels, chances).astype(float)[labels] if stage else np.ones(len(tree))
        )
    for first in np.array_split(firsts, len(firsts) * len(names) // _BLOCK + 1):
        scenario = np.repeat(first, len(names))
        node = labels[scenario]
        block = (
            np.tile(names, len(first)),
            np.full(len(node), stage),
            node,
            tree._parents[node],
            shown[scenario],
            chances[scenario],
            values[first].ravel() + 0.0,
        )
        yield block if present is None else tuple(own[present[first].ravel()] for own in block)


def to_frame(columns: tuple[str, ...], rows: Iterable[Block]) -> pd.DataFrame:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas; install it with: pip install pandas") from error
    joined = map(np.concatenate, zip(*rows, strict=True))
    return pd.DataFrame(dict(zip(columns, joined, strict=True)))
