"""Seeded problems with numbers of extreme sizes. Each is a disguise of a tame one, whose extensive
form gives the right answer by CVXPY.

    python tests/random_extremes.py FIRST_SEED LAST_SEED [SOLVER ...]

tries a range of seeds, and prints every false claim.
"""

import math
import sys
import time
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import rph
from rph._frontends.base import ArraySource
from rph._problem import as_problem

KINDS = ["linear", "linear", "quadratic", "conic", "integer"]
HAZARDS = ["penalty", "shortage", "far bounds", "offset", "big-M", "slope", "tiny entries", "zero"]
SOLVERS = {
    "solve": lambda **options: lambda problem: rph.solve(problem, threads=1, seed=0, **options),
    "extensive": lambda max_time, **_: rph.ExtensiveSolver(threads=1, max_time=max_time).run,
    "interior": lambda max_time, **_: (
        rph.ExtensiveSolver(oracle="interior", threads=1, max_time=max_time).run
    ),
    "benders": lambda **options: rph.BendersSolver(threads=1, seed=0, **options).run,
    "ph": lambda **options: rph.PHSolver(threads=1, seed=0, **options).run,
    "randomized": lambda **options: rph.RandomizedSolver(seed=0, **options).run,
    "parallel": lambda **options: rph.ParallelSolver(threads=2, seed=0, **options).run,
    "async": lambda **options: rph.AsyncSolver(threads=1, seed=0, **options).run,
}


