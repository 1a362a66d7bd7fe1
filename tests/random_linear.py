"""Seeded linear problems with everything that a stage-by-stage method must get right, and their
extensive forms by SciPy. Some are infeasible and some unbounded."""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import rph

TREES = ["uneven", "independent", "markov", "wide"]


def _tree(kind, rng):
    """Each scenario's outcome in each stage, and the probabilities."""
    if kind == "wide":
        count = rng.integers(9, 60)
        return np.c_[np.zeros(count, int), np.arange(count)], rng.dirichlet(np.full(count, 2.0))
    if kind == "uneven":
        paths = rng.integers(0, 3, (rng.integers(1, 12), rng.integers(1, 5)))
        paths[:, 0], weights = 0, rng.random(len(paths))
        weights[1:] *= rng.random(len(paths) - 1) > 0.1
        return paths, weights / weights.sum()
    stages, states = rng.integers(3, 6), rng.integers(2, 4)
    paths = np.array([(0, *path) for path in np.ndindex(*[states] * (stages - 1))])
    moves = rng.dirichlet(np.full(states, 3.0), states if kind == "markov" else 1)
    return paths, moves[paths[:, :-1] % len(moves), paths[:, 1:]].prod(axis=1)


class RandomLinear:
    def __init__(self, kind, seed):
        rng = np.random.default_rng([seed, TREES.index(kind)])
        paths, self.probabilities = _tree(kind, rng)
        count, stages = paths.shape
        self.tree = rph.ScenarioTree.from_paths(paths, self.probabilities)
        self.paths, has = paths, lambda chance: rng.random() < chance
        self.stage = np.repeat(np.arange(stages), rng.integers(1, 5, stages))
        row_stage = np.repeat(np.arange(stages), rng.integers(1, 4, stages))
        n, m, whole = len(self.stage), len(row_stage), has(0.3)

        def draw(known, low, high, chance):
            """Numbers that depend on the outcome of their stage, or now and then of a later one."""
            known = np.where(rng.random(known.shape) < 0.05 * has(0.3), stages - 1, known)
            table = rng.uniform(low, high, (paths.max() + 1, *known.shape))
            outcomes = paths[:, known] * (rng.random(known.shape) < 0.6) * has(chance)
            return np.take_along_axis(table.round() if whole else table, outcomes, 0)

        lag = row_stage[:, None] - self.stage
        pattern = (lag >= 0) & (lag <= rng.choice([1, 1, 3])) & (rng.random((m, n)) < 0.7)
        matrix = draw(np.repeat(row_stage[:, None], n, 1), -2, 2, 0.3) * pattern
        level = np.einsum("sij,sj->si", matrix, draw(self.stage, 0, 3, 0.9))
        sense, room = rng.integers(0, 4, m), draw(row_stage, -2 * has(0.3), 1, 0.7)
        self.row_lower = np.where(
            sense == 1, -np.inf, level - (sense > 0) * np.where(sense == 2, room, abs(room))
        )
        self.row_upper = np.where(sense == 2, np.inf, level + (sense > 0) * abs(room))
        cost, is_open = draw(self.stage, -2, 2, 0.3), rng.random((2, n)) < 0.4 * has(0.4)
        lower = np.where(is_open[0], -np.inf, draw(self.stage, -1, 0, 0.3))
        upper = np.where(is_open[1], np.inf, draw(self.stage, 3, 6, 0.3))
        slack = np.eye(m)[:, rng.random(m) < rng.choice([0, 0.5, 1, 1])]
        slack = np.broadcast_to(np.c_[slack, -slack], (count, m, 2 * slack.shape[1]))
        extra = np.ones((count, slack.shape[2]))
        self.matrix = np.concatenate([matrix, slack], axis=2)
        self.cost = np.c_[cost, extra * rng.choice([3, 10, 1e4])]
        self.lower, self.upper = np.c_[lower, 0 * extra], np.c_[upper, np.inf * extra]
        self.constant = draw(np.array([stages - 1]), -5, 5, 0.5)[:, 0]
        self.listed = np.flatnonzero((rng.random(n) > 0.3 * has(0.5)) | (np.arange(n) == 0))
        self.sign = -1 if has(0.3) else 1
        self.risk = rph.CVaR(rng.choice([0.5, 0.9]), rng.choice([0.4, 1])) if has(0.25) else None
        self.odd = rng.random(count) < 0.5 * has(0.15)
        self.units = (
            10 ** rng.uniform(-4, 4, self.cost.shape[1]) if has(0.3) else 1 + 0 * self.cost[0]
        )
        self.integer = np.zeros(len(self.units), dtype=bool)

    def problem(self):
        def build(scenario):
            whole = (np.flatnonzero(self.integer),) if self.integer.any() else False
            s, y = scenario.index, cp.Variable(len(self.units), integer=whole)
            x = cp.multiply(self.units, y)
            rows, rules = self.matrix[s] @ x, []
            equal = self.row_lower[s] == self.row_upper[s]
            if equal.any():
                rules.append(rows[equal] == self.row_lower[s, equal])
            sides = (x, self.lower[s], self.upper[s]), (rows, self.row_lower[s], self.row_upper[s])
            for values, lower, upper in sides:
                for sign, side in (1, upper), (-1, lower):
                    if (kept := np.isfinite(side) & (lower != upper)).any():
                        rules.append(sign * values[kept] <= sign * side[kept])
            cost = self.cost[s] @ x + self.constant[s]
            if self.odd[s]:
                # It changes the scenario's shape and nothing else.
                more = cp.Variable(2, nonneg=True)
                cost, rules = cost + cp.sum(more) - 1, [cp.sum(more) >= 1, *rules]
            stages = [
                {f"y{j}": y[j] for j in self.listed if self.stage[j] == t}
                for t in range(self.tree.num_stages)
            ]
            goal = cp.Minimize(cost) if self.sign > 0 else cp.Maximize(-cost)
            return rph.Subproblem(cp.Problem(goal, rules), stages)

        problem = rph.Problem(self.tree, build)
        return problem.with_risk(self.risk) if self.risk else problem

    def reference(self, policy=None):
        """The status and the optimum, with the listed variables held at a `policy` if given."""
        (count, n), p = self.cost.shape, self.probabilities
        level, weight = (self.risk.level, self.risk.weight) if self.risk else (0, 0)
        lower, upper = self.lower.copy(), self.upper.copy()
        if policy is not None:
            held = policy * self.units[self.listed]
            room = 1e-8 * (1 + abs(held))
            lower[:, self.listed] = np.maximum(lower[:, self.listed], held - room)
            upper[:, self.listed] = np.minimum(upper[:, self.listed], held + room)
        # The columns are each scenario's, each one's excess over the threshold, and the threshold.
        own = sp.eye_array(count * n, count * (n + 1) + 1, format="csr")
        ties = [
            (s * n + j, (self.paths[:, : t + 1] == self.paths[s, : t + 1]).all(1).argmax() * n + j)
            for s in range(count)
            for j, t in zip(self.listed, self.stage[self.listed], strict=True)
        ]
        first, second = np.array(ties).T
        excess = sp.hstack([-sp.block_diag(self.cost[:, None]), sp.eye(count), np.ones((count, 1))])
        rules = [
            LinearConstraint(
                sp.block_diag(self.matrix) @ own, self.row_lower.ravel(), self.row_upper.ravel()
            ),
            LinearConstraint(own[first] - own[second], 0, 0),
            LinearConstraint(excess, self.constant),
        ]
        bounds = Bounds(
            np.r_[lower.ravel(), 0 * p, -np.inf], np.r_[upper.ravel(), p + np.inf, np.inf]
        )
        cost = np.r_[
            (1 - weight) * (p[:, None] * self.cost).ravel(), weight * p / (1 - level), weight
        ]
        is_free = ~np.isin(np.arange(n), [] if policy is None else self.listed)
        whole = np.r_[np.tile(self.integer & is_free, count), 0 * p, 0]
        options = {"presolve": policy is None or bool(whole.any()), "mip_rel_gap": 1e-9}
        solve = partial(milp, constraints=rules, integrality=whole, bounds=bounds)
        if solve(0 * cost, options=options.copy()).status == 2:
            return "infeasible", self.sign * np.inf
        found = solve(cost, options=options.copy())
        if found.status != 0:
            return "unbounded", -self.sign * np.inf
        return "optimal", self.sign * (found.fun + (1 - weight) * p @ self.constant)


class RandomInteger(RandomLinear):
    """With integers in the `first` stage alone, or `anywhere`, or anywhere after a `binary` one."""

    def __init__(self, kind, seed, where):
        super().__init__(kind, seed)
        rng, n = np.random.default_rng(seed), len(self.stage)
        first = np.flatnonzero(self.stage == 0)
        self.integer[:n] = rng.random(n) < 0.5 * (where != "first")
        self.integer[first] = (rng.random(len(first)) < 0.7) | (where == "binary")
        self.integer[0], self.listed = True, np.union1d(self.listed, first)
        self.units[self.integer] = 1
        # An integer with no bound can make any search endless.
        self.lower[:, self.integer] = np.maximum(self.lower[:, self.integer], -4)
        self.upper[:, self.integer] = np.minimum(self.upper[:, self.integer], 7)
        if where == "binary":
            self.lower[:, first], self.upper[:, first], self.risk = 0, 1, None
