"""What a policy achieves of the constraints across scenarios."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._program.across import Across, spans
from rph._program.coordinates import labelled
from rph._program.layout import Layout, element_names
from rph._results.policy import scenario_labels
from rph._results.sampling import Sample
from rph._tree.tree import ScenarioTree
from rph._types import Floats

ACROSS_COLUMNS = "constraint", "scenario", "probability", "value"

_SHOWN = 5
"""Of an array's elements, and of the scenarios that are given up."""


class Achievements:
    _outcomes: Floats | None
    """Scenarios by the constraints' outcomes, as in `Across.outcomes`. None without a policy. A
    path that became infeasible has infinite excesses."""
    _layout: Layout
    _tree: ScenarioTree

    @property
    def across(self) -> dict[str, float | Floats]:
        """By name, what was achieved of each constraint across scenarios: the mean of its smaller
        side less its larger, in its shape and over the tail if it has a level; or the probability
        with which a chance constraint holds. They are NaN without a policy."""
        achieved: dict[str, float | Floats] = {}
        for own, table in self._tables():
            values = np.full(own.outcomes, np.inf)
            if not np.isinf(table).any():
                values[:] = own.achieved(table, self._tree.probabilities)
            shape = _shape(own)
            achieved[own.name] = (
                labelled(values.reshape(shape), shape, 0) if shape else float(values[0])
            )
        return achieved

    def _tables(self) -> list[tuple[Across, Floats]]:
        """Each constraint with its outcomes."""
        constraints, table = self._layout.across, self._outcomes
        sizes = [own.outcomes for own in constraints]
        table = np.full((len(self._tree), sum(sizes)), np.nan) if table is None else table
        return [(own, table[:, span]) for own, span in zip(constraints, spans(sizes), strict=True)]

    def _across_blocks(self) -> Iterator[tuple[NDArray[Any], ...]]:
        """The table with `ACROSS_COLUMNS`, an element at a time."""
        if not self._layout.across:
            raise ModelError(
                "the problem has no constraints across scenarios; state them as in "
                'rph.Subproblem(model, stages, across={"carbon": rph.Expectation(emitted <= 3e6)})'
            )
        scenarios, weights = scenario_labels(self._tree, self._layout), self._tree.probabilities
        for own, table in self._tables():
            for name, values in zip(_names(own), table.T, strict=True):
                yield np.full(len(table), name, dtype=object), scenarios, weights, values + 0.0

    def _across_rows(
        self, is_sample: bool, noun: str = "scenario", most: int = _SHOWN
    ) -> list[tuple[str, str]]:
        """Names and what was achieved, in words. A sample gets intervals. Of an array, only the
        `most` worst elements are shown."""
        if self._outcomes is None:
            return []
        rows, sample = list[tuple[str, str]](), Sample.of(self._tree)
        for own, table in self._tables():
            if own.kind == "chance":
                rows.append((own.name, _of_chance(own, table[:, 0], sample, is_sample, noun)))
            elif sample.weights[is_known := np.isfinite(table[:, 0])].any():
                rows += _of_means(own, table[is_known], sample.among(is_known), is_sample, most)
        return rows


def _shape(constraint: Across) -> tuple[int, ...]:
    return () if constraint.kind == "chance" else constraint.shape


def _names(constraint: Across) -> list[str]:
    return element_names([(constraint.name, _shape(constraint))])


def _of_chance(constraint: Across, held: Floats, sample: Sample, is_sample: bool, noun: str) -> str:
    (share,), lost = constraint.achieved(held[:, None], sample.weights), np.flatnonzero(held == 0)
    text = f"holds with probability {share:.6g}"
    if is_sample:
        text += " (95%: {:.4g} to {:.4g})".format(*sample.frequency(share))
    first = ", ".join([*map(str, lost[:_SHOWN]), *["..."] * (len(lost) > _SHOWN)])
    count = f"{len(lost):,} of {len(held):,} {noun}{'s' * (len(held) != 1)} ({first})"
    return f"{text}, for {constraint.level:g} asked, and gives up {count if first else 'none'}"


def _of_means(
    constraint: Across, table: Floats, sample: Sample, is_sample: bool, most: int
) -> list[tuple[str, str]]:
    values = np.array(constraint.achieved(table, sample.weights / sample.weights.sum()))
    is_tail, names, rows = constraint.kind == "tail", _names(constraint), []
    where = f" in the worst {100 * (1 - constraint.level):.6g}%" * is_tail
    misses = abs(values) if constraint.kind == "equation" else values
    for k in np.sort(np.argsort(-misses, kind="stable")[:most]).tolist():
        text = f"has a mean excess of {values[k] + 0.0:.6g}"
        if is_sample:
            own = table[:, k]
            _, error = sample.tail(own, constraint.level) if is_tail else sample.mean(own)
            text += f" ± {error:.3g} (95%)"
        rows.append((names[k], text + where))
    if hidden := len(names) - len(rows):
        rows.append((constraint.name, f"has {hidden:,} more element{'s' * (hidden > 1)}, no worse"))
    return rows
