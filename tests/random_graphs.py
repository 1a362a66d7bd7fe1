"""Small random stage-wise problems, and their optima from an extensive form in plain CVXPY."""

from itertools import pairwise

import cvxpy as cp
import numpy as np

import rph

RANDOM = "side", "cap", "price", "carry", "recipe"
"""What an outcome may change: right-hand sides, bounds, costs, and the entries of the incoming
state and of the decisions."""


class RandomGraph:
    def __init__(self, seed, spread=0.0, is_cyclic=False):
        """The units of the states, the rows and the cost differ by up to `spread` decades."""
        self.rng = rng = np.random.default_rng(seed)
        self.states, self.actions, self.rows = (
            rng.integers(1, 4),
            rng.integers(1, 5),
            rng.integers(1, 4),
        )
        self.sign, self.is_strict = rng.choice([1, -1]), rng.random() < 0.4
        self.is_open = rng.random() < 0.3 and not is_cyclic
        self.cvar = (
            (rng.choice([0.3, 0.5, 0.9]), rng.choice([0.3, 0.7, 1])) if rng.random() < 0.4 else None
        )
        self.edges = self._cycle() if is_cyclic else self._edges()
        self.initial = rng.uniform(0, 4, self.states)
        self.data = {name: self._data() for name in sorted({b for _, b in self.edges})}
        self.unit, self.row_unit, self.money = (
            10 ** rng.uniform(-spread, spread, size) for size in (self.states, self.rows, ())
        )
        # An open state may pass through a lag, and be so cheap to trade that there is no optimum.
        self.lag = np.roll(np.eye(self.states), rng.integers(2), axis=0)
        self.friction = rng.choice([0.5, 2, 4]) if self.is_open else 4

    def _edges(self):
        rng, edges, before = self.rng, {}, [None]
        layers = [[(t, k) for k in range(rng.integers(1, 3))] for t in range(rng.integers(1, 5))]
        for t, layer in enumerate(layers):
            for parent in before:
                # Some edges skip a stage, and some nodes are discounted.
                children = layer + (
                    layers[t + 1][:1] if layers[t + 1 :] and rng.random() < 0.2 else []
                )
                chances = rng.dirichlet(np.ones(len(children))) * rng.choice([1, 1, 0.8])
                edges |= {(parent, child): p for child, p in zip(children, chances, strict=True)}
            before = layer
        return edges

    def _cycle(self):
        rng, names = self.rng, range(self.rng.integers(1, 4))
        chances = rng.dirichlet(np.ones(len(names)), len(names)) * rng.uniform(0.3, 0.8)
        return {(None, 0): 1.0} | {(a, b): chances[a, b] for a in names for b in names}

    def _data(self):
        rng, count = self.rng, self.rng.integers(1, 4)
        shapes = (
            [self.rows],
            [self.actions],
            [self.actions],
            [self.states],
            [self.rows, self.actions],
        )
        ranges = (-1, 4), (1, 4), (-2, 3), (0.5, 1.1), (-1, 2)
        data = {}
        for name, shape, (low, high) in zip(RANDOM, shapes, ranges, strict=True):
            rows = count if rng.random() < 0.4 else 1
            data[name] = np.broadcast_to(
                rng.uniform(low, high, (rows, *shape)).round(1), (count, *shape)
            )
        chances = rng.dirichlet(np.ones(count)) * (np.arange(count) != rng.integers(1, 12))
        return data | {
            "chances": chances / chances.sum(),
            "flow": rng.integers(-1, 2, (self.states, self.actions)),
            "use": rng.integers(-1, 2, (self.rows, self.states)),
            "holding": rng.uniform(-0.5, 1, self.states).round(1),
        }

    def _parameter(self, name, shape):
        return cp.Parameter(shape, name=name)

    def _state(self):
        return cp.Variable(self.states)

    def _model(self, data, seen, before, after, action):
        slack, trade = cp.Variable(self.rows), cp.Variable(self.states)
        size = cp.Variable(self.states)
        rules = [
            after == cp.multiply(seen["carry"], self.lag @ before) + data["flow"] @ action + trade,
            size >= trade,
            size >= -trade,
            slack >= 0,
        ]
        demand = seen["recipe"] @ action + data["use"] @ before + slack - seen["side"]
        rules += [] if self.is_open else [after >= 0, after <= 8]
        rules += [slack <= 1, size <= 1] if self.is_strict else []
        cost = (
            seen["price"] @ action
            + data["holding"] @ after
            + 9 * cp.sum(slack)
            + self.friction * cp.sum(size)
        )
        return cost + 1, demand, rules

    def problem(self, waiting=0):
        """So many idle stages of two outcomes come first, which make the tree too large to walk."""

        def build(node):
            if node.name not in self.data:
                x, coin = cp.Variable(self.states), cp.Parameter()
                idle = cp.Problem((cp.Minimize if self.sign > 0 else cp.Maximize)(0 * coin))
                return rph.Stage(idle, {"x": (x, x)}, {coin: [0, 1]})
            data = self.data[node.name]
            seen = {name: self._parameter(name, data[name].shape[1:]) for name in RANDOM}
            before, after = cp.Variable(self.states), self._state()
            action = cp.Variable(self.actions, bounds=[0, seen["cap"]])
            cost, demand, rules = self._model(
                data, seen, before / self.unit, after / self.unit, action
            )
            rules.append(cp.multiply(self.row_unit, demand) >= 0)
            sense = cp.Minimize if self.sign > 0 else cp.Maximize
            return rph.Stage(
                cp.Problem(sense(self.sign * self.money * cost), rules),
                {"x": (before, after)},
                {seen[name]: data[name] for name in RANDOM},
                data["chances"],
                {"action": action},
            )

        idle = [None, *(f"idle {k}" for k in range(waiting))]
        edges = {(idle[-1] if a is None else a, b): p for (a, b), p in self.edges.items()}
        graph = rph.PolicyGraph.from_edges(dict.fromkeys(pairwise(idle), 1) | edges)
        problem = rph.StagewiseProblem(graph, build, initial={"x": self.initial * self.unit})
        return problem.with_risk(rph.Nested(rph.CVaR(*self.cvar))) if self.cvar else problem

    def optimum(self, policy=None):
        """In the model's sense and money, or with a policy's decisions its value. It is infinite if
        there is none."""
        rules = []

        def to_go(parent, state):
            edges = {b: p for (a, b), p in self.edges.items() if a == parent}
            values, chances, discount = [], [], sum(edges.values())
            for child, p in edges.items():
                data = self.data[child]
                for k, chance in enumerate(data["chances"]):
                    seen = {name: data[name][k] for name in RANDOM}
                    after, action = self._state(), cp.Variable(self.actions)
                    if policy:
                        decided = policy.decide(child, {"x": state * self.unit}, k)
                        after, action = decided["x"] / self.unit, cp.Constant(decided["action"])
                    cost, demand, own = self._model(
                        data, seen, state, cp.Constant(0) + after, action
                    )
                    rules.extend([*own, demand >= 0, action >= 0, action <= seen["cap"]])
                    values.append(value := cp.Variable())
                    rules.append(value >= cost + to_go(child, after))
                    chances.append(chance * p / discount)
            if not values:
                return 0
            values, chances, (level, weight) = (
                cp.hstack(values),
                np.array(chances),
                self.cvar or (0, 0),
            )
            threshold, excess = cp.Variable(), cp.Variable(len(chances))
            rules.extend([excess >= 0, excess >= values - threshold])
            tail = threshold + chances @ excess / (1 - level)
            return discount * ((1 - weight) * chances @ values + weight * tail)

        whole = cp.Problem(cp.Minimize(to_go(None, self.initial)), rules)
        return self.sign * self.money * self._solve(whole)

    def _solve(self, whole):
        tight = {"method": "highs-ds", "dual_feasibility_tolerance": 1e-10}
        return whole.solve(cp.SCIPY, scipy_options=tight)


