"""A plain L-shaped method over HiGHS, as an expert might write it in an afternoon.

It has a box trust region, one cut for each of up to 32 groups of scenarios, and one warm simplex
for all scenarios, which it solves in every iteration. It takes two-stage linear problems whose
second-stage rows have random bounds, and shares no solving code with rph.
"""

from typing import Any

import harness
import highspy
import numpy as np
from harness import Job
from scipy import sparse

from rph._program.flat import FlatProgram

GROUPS = 32
OPTIMAL = highspy.HighsModelStatus.kOptimal


def load(cost: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> highspy.Highs:
    solver = highspy.Highs()
    for option, value in {"output_flag": False, "presolve": "off", "threads": 1}.items():
        solver.setOptionValue(option, value)
    solver.addVars(len(cost), lower, upper)
    solver.changeColsCost(len(cost), np.arange(len(cost)), cost)
    return solver


def add_rows(solver: highspy.Highs, matrix: Any, lower: np.ndarray, upper: np.ndarray) -> None:
    rows = sparse.csr_array(matrix)
    solver.addRows(len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


class LShaped:
    def __init__(self, name: str) -> None:
        problem = harness.load(name)
        family, self.weights = problem._compiled.families[0], problem.tree.probabilities
        spans = family.structure.spans
        is_side = (family.positions >= spans["row_lower"].start) & (
            family.positions < spans["lower"].start
        )
        if problem.tree.num_stages != 2 or problem._compiled.risk or not is_side.all():
            raise NotImplementedError
        self.core = core = FlatProgram.of(family.structure, family.numbers(0))
        self.first = family.structure.listed[: problem._compiled.layout.widths[0]]
        self.second = np.setdiff1d(np.arange(len(core.cost)), self.first)
        self.sides = family.part("row_lower"), family.part("row_upper")
        is_random = np.any([(side != side[0]).any(axis=0) for side in self.sides], axis=0)
        self.late = is_random | (abs(core.matrix[:, self.second]).sum(axis=1) > 0)
        self.random = np.flatnonzero(is_random[self.late])
        if not core.is_linear or len(problem._compiled.families) > 1:
            raise NotImplementedError

    def solve(self) -> tuple[float, dict[str, Any]]:
        core, first, second, late = self.core, self.first, self.second, self.late
        means = [self.weights @ side for side in self.sides]
        mean = load(core.cost, core.lower, core.upper)
        add_rows(mean, core.matrix, *means)
        mean.run()
        x = np.array(mean.getSolution().col_value)[first]

        self.sides = tuple(side[:, late] for side in self.sides)
        self.coupling, self.own = core.matrix[late][:, first], core.matrix[late][:, second]
        self.recourse = load(core.cost[second], core.lower[second], core.upper[second])
        add_rows(self.recourse, self.own, *(side[0] for side in self.sides))
        self.groups = np.array_split(np.arange(len(self.weights)), min(GROUPS, len(self.weights)))
        far = np.full(len(self.groups), np.inf)
        cost = np.r_[core.cost[first], np.ones(len(far))]
        self.master = load(cost, np.r_[core.lower[first], -far], np.r_[core.upper[first], far])
        add_rows(self.master, core.matrix[~late][:, first], *(side[~late] for side in means))

        center, best, forecast, passes = x, np.inf, -np.inf, 0
        radius = 0.05 * max(abs(x).max(), 1.0)
        while True:
            value, passes = self.add_cuts(x) + core.constant, passes + 1
            if value < best:
                radius *= 2 if best < np.inf and 2 * value < best + forecast else 1
                center, best = x, value
            elif value - best > best - forecast:
                radius /= 2
            x, forecast = self.minimise(center, radius)
            while best - forecast <= harness.TOL * abs(best):
                if best - self.minimise(center, np.inf)[1] <= harness.TOL * abs(best):
                    return best, {"passes": passes}
                radius *= 2
                x, forecast = self.minimise(center, radius)

    def minimise(self, center: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
        lower, upper = self.core.lower[self.first], self.core.upper[self.first]
        box = np.maximum(center - radius, lower), np.minimum(center + radius, upper)
        self.master.changeColsBounds(len(center), np.arange(len(center)), *box)
        self.master.run()
        if self.master.getModelStatus() != OPTIMAL:
            return center, -np.inf
        x = np.array(self.master.getSolution().col_value[: len(center)])
        return x, self.master.getObjectiveValue() + self.core.constant

    def add_cuts(self, x: np.ndarray) -> float:
        """Returns the objective at x. It needs complete recourse."""
        solver, shift, rows = self.recourse, self.coupling @ x, self.random
        solver.changeRowsBounds(
            len(shift), np.arange(len(shift)), *(s[0] - shift for s in self.sides)
        )
        lower, upper = (side[:, rows] - shift[rows] for side in self.sides)
        values, prices = np.zeros(len(self.groups)), np.zeros((len(self.groups), len(shift)))
        for group, scenarios in enumerate(self.groups):
            for scenario in scenarios:
                solver.changeRowsBounds(len(rows), rows, lower[scenario], upper[scenario])
                solver.run()
                if solver.getModelStatus() != OPTIMAL:
                    raise RuntimeError("no complete recourse")
                values[group] += self.weights[scenario] * solver.getObjectiveValue()
                prices[group] += self.weights[scenario] * np.array(solver.getSolution().row_dual)
        slopes = prices @ self.coupling
        add_rows(
            self.master, np.c_[slopes, np.eye(len(values))], values + slopes @ x, values + np.inf
        )
        return float(self.core.cost[self.first] @ x + values.sum())


def job(name: str) -> Job:
    """Raises NotImplementedError for a problem that the method does not take."""
    return LShaped(name).solve
