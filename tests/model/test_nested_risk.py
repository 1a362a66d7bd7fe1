"""Nested CVaR on trees, against an extensive form in plain CVXPY."""

import pickle
from dataclasses import dataclass, replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import rph

HEDGING = [rph.PHSolver, rph.RandomizedSolver, rph.ParallelSolver, rph.AsyncSolver]
TOL = 1e-5
EXTENSIVE = rph.ExtensiveSolver(tol=TOL, threads=1)
INTERIOR = rph.ExtensiveSolver(tol=TOL, threads=1, oracle="interior")
BENDERS = rph.BendersSolver(tol=TOL, threads=1)
PH = rph.PHSolver(tol=TOL, threads=1)


def nested(paths, weights, values, measure, depth=0):
    """`measure(values, probabilities)` applied at each node, from the leaves up."""
    if len(paths) == 1:
        return values[0]
    below, masses = [], []
    for branch in np.unique(paths[:, depth]):
        own = np.flatnonzero(paths[:, depth] == branch)
        if (mass := weights[own].sum()) > 0:
            below += [
                nested(paths[own], weights[own], [values[k] for k in own], measure, depth + 1)
            ]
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
        return rph.Subproblem(cp.Problem(goal, rules), stages)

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


@pytest.mark.parametrize("seed", [1, 2, 3, 8, 9])
def test_random_trees(seed):
    case = uneven(seed)
    problem, optimum = case.problem, case.optimum()
    for solver in EXTENSIVE, INTERIOR, PH, BENDERS:
        case.check(result := solver.run(problem), optimum)
    case.check(rph.solve(problem, tol=TOL, threads=1), optimum)
    case.check_costs(result)


def test_costs_of_little_weight_are_exact_at_a_loose_tolerance():
    case = uneven(49)
    case.check_costs(rph.ExtensiveSolver(oracle="interior", threads=1).run(case.problem))


@pytest.mark.parametrize("solver", HEDGING)
@pytest.mark.parametrize("kind", ["linear", "quadratic"])
def test_hedging_without_groups(solver, kind):
    case = even(2, 3, 2, kind=kind, sign=-1)
    options = {} if solver is rph.PHSolver else {"seed": 0}
    options |= {} if solver is rph.RandomizedSolver else {"threads": 1}
    case.check(solver(tol=TOL, groups=None, **options).run(case.problem), case.optimum())


@pytest.mark.parametrize("kind", ["quadratic", "conic", "integer"])
def test_other_models(kind):
    case = uneven(1, kind=kind)
    problem, optimum = case.problem, case.optimum()
    for solver in [EXTENSIVE, PH] + [INTERIOR] * (kind != "integer"):
        case.check(result := solver.run(problem), optimum)
    case.check_costs(result)
    with pytest.raises(rph.ModelError, match="ExtensiveSolver"):
        BENDERS.run(problem)


@pytest.mark.parametrize(("level", "weight"), [(0.5, 1), (0.999, 1), (0, 1), (0.7, 0)])
def test_extreme_measures(level, weight):
    case = even(1, 2, 1, 2, 2, level=level, weight=weight)
    problem, optimum = case.problem, case.optimum()
    for solver in PH, BENDERS, INTERIOR:
        case.check(result := solver.run(problem), optimum)
    case.check_costs(result)


@pytest.mark.parametrize(("unit", "money"), [(1e6, 1e-6), (1e-6, 1e6)])
def test_units_do_not_matter(unit, money):
    case = even(2, 2, 2, unit=unit, money=money)
    problem, optimum = case.problem, case.optimum()
    for solver in EXTENSIVE, INTERIOR, BENDERS, PH:
        case.check(solver.run(problem), optimum)


def test_one_branching_is_plain_cvar_and_two_are_not():
    for case, is_same in (even(1, 4, 1), True), (even(3, 3, 1), False):
        plain = case.problem.with_risk(case.risk.measure)
        assert (plain._compiled.fingerprint == case.problem._compiled.fingerprint) == is_same
    result = EXTENSIVE.run(case.problem)
    assert result.objective != pytest.approx(EXTENSIVE.run(plain).objective, rel=1e-3)
    assert result.value_at_risk is None
    assert "Nested" in repr(case.problem)


@pytest.mark.parametrize("solver", [rph.PHSolver, rph.BendersSolver])
def test_going_on_from_earlier_results(solver, tmp_path):
    case, path = even(2, 2, 2), tmp_path / "checkpoint"
    problem, optimum = case.problem, case.optimum()
    early = solver(threads=1, max_passes=3, checkpoint=path).run(problem)
    assert early.status == "pass_limit"
    assert early.bound <= optimum <= early.objective
    case.check(solver(tol=TOL, threads=1, checkpoint=path).run(problem), optimum)
    for other in problem, problem.with_risk(case.risk.measure), replace(case, weight=0.9).problem:
        BENDERS.run(other).save(path)
        start = rph.Result.load(path)
        case.check(solver(tol=TOL, threads=1, start=start).run(problem), optimum)


