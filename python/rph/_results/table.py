"""The policy with one row for each node and scalar variable."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rph._program.layout import Layout
from rph._results.data import ResultData

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("variable", "stage", "node", "parent", "scenario", "probability", "value")

_BLOCK = 100_000


def scalar_names(layout: Layout, stage: int) -> list[str]:
    """Such as `order` and `level[2,0]`, in the order of `Result.x`."""
    return [
        f"{name}[{','.join(map(str, index))}]" if shape else name
        for name, shape in layout.stages[stage]
        for index in np.ndindex(shape)
    ]


def blocks(result: ResultData) -> Iterator[tuple[NDArray[Any], ...]]:
    """The `COLUMNS`, some rows at a time. There is a block, perhaps empty, for every stage."""
    tree, start = result._tree, 0
    chances = np.bincount(tree._nodes.ravel(), np.repeat(tree.probabilities, tree.num_stages))
    chances[0] = 1.0
    for stage in range(tree.num_stages):
        names = np.array(scalar_names(result._layout, stage), dtype=object)
        width, firsts = len(names), np.unique(tree._nodes[:, stage], return_index=True)[1]
        for first in np.array_split(firsts, len(firsts) * width // _BLOCK + 1):
            node = np.repeat(tree._nodes[first, stage], width)
            yield (
                np.tile(names, len(first)),
                np.full(len(node), stage),
                node,
                tree._parents[node],
                np.repeat(first, width),
                chances[node],
                result.x[first, start : start + width].ravel() + 0.0,
            )
        start += width


def to_frame(result: ResultData) -> pd.DataFrame:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            "Result.to_frame needs pandas; install it with: pip install pandas"
        ) from error
    columns = map(np.concatenate, zip(*blocks(result), strict=True))
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
