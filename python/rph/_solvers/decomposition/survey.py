"""A first look at a problem: its scale factors, and a plan to start from."""

from dataclasses import replace

import numpy as np

from rph import _core
from rph._backends.highs import optimal_basis
from rph._program.family import Family
from rph._program.flat import INFINITE, FlatProgram
from rph._solvers.parameters import FARTHEST_START, LOOSE_CAP, SCALING_SAMPLE
from rph._solvers.race.control import Control
from rph._types import Floats


def survey(
    family: Family, probabilities: Floats, seconds: float, control: Control | None
) -> tuple[Floats, float, Floats]:
    """Scale factors for the columns and the cost, and the plan for the mean or else zeros."""
    columns, counted = family.structure.columns, probabilities > 0
    mean = probabilities[counted] @ family.values[counted]
    values = np.vstack([mean, family.values[:: len(counted) // SCALING_SAMPLE + 1]])
    structure = replace(family.structure, listed=np.arange(columns))
    sample = Family(structure, family.base, np.arange(len(values)), family.positions, values)
    found = _core.Native([sample], 1, True, optimal_basis).optimum(0, columns, seconds / 2, control)
    plan = np.zeros(columns) if found is None else np.array(found)
    scales, cost_scale = _core.Native([_without_loose_caps(sample, plan)], 1, True).scales()
    return scales, cost_scale, plan * (abs(plan) < FARTHEST_START * scales).all()


def box_bound(family: Family) -> float:
    """A bound on every scenario's cost from its columns' bounds alone, unless that is negative.
    Cuts have rounding errors, so it may be the only proof of an optimum of exactly 0."""
    least, most, spans = family.base.copy(), family.base.copy(), family.structure.spans
    least[family.positions], most[family.positions] = family.values.min(0), family.values.max(0)
    terms = [
        np.where(cost == 0, 0.0, end) * cost
        for cost in (least[spans["cost"]], most[spans["cost"]])
        for end in (least[spans["lower"]], most[spans["upper"]])
    ]
    bound = float(np.min(terms, axis=0).clip(max=INFINITE).sum() + least[spans["constant"]][0])
    return bound if bound >= 0 else -np.inf


def _without_loose_caps(sample: Family, plan: Floats) -> Family:
    """A bound such as 1e12 stands for none. If such bounds set the scale factors, the numbers that
    matter would be lost in the tolerances."""
    program, spans = FlatProgram.of(sample.structure, sample.numbers(0)), sample.structure.spans
    matrix = abs(program.matrix).tocoo()
    # A variable may have to make up for everything else in any of its rows.
    forced = np.max([program.row_lower, -program.row_upper, 0 * matrix.sum(axis=1)], axis=0)
    rows, columns = matrix @ abs(plan) + forced, abs(plan)
    np.maximum.at(columns, matrix.col, rows[matrix.row] / matrix.data)
    rows = np.maximum(rows, matrix @ columns)
    base, values = sample.base.copy(), sample.values.copy()
    limits, ends = np.full(len(base), np.inf), np.zeros(len(base))
    for lower, upper, sizes in ("lower", "upper", columns), ("row_lower", "row_upper", rows):
        for span, end in (spans[lower], -np.inf), (spans[upper], np.inf):  # type: ignore[index]
            limits[span], ends[span] = np.where(sizes > 0, LOOSE_CAP * sizes, np.inf), end
    for numbers, at in (base, slice(None)), (values, sample.positions):
        is_loose = (abs(numbers) > limits[at]) & (np.sign(numbers) == np.sign(ends[at]))
        np.copyto(numbers, ends[at], where=is_loose)
    return replace(sample, base=base, values=values)
