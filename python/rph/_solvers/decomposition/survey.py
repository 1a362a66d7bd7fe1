"""A first look at a problem: its scale factors, a plan to start from, and a first bound."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rph import _core
from rph._backends.highs import optimal_basis
from rph._program.family import Family
from rph._program.flat import INFINITE, FlatProgram
from rph._solvers.decomposition.mean import MeanProblem
from rph._solvers.parameters import FARTHEST_START, LOOSE_CAP, MEAN_TOL, SCALING_SAMPLE
from rph._solvers.race.control import Control
from rph._types import Floats


class Survey(NamedTuple):
    scales: Floats
    cost_scale: float
    plan: Floats
    """The optimum for the mean, or else zeros."""
    bound: float
    """What that solve has proved of the problem, or -inf."""
    likely_bound: float
    """What a checked solve of the mean would prove, if none was made. Otherwise -inf."""


def survey(mean: MeanProblem, seconds: float, control: Control | None) -> Survey:
    """It takes at most half of the `seconds`."""
    family, probabilities = mean.family, mean.probabilities
    columns, counted = family.structure.columns, probabilities > 0
    average = probabilities[counted] @ family.values[counted]
    values = np.vstack([average, family.values[:: len(counted) // SCALING_SAMPLE + 1]])
    structure = replace(family.structure, listed=np.arange(columns))
    sample = Family(structure, family.base, np.arange(len(values)), family.positions, values)
    plan, bound, likely_bound = np.zeros(columns), -np.inf, -np.inf
    if mean.is_large:
        point, bound = mean.solve(seconds / 2, control)
        plan = plan if point is None else point
        # An interior point has no exact zeros, and beside its tiny values every bound is loose.
        sizes = plan * (abs(plan) > MEAN_TOL * abs(plan).max())
    else:
        oracle = _core.Native([sample], 1, True, optimal_basis)
        if (vertex := oracle.optimum(0, columns, seconds / 2, control)) is not None:
            plan, numbers = np.array(vertex), sample.numbers(0)
            likely_bound = float(numbers[:columns] @ plan + numbers[structure.spans["constant"]][0])
        sizes = plan
    scales, cost_scale = _core.Native([_without_loose_caps(sample, sizes)], 1, True).scales()
    plan = plan * (abs(plan) < FARTHEST_START * scales).all()
    return Survey(scales, cost_scale, plan, bound, likely_bound)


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