def newsvendor(tree, demands):
    order, demand = cp.Variable(nonneg=True), cp.Parameter()
    model = cp.Problem(cp.Minimize(order + 1.1 * cp.pos(demand - order)))
    stages = [{"order": order}] + [{}] * (tree.num_stages - 1)
    return rph.Problem.from_parameters(
        tree, rph.Subproblem(model, stages), {demand: demands}
    ), demand


def test_new_values_and_pickles_keep_the_measure():
    case, demands = even(2, 3, level=0.2, weight=0.1), np.array([1.0, 5, 2, 9, 3, 4])
    problem, demand = newsvendor(rph.ScenarioTree.from_branching([2, 3]), np.ones(6))
    problem = problem.with_risk(case.risk).with_values({demand: demands})
    optimum = min(case.value(x + 1.1 * np.maximum(demands - x, 0)) for x in [0, *demands])
    for own in problem, pickle.loads(pickle.dumps(problem)):
        assert BENDERS.run(own).objective == pytest.approx(optimum, rel=TOL)


def test_analyses():
    case, options = uneven(1), {"tol": TOL, "threads": 1}
    problem, optimum = case.problem, case.optimum()
    case.check(rph.evaluate(problem, {"buy": [1, 2]}, **options), case.optimum(first=[1, 2]))
    foresight, gain = case.optimum(foresight=True), rph.evpi(problem, **options)
    assert gain.alternative == pytest.approx(foresight, rel=TOL)
    assert gain.lower - 1e-6 <= abs(optimum - foresight) <= gain.upper + 1e-6
    assert rph.vss(problem, **options).stochastic == pytest.approx(optimum, rel=TOL)


def test_a_dual_is_the_slope_of_the_nested_objective():
    case = even(2, 2, 2)

    def with_room(room):
        def build(scenario):
            cost, rules, stages = case.model(scenario.index)
            limit = cp.sum(stages[0]["buy"]) <= room
            model = cp.Problem(cp.Minimize(cost), [*rules, limit])
            return rph.Subproblem(model, stages, duals={"room": limit})

        return BENDERS.run(rph.Problem(case.tree, build).with_risk(case.risk))

    slope = (with_room(0.49).objective - with_room(0.51).objective) / 0.02
    assert slope > 0.1
    assert with_room(0.5).dual("room") == pytest.approx(slope, rel=1e-3)


def test_files_hold_the_measure(tmp_path):
    import highspy

    case = uneven(1)
    rph.write_smps(case.problem, tmp_path / "model")
    read = EXTENSIVE.run(rph.read_smps(tmp_path / "model"))
    rph.write_mps(case.problem, tmp_path / "whole.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "whole.mps"))
    highs.run()
    assert [read.objective, highs.getObjectiveValue()] == pytest.approx(
        [case.optimum()] * 2, rel=TOL
    )


@pytest.mark.parametrize("solver", [EXTENSIVE, BENDERS, PH])
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_problems_without_an_optimum(solver, status):
    case = even(2, 2, 1)

    def build(scenario):
        cost, rules, stages = case.model(scenario.index)
        if scenario.index == 2 and status == "infeasible":
            rules.append(stages[1]["buy"] >= 9)
        cost -= cp.Variable(nonneg=True) * (scenario.index == 2)
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), stages)

    problem = rph.Problem(case.tree, build).with_risk(case.risk)
    assert solver.run(problem).status == status


def test_refusals():
    risk = even(2, 2).risk
    wide = rph.ScenarioTree.from_branching([2, 2000])
    with pytest.raises(rph.ModelError, match="limit is 2,000,000"):
        newsvendor(wide, np.ones(4000))[0].with_risk(risk)
    with pytest.raises(rph.ModelError, match="simulate cannot follow a policy under Nested"):
        rph.simulate(problem := even(2, 2).problem, rph.solve(problem), problem)

    def build(scenario):
        x = cp.Variable(bounds=[0, 1])
        return rph.Subproblem(cp.Problem(cp.Minimize(-cp.square(x))), [{"x": x}, {}, {}])

    nonconvex = rph.Problem(rph.ScenarioTree.from_branching([2, 2]), build).with_risk(risk)
    for solver in EXTENSIVE, BENDERS, PH:
        with pytest.raises(rph.ModelError, match="Nested needs a linear"):
            solver.run(nonconvex)
