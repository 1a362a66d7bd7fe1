"""Nested CVaR on trees, against an extensive form in plain CVXPY."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import rph

HEDGING = [rph.PHSolver, rph.RandomizedSolver, rph.ParallelSolver, rph.AsyncSolver]
TOL = 1e-5


def nested(paths, weights, values, measure, depth=0):
    """`measure(values, probabilities)` applied at each node, from the leaves up."""
    if len(paths) == 1:
        return values[0]
    below, masses = [], []
    for branch in np.unique(paths[:, depth]):
        own = np.flatnonzero(paths[:, depth] == branch)
        if (mass := weights[own].sum()) > 0:
            below += [nested(paths[own], weights[own], [values[k] for k in own], measure, depth + 1)]
            masses.append(mass)
    return measure(below, np.array(masses) / sum(masses))


@dataclass
class Case:
    """Stock is bought at each stage, and what is short of the demand comes at a higher price."""

    paths: np.ndarray
    """Scenarios by stages: the branch taken. The last column tells apart those of a last node."""
    weights: np.ndarray
    level: float = 0.6
    weight: float = 0.5
    kind: str = "linear"
    sign: int = 1
    unit: float = 1.0
    money: float = 1.0
    seed: int = 0

    @property
    def tree(self):
        stages = range(1, self.paths.shape[1])
        labels = [np.unique(self.paths[:, :t], axis=0, return_inverse=True)[1] for t in stages]
        bundles = [[np.flatnonzero(own == k).tolist() for k in set(own.ravel())] for own in labels]
        return rph.ScenarioTree.from_partitions(bundles, self.weights)

    def model(self, s, unit=1.0, money=1.0):
        path, stock, cost, rules, stages = self.paths[s], np.zeros(2), 0, [], []
        for t in range(len(path) - 1):
            known = np.random.default_rng([self.seed, *path[: t + 1], t])
            seen = np.random.default_rng([self.seed, *path[: t + 2], t, 1])
            buy, short = cp.Variable(2, integer=self.kind == "integer"), cp.Variable(2, nonneg=True)
            stock = stock + buy + short - unit * seen.uniform(0, 4, 2)
            rules += [buy >= 0, cp.sum(buy) <= 5 * unit, stock >= 0]
            cost += (known.uniform(1, 3, 2) @ buy + seen.uniform(3, 6, 2) @ short) / unit
            cost += 0.2 * cp.sum(stock) / unit + seen.uniform(-1, 1)
            if self.kind == "quadratic":
                cost += known.uniform(0.1, 0.5) * cp.sum_squares(buy / unit)
            if self.kind == "conic":
                rules.append(cp.norm(buy) <= 3 * unit)
            stages.append({"buy": buy})
        return money * cost, rules, stages

    def build(self, scenario):
        cost, rules, stages = self.model(scenario.index, self.unit, self.money)
        goal = cp.Minimize(cost) if self.sign > 0 else cp.Maximize(-cost)
        return rph.Subproblem(cp.Problem(goal, rules), stages, duals={"room": rules[1]})

    @property
    def risk(self):
        return rph.Nested(rph.CVaR(self.level, self.weight))

    @property
    def problem(self):
        return rph.Problem(self.tree, self.build).with_risk(self.risk)

    def optimum(self, first=None, foresight=False):
        models, seen = [self.model(s) for s in range(len(self.paths))], {}
        rules = [rule for _, own, _ in models for rule in own]
        for path, (_, _, stages) in zip(self.paths, models, strict=True):
            for t, stage in enumerate([] if foresight else stages):
                rules.append(stage["buy"] == seen.setdefault(tuple(path[: t + 1]), stage["buy"]))
        if first is not None:
            rules.append(models[0][2][0]["buy"] == first)

        def measure(values, p):
            values, t, value = cp.hstack(values), cp.Variable(), cp.Variable()
            tail = t + p @ cp.pos(values - t) / (1 - self.level)
            rules.append(value >= (1 - self.weight) * p @ values + self.weight * tail)
            return value

        root = nested(self.paths, self.weights, [cost for cost, _, _ in models], measure)
        whole = cp.Problem(cp.Minimize(root), rules)
        # Clarabel takes no integers.
        exact = {"solver": "SCIPY", "scipy_options": {"mip_rel_gap": 0}}
        value = whole.solve(**exact) if self.kind == "integer" else whole.solve("CLARABEL")
        return self.sign * self.money * value

    def value(self, costs):
        def measure(values, p):
            values = np.array(values)
            tail = min(t + p @ np.maximum(values - t, 0) / (1 - self.level) for t in values)
            return (1 - self.weight) * p @ values + self.weight * tail

        return self.sign * nested(self.paths, self.weights, self.sign * costs, measure)

    def own_cost(self, s, x):
        cost, rules, stages = self.model(s)
        for stage, value in zip(stages, x.reshape(-1, 2) / self.unit, strict=True):
            rules.append(cp.abs(stage["buy"] - value) <= 1e-6)
        solver = "SCIPY" if self.kind == "integer" else "CLARABEL"
        return self.sign * self.money * cp.Problem(cp.Minimize(cost), rules).solve(solver)

    def check(self, result, optimum, tol=TOL):
        assert result.status == "optimal", result.message
        assert result.objective == pytest.approx(optimum, rel=tol)
        assert self.sign * (result.bound - optimum) <= 1e-7 * abs(optimum)
        assert result.x.shape == (len(self.paths), 2 * self.paths.shape[1] - 2)
        assert result.objective == pytest.approx(self.value(result.scenario_costs), rel=1e-12)

    def check_costs(self, result):
        own = [self.own_cost(s, x) for s, x in enumerate(result.x)]
        assert result.scenario_costs == pytest.approx(own, rel=1e-4)


def even(*branching, **settings):
    paths = np.array(list(product([0], *map(range, branching))))
    return Case(paths, np.full(len(paths), 1 / len(paths)), **settings)


def uneven(seed, **settings):
    rng, paths = np.random.default_rng(seed), [[0]]
    for stage in range(rng.integers(2, 5)):
        paths = [[*p, k] for p in paths for k in range(rng.integers(1 + (stage == 1), 4))]
    weights = rng.dirichlet(np.ones(len(paths))) * (rng.random(len(paths)) > 0.3 * (seed % 2))
    weights[0] += 0.01
    drawn = {"level": rng.choice([0.3, 0.5, 0.8, 0.99]), "weight": rng.choice([0.2, 0.5, 0.95, 1])}
    drawn |= {"sign": rng.choice([-1, 1]), "seed": seed}
    return Case(np.array(paths), weights / weights.sum(), **drawn | settings)