class Extreme:
    """The tame problem has small whole numbers, and is feasible unless it has a shortage."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 26])
        self.hazard, self.kind = HAZARDS[seed % len(HAZARDS)], KINDS[rng.integers(len(KINDS))]
        branching = [[2], [3], [5], [11], [2, 2], [3, 2], [2, 1, 2]][rng.integers(7)]
        count, stages, width = math.prod(branching), len(branching) + 1, rng.integers(1, 4)
        self.tree = rph.ScenarioTree.from_branching(branching, rng.dirichlet(np.full(count, 4.0)))
        self.nodes = np.arange(count)[:, None] // np.cumprod([1, *branching[::-1]])[::-1]
        self.stage = stage = np.repeat(np.arange(stages), width)
        row_stage = np.repeat(np.arange(stages), rng.integers(1, 4))
        n, m, has = len(stage), len(row_stage), lambda chance: rng.random() < chance

        def adapted(known, low, high):
            table = rng.integers(low, high + 1, (count, len(known))).astype(float)
            return table[self.nodes[:, known], np.arange(len(known))]

        def power(low, high):
            return 10.0 ** rng.integers(low, high + 1)

        middle = rng.integers(-2, 6, n).astype(float)
        self.integer = (rng.random(n) < 0.4 * (self.kind == "integer")) & (has(0.5) | (stage == 0))
        self.integer[0] = self.kind == "integer"
        is_open = (rng.random((2, n)) < 0.3) & ~self.integer
        self.lower = np.where(is_open[0], -np.inf, middle - rng.integers(0, 5, n))
        self.upper = np.where(is_open[1], np.inf, middle + rng.integers(1, 6, n))
        self.matrix = rng.integers(-4, 5, (m, n)) * (stage <= row_stage[:, None]) * 1.0
        self.matrix *= rng.random((m, n)) < 0.7
        self.matrix[np.arange(m), width * row_stage + rng.integers(width, size=m)] += 0.5
        self.equal = rng.random(m) < 0.15
        least = -6 if self.hazard == "shortage" else 0
        self.sides = self.matrix @ middle + adapted(row_stage, least, 6) * ~self.equal
        self.cost = rng.integers(-5, 8, n) + adapted(stage, -2, 2) * has(0.5)
        self.squares = rng.integers(0, 3, n) * 0.5 * (self.kind == "quadratic")
        self.constant, self.sign = rng.choice([0.0, 0.0, 13.0]), rng.choice([1, -1])
        level, weight = rng.choice([0, 0.5, 0.9]), rng.choice([0.3, 1.0])
        self.risk = rph.CVaR(level, weight) if has(0.3) else None

        hazards = {self.hazard, HAZARDS[rng.choice([0, 2, 3, 4])] if has(0.25) else None}
        self.price = (
            power(9, 13) if "shortage" in hazards else power(5, 13) * ("penalty" in hazards)
        )
        self.far = power(8, 16) if "far bounds" in hazards else np.inf
        self.offset = power(3, 9) * rng.integers(0, 4, n) * ("offset" in hazards)
        self.far = max(self.far, 10 * self.offset.max())
        self.is_expanded = has(0.3)
        is_gated = np.isfinite(self.lower) & ~self.integer & (rng.random(n) < 0.6)
        self.gated = np.flatnonzero(is_gated & ("big-M" in hazards))
        self.big, self.charge = power(5, 14), rng.integers(1, 9, len(self.gated))
        self.margin = 2.0 ** -min(rng.integers(17, 36), 33) * ("slope" in hazards)
        self.dust = np.zeros((m, n))
        if "tiny entries" in hazards:
            is_free = (self.matrix == 0) & (stage <= row_stage[:, None]) & ~self.equal[:, None]
            self.dust = 10.0 ** rng.uniform(-30, -14, (m, n)) * is_free
            # Not even at a far bound or a vast price may it change the problem.
            self.dust = np.minimum(
                self.dust, 1e-9 / max(self.far if self.far < np.inf else 1.0, self.price, 1.0)
            )
        spread = rng.choice([0, 0, 2, 5]) * (not self.offset.any() and not self.margin)
        self.units = np.where(self.integer, 1, 10 ** rng.uniform(-spread, spread, n))
        self.row_units = 10 ** rng.uniform(-spread, spread, m)
        self.money = 10 ** rng.uniform(-spread, spread)
        # Each scenario's own large level, from which one row's two sides are both measured.
        self.levels = power(5, 10) * rng.uniform(1, 2, count).round(2) * has(0.5)
        self.levels *= "offset" in hazards
        self.status, self.least, self.most = self._reference()
        if self.hazard == "zero" and self.status == "optimal":
            self.constant -= self.most
            self.least, self.most = self.least - self.most, 0.0

    @property
    def is_linear(self):
        return not self.squares.any() and self.kind != "conic"

    def _optimum(self, price, only_slack=False):
        """Of the tame extensive form."""
        (count, n), p = self.cost.shape, self.tree.probabilities
        _, places = np.unique(self.nodes[:, self.stage] * n + np.arange(n), return_inverse=True)
        places, column = places.reshape(count, n), np.zeros(places.max() + 1, dtype=int)
        column[places] = np.arange(n)
        whole = (np.flatnonzero(self.integer[column]),) if self.integer.any() else False
        x = cp.Variable(len(column), integer=whole, bounds=[self.lower[column], self.upper[column]])
        x, slack = x[places], cp.Variable(self.sides.shape, nonneg=True)
        rows = x @ self.matrix.T - self.sides - slack * bool(price)
        rules = [rows <= 0, *[rows[:, self.equal] >= 0] * bool(self.equal.any())]
        costs = cp.sum(cp.multiply(self.cost, x), axis=1) + price * cp.sum(slack, axis=1)
        if self.squares.any():
            costs += cp.square(x) @ self.squares
        if self.kind == "conic":
            costs += 3 * cp.norm(x - 1, axis=1)
        if len(self.gated):
            gates = cp.Variable(len(column), boolean=True)[places[:, self.gated]]
            rules.append(
                x[:, self.gated] - np.tile(self.lower[self.gated], (count, 1)) <= 500 * gates
            )
            costs += gates @ self.charge
        costs = cp.sum(slack, axis=1) if only_slack else costs + self.constant
        goal = p @ costs
        if self.risk:
            threshold = cp.Variable()
            tail = threshold + p @ cp.pos(costs - threshold) / (1 - self.risk.level)
            goal = (1 - self.risk.weight) * goal + self.risk.weight * tail
        form, backend = cp.Problem(cp.Minimize(goal), rules), {"canon_backend": "CPP"}
        if self.is_linear or only_slack:
            form.solve("SCIPY", scipy_options={"mip_rel_gap": 0, "presolve": False}, **backend)
        elif form.is_mixed_integer():
            form.solve("SCIP", scip_params={"numerics/feastol": 1e-8, "limits/time": 2}, **backend)
            if form.status == "optimal":
                # SCIP meets the squares only to a tolerance, so the rest is solved again.
                whole = [own for own in form.variables() if own.attributes["boolean"]]
                held = {id(own): cp.Constant(own.value.round()) for own in whole}
                form = cp.Problem(
                    form.objective.tree_copy(held), [rule.tree_copy(held) for rule in rules]
                )
                form.solve(
                    "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10, **backend
                )
        else:
            form.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10, **backend)
        is_far = form.status == "optimal" and abs(form.value) > 1e3 * (1 + price)
        return ("unknown" if is_far else form.status), form.value

    def _reference(self):
        """The status, and two numbers between which the optimum lies."""
        gain = -7.0 * bool(self.margin)
        try:
            is_searched = len(self.gated) or self.integer.any()
            if self.hazard == "shortage":
                status, need = self._optimum(1.0, only_slack=True)
                if status == "optimal" and need > 1e-3:
                    if is_searched and self._is_unbounded_relaxed(1e3):
                        return "unknown", None, None
                    # Under CVaR the rest of the cost may grow with the price too.
                    (low, rest), (high, more) = self._optimum(1e3), self._optimum(1e4)
                    if not (low == high == "optimal" and abs(more - rest - 9e3 * need) < 100):
                        return "unknown", None, None
                    return status, self.price * need - 2e3, self.price * need + 2e3
            if is_searched and self._is_unbounded_relaxed(0.0):
                return "unknown", None, None
            status, most = self._optimum(0.0)
            if status != "optimal":
                is_told = status == "unbounded" and self.far == np.inf and not self.dust.any()
                return status if is_told else "unknown", None, None
            status, least = self._optimum(1e3) if self.price else (status, most)
        except cp.SolverError:
            return "unknown", None, None
        if status != "optimal":
            return "unknown", None, None
        return status, min(least, most) + gain, most + gain

    def _is_unbounded_relaxed(self, price):
        """A search cannot be trusted to notice."""
        whole = self.gated, self.integer
        self.gated, self.integer = self.gated[:0], np.zeros_like(self.integer)
        status, (self.gated, self.integer) = self._optimum(price)[0], whole
        return status != "optimal"

    def problem(self):
        units, offset = self.units, self.offset
        costs, sides = cp.Parameter(len(units)), cp.Parameter(len(self.equal))
        bounds = [
            np.maximum((self.lower + offset) * units, -self.far * units),
            np.minimum((self.upper + offset) * units, self.far * units),
        ]
        whole = (np.flatnonzero(self.integer),) if self.integer.any() else False
        y = cp.Variable(len(units), integer=whole, bounds=bounds)
        x = cp.multiply(1 / units, y) - offset
        rows = (self.matrix + self.dust) @ x - sides
        cost, rules = costs @ x + self.constant, []
        stages = [{"x": y[self.stage == t]} for t in range(self.tree.num_stages)]
        if self.price:
            slack = cp.Variable(len(self.equal), nonneg=True)
            rows, cost = rows - slack, cost + self.price * cp.sum(slack)
        rows = cp.multiply(self.row_units, rows)
        rules += [rows[self.equal] == 0] if self.equal.any() else []
        values = {costs: self.cost, sides: self.sides}
        if self.levels.any() and not self.equal.all():
            level, between = cp.Parameter(), cp.Variable(int((~self.equal).sum()))
            rules += [rows[~self.equal] + level <= between, between <= level]
            values[level] = self.levels
        elif not self.equal.all():
            rules.append(rows[~self.equal] <= 0)
        if self.squares.any() and self.is_expanded and offset.max() < 1e7:
            cost += (self.squares / units**2) @ cp.square(y) + self.squares @ offset**2
            cost -= (2 * self.squares * offset) @ y
        elif self.squares.any():
            cost += self.squares @ cp.square(x)
        if self.kind == "conic":
            cost += 3 * cp.norm(x - 1)
        for j, charge in zip(self.gated, self.charge, strict=True):
            stages[self.stage[j]][f"gate{j}"] = gate = cp.Variable(boolean=True)
            rules.append(x[j] - self.lower[j] <= self.big * gate)
            cost += charge * gate
        if self.margin:
            # A trade that gains next to nothing, but on a volume that makes it 7 in all.
            bought, sold = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
            rules += [sold <= bought, bought <= 7 / self.margin]
            cost += bought - (1 + self.margin) * sold
        goal = cp.Minimize if self.sign > 0 else cp.Maximize
        model = cp.Problem(goal(self.sign * self.money * cost), rules)
        problem = rph.Problem.from_parameters(self.tree, rph.Subproblem(model, stages), values)
        return problem.with_risk(self.risk) if self.risk else problem

    def false_claims(self, result):
        if result.status in ("infeasible", "unbounded"):
            return [] if result.status == self.status else [result.status]
        unit = self.sign * self.money
        value, bound = result.objective / unit, result.bound / unit
        if self.status == "unbounded":
            return ["a bound where there is none"] * math.isfinite(bound)
        size = max(abs(self.least), abs(self.most))
        slack = 1e-6 * size + 2e-6 + 1e-15 * self.offset.max()
        # A square that is multiplied out is rounded before rph sees it.
        slack += (
            1e-15 * self.squares @ self.offset**2 * (self.is_expanded and self.offset.max() < 1e7)
        )
        # The trade's terms and the levels are so large that their rounding shows.
        rounding = (1e-14 / self.margin if self.margin else 0.0) + 1e-12 * self.levels.max()
        is_optimal, is_policy = result.status == "optimal", math.isfinite(result.objective)
        is_policy &= "no exactly feasible policy" not in result.message
        # An optimum of 0 is proved to within `tol` of an ordinary term.
        gap = 1.01e-4 * (10 if self.hazard == "zero" else size)
        too_low = 10 * slack + rounding + 1e-4 * size
        claims = {
            "bound": bound > self.most + slack,
            "objective": is_policy and value < self.least - too_low,
            "optimal": is_optimal and value > self.most + gap + 10 * slack + rounding,
            "gap": is_optimal and not result.gap <= 1e-4,
            **(self._false_policy(result, unit) if is_policy else {}),
        }
        return [claim for claim, is_false in claims.items() if is_false]

    def _false_policy(self, result, unit):
        scenarios = range(len(self.tree))
        x = np.array([result.path("x", s) for s in scenarios]) / self.units - self.offset
        gates = np.array([[result.path(f"gate{j}", s)[0] for j in self.gated] for s in scenarios])
        room = 1e-5 * (1 + abs(x).max()) + 1e-14 * self.offset.max() + 1e-12 * self.levels.max()
        rows = x @ self.matrix.T - self.sides
        slack = np.maximum(rows, 0) * bool(self.price)
        excess = np.where(self.equal, abs(rows - slack), rows - slack).max()
        excess = max(excess, (self.lower - x).max(), (x - self.upper).max())
        excess = max(excess, ((x - self.lower)[:, self.gated] * (gates == 0)).max(initial=0))
        whole = np.c_[x[:, self.integer], gates]
        is_broken = excess > 10 * room or (whole != whole.round()).any()
        costs = (self.cost * x).sum(axis=1) + x**2 @ self.squares + gates @ self.charge
        costs += self.constant + 3 * np.linalg.norm(x - 1, axis=1) * (self.kind == "conic")
        # A row that is met to rounding need not be paid for.
        least = (
            costs
            + self.price * np.maximum(slack - 10 * room, 0).sum(axis=1)
            - 7 * bool(self.margin)
        )
        rounding = 1e-13 * (1 + self.offset.max() + self.levels.max())
        most = costs + self.price * (slack + rounding).sum(axis=1)
        told = result.scenario_costs / unit
        error = 1e-3 * (1 + abs(told) + abs(result.objective / unit))
        # Amounts below 1e-13 of the terms are noise, as the manual says.
        error += 1e-13 * 14 / self.margin if self.margin else 0.0
        is_off = (told < least - error) | (told > most + error) & (result.status == "optimal")
        return {"policy": is_broken, "scenario costs": is_off.any()}


def sweep(seeds, names, **limits):
    """Counts the statuses by hazard and solver, and lists the false claims."""
    counts, false, seconds = Counter(), [], Counter()
    for seed in seeds:
        began = time.process_time()
        if (case := Extreme(seed)).status == "unknown":
            continue
        problem = case.problem()
        # Checking each answer in CVXPY's expressions would take most of the time.
        plain = problem._compiled.risk_neutral.source
        source = ArraySource(plain.layout, plain.families(problem._compiled.scenarios))
        arrays = as_problem(problem._compiled.with_source(source))
        seconds["reference"] += time.process_time() - began
        for name in names:
            began = time.process_time()
            try:
                result = SOLVERS[name](**limits)(arrays if seed % 5 or name != "solve" else problem)
                status, claims = result.status, case.false_claims(result)
            except rph.ModelError:
                if name not in ("benders", "interior"):
                    raise
                continue
            except rph.SolveError:
                status, claims = "error", []
            seconds[name] += time.process_time() - began
            counts[case.hazard, name, "right" if status == case.status else status] += 1
            about = f"{seed} {case.hazard}, {case.kind}, {case.risk}: {name} {status}"
            false += [f"{about}, false {claim}" for claim in claims]
            if claims or status == "error" or (status != case.status and name == "extensive"):
                print(about, *claims, flush=True)
    return counts, false, seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = sys.argv[3:] or list(SOLVERS)
    counts, false, seconds = sweep(
        range(*map(int, sys.argv[1:3])), chosen, max_time=0.15, max_passes=60
    )
    for hazard in HAZARDS:
        for name in chosen:
            own = {key[2]: count for key, count in counts.items() if key[:2] == (hazard, name)}
            print(f"{hazard:13} {name:11}", *(f"{key} {own[key]}" for key in sorted(own)), sep="  ")
    print({name: round(own, 1) for name, own in seconds.items()})
    sys.exit(f"{len(false)} false claims" if false else 0)
