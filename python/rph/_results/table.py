"""The policy or the duals, with one row for each node and scalar."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from rph._program.layout import Layout, element_names
from rph._program.stages import revealed
from rph._results.data import ResultData
from rph._results.duals import required
from rph._tree.tree import ScenarioTree
from rph._types import Floats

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
        yield from _of_stage(
            tree, stage, names[order], own[:, order], apart == "always" or bool(differ)
        )


def dual_blocks(result: ResultData) -> Iterator[Block]:
    duals, last = required(result._duals), result._tree.num_stages - 1
    (stages, values), names = duals.table(result), np.array(element_names(duals.names), object)
    for stage in range(last + 2):
        own = stages == stage
        yield from _of_stage(
            result._tree, min(stage, last), names[own], values[:, own], stage > last
        )


def _of_stage(
    tree: ScenarioTree, stage: int, names: Any, values: Floats, apart: bool
) -> Iterator[Block]:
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
        yield (
            np.tile(names, len(first)),
            np.full(len(node), stage),
            node,
            tree._parents[node],
            scenario,
            chances[scenario],
            values[first].ravel() + 0.0,
        )


def to_frame(columns: tuple[str, ...], rows: Iterable[Block]) -> pd.DataFrame:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas; install it with: pip install pandas") from error
    joined = map(np.concatenate, zip(*rows, strict=True))
    return pd.DataFrame(dict(zip(columns, joined, strict=True)))
