"""What scenarios pay beyond their own cost f under nested CVaR, as a linear program.

`nesting.py` has the formula.
"""

from itertools import pairwise

import numpy as np

from rph._program.family import Family, Pattern, Structure
from rph._program.nesting import Nesting, Slopes
from rph._types import Floats, Ints

_Number = float | Floats
"""One for all scenarios, or one for each."""


def premiums(nesting: Nesting, scenarios: Ints, price: float) -> Family:
    """In its columns, 1 stands for a cost of `price`, and the offsets are listed. Its rows are
    equations, of which the first lacks the term t - f."""
    columns: list[tuple[_Number, _Number, _Number]] = []

    def free(reach: _Number = np.inf) -> int:
        columns.append((0.0, 0.0 - reach, reach))
        return len(columns) - 1

    def split(slopes: Slopes, chance: _Number = 1.0) -> tuple[int, int]:
        """A number's parts above and below 0, priced at its premium."""
        columns.append((price * chance * (slopes.most - 1), 0.0, np.inf))
        columns.append((price * chance * (1 - slopes.least), 0.0, np.inf))
        return len(columns) - 2, len(columns) - 1

    rows: list[dict[int, _Number]] = []
    listed, reached = [], dict[int, _Number]()
    for before, own in pairwise(nesting.branchings):
        # The threshold within R(d) is the scenario's own, since the offsets determine it.
        threshold, (over, under), path = free(), split(before.overall), reached
        measured: dict[int, _Number] = {threshold: 1.0, over: -1.0, under: 1.0}
        for k, chance in enumerate(own.probabilities[own.nodes[scenarios]].T):
            offset, (above, below) = (
                free(np.where(chance > 0, np.inf, 0.0)),
                split(own.slopes, chance),
            )
            rows.append({offset: -1.0, threshold: 1.0, above: 1.0, below: -1.0})
            measured |= {above: own.slopes.most * chance, below: -own.slopes.least * chance}
            path[offset] = (own.children[scenarios] == k).astype(float)
            listed.append(offset)
        # A column for the sum of the offsets so far keeps Benders decomposition's state short.
        reached = {(total := free()): 1.0}
        rows += [measured, path | {total: -1.0}]
    over, under = split(nesting.slopes)
    return _family([reached | {over: 1.0, under: -1.0}, *rows], columns, listed, scenarios)


def _family(
    rows: list[dict[int, _Number]],
    columns: list[tuple[_Number, _Number, _Number]],
    listed: list[int],
    scenarios: Ints,
) -> Family:
    """Each row sums to 0, and a column is its cost and its bounds."""
    width, (costs, lower, upper) = len(columns), zip(*columns, strict=True)
    i = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    matrix, places = Pattern.of(i, np.concatenate([list(row) for row in rows]), width)
    none = Pattern.of(i[:0], i[:0], width)[0]
    structure = Structure(len(rows), matrix, none, np.zeros(width, dtype=bool), np.array(listed))
    entries = [entry for row in rows for entry in row.values()]
    entries = [entries[k] for k in np.argsort(places)]
    numbers = [*costs, 0.0, *entries, *[0.0] * (2 * len(rows)), *lower, *upper]
    positions = np.flatnonzero([np.min(own) != np.max(own) for own in numbers])
    values = np.array([numbers[k] for k in positions]).reshape(-1, len(scenarios)).T.copy()
    base = np.array([np.ravel(own)[0] for own in numbers])
    return Family(structure, base, scenarios, positions, values)