CURVES = {
    "square": lambda x, a, w: (w * cp.sum_squares(x - 3) + 0.2 * cp.sum_squares(a), []),
    "form": lambda x, a, w: (w * cp.quad_form(x, np.eye(x.size) + 0.6) / 4, []),
    "norm": lambda x, a, w: (w * cp.norm(cp.hstack([x - 2, a])), []),
    "ball": lambda x, a, w: (0, [cp.sum_squares(x - 2) + cp.sum_squares(a) <= 2 + w]),
    "exp": lambda x, a, w: (w * cp.sum(cp.exp(x / 2 - 1)) + cp.log_sum_exp(a), []),
    "log": lambda x, a, w: (-w * cp.sum(cp.log(x + 0.1)) - cp.sum(cp.entr(a)), []),
    "root": lambda x, a, w: (-w * cp.sum(cp.sqrt(x)) + cp.sum(cp.inv_pos(a + 0.5)), []),
    "power": lambda x, a, w: (w * cp.sum(cp.power(x, 1.7, approx=False)), []),
    "matrix": lambda x, a, w: (w * cp.lambda_max(cp.bmat([[x[0], a[0] - 1], [a[0] - 1, 2]])), []),
}
"""A cost and some constraints, from the outgoing state, the actions and a random weight."""


class CurvedGraph(RandomGraph):
    def __init__(self, seed, curve, spread=0.0):
        super().__init__(seed, spread)
        self.curve, self.is_open, self.friction = CURVES[curve], False, 4

    def _parameter(self, name, shape):
        return cp.Parameter(shape, name=name, nonneg=name == "cap")

    def _model(self, data, seen, before, after, action):
        cost, demand, rules = super()._model(data, seen, before, after, action)
        more, own = self.curve(after, action, seen["cap"][0])
        return cost + more, demand, rules + own

    def _solve(self, whole):
        return whole.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


class IntegerGraph(RandomGraph):
    """Its actions are whole, and its states "binary", "whole" or "real"."""

    def __init__(self, seed, states, spread=0.0):
        super().__init__(seed, spread)
        self.kind, self.is_open, self.friction = states, False, 4
        if states != "real":
            self.unit, self.initial = np.ones(self.states), self.initial.round() % 2

    def _state(self):
        is_whole, is_binary = self.kind == "whole", self.kind == "binary"
        return cp.Variable(self.states, integer=is_whole, boolean=is_binary)

    def _model(self, data, seen, before, after, action):
        cost, demand, rules = super()._model(data, seen, before, after, action)
        return cost, demand, [*rules, action == cp.Variable(self.actions, integer=True)]

    def _solve(self, whole):
        return whole.solve(cp.SCIPY, scipy_options={"mip_rel_gap": 1e-9})
