"""Textbook SDDP over HiGHS, and the extensive form, for the cases of `stagewise_cases.py`.

It shares no code with rph, and follows SDDP.jl's defaults: one path a pass, one cut a node, warm
simplex solves. Only the seconds inside HiGHS are counted, so Python's overhead is left out.
"""

import time
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp
from stagewise_cases import Case

Key = tuple[int, int]
Following = list[tuple[Key, float]]


def children(case: Case, t: int, state: int) -> Following:
    """The nodes after (t, state), with their probabilities; t = -1 is the root."""
    if t + 1 == case.stages:
        return [((0, 0), 1.0)] if case.cyclic else []
    row = case.transitions[t + 1][state] if case.transitions else [1.0]
    return [((t + 1, j), p) for j, p in enumerate(row) if p > 0]


def joined(parts: Iterable[Any]) -> Any:
    return cp.hstack([cp.vec(part, order="F") for part in parts])


def start(case: Case) -> np.ndarray:
    return np.concatenate([np.ravel(value, order="F") for value in case.initial.values()]).astype(
        float
    )


def described(case: Case, t: int, state: int) -> tuple[Any, ...]:
    stage = case.stage(t, state)
    before, after = (
        joined(stage["states"][name][side] for name in case.initial) for side in (0, 1)
    )
    outcomes = stage.get("outcomes") or {}
    count = len(next(iter(outcomes.values()), [0]))
    sign = 1 if isinstance(stage["model"].objective, cp.Minimize) else -1
    return (
        stage["model"],
        sign,
        before,
        after,
        outcomes,
        stage.get("probabilities", np.full(count, 1 / count)),
    )


def risk_weights(case: Case, values: np.ndarray, p: np.ndarray) -> np.ndarray:
    if not case.cvar:
        return p
    (level, weight), order, tail = case.cvar, np.argsort(-values), np.zeros(len(p))
    tail[order] = np.diff(np.minimum(np.cumsum(np.r_[0, p[order]]), 1 - level)) / (1 - level)
    return (1 - weight) * p + weight * tail


class Node:
    seconds, solves = 0.0, 0

    def __init__(self, case: Case, t: int, state: int) -> None:
        model, self.sign, before, after, outcomes, self.p = described(case, t, state)
        self.next, n = children(case, t, state), before.size
        marks, one = cp.Parameter(2 * n, value=np.zeros(2 * n)), cp.Variable(bounds=[1, 1])
        cost = cp.Variable()
        rules = [*model.constraints, cost == self.sign * model.objective.expr]
        whole = cp.Problem(cp.Minimize(cost + marks @ cp.hstack([before, after]) + 0 * one), rules)

        def arrays(k: int) -> tuple[Any, ...]:
            for parameter, values in outcomes.items():
                parameter.value = np.asarray(values[k], float)
            data = whole.get_problem_data(cp.CLARABEL)[0]
            return data["c"], sp.csr_array(data["A"]), data["b"], data["dims"].zero

        c, A, b, equal = arrays(0)
        drawn = [arrays(k)[1:3] for k in range(len(self.p))]
        marks.value = np.arange(1.0, 2 * n + 1)
        self.before, self.after = np.split(
            np.argsort(arrays(0)[0] - c)[-2 * n :].astype(np.int32), 2
        )
        changed = sp.coo_array(sum(abs(other - A) for other, _ in drawn))
        changed.eliminate_zeros()
        random = np.ptp([rhs for _, rhs in drawn], axis=0) > 0
        random[changed.row] = True
        single = (np.diff(A.indptr) == 1) & ~random & (np.arange(len(b)) >= equal)
        low, high = np.full(len(c), -np.inf), np.full(len(c), np.inf)
        for i in np.flatnonzero(single):
            j, a = A.indices[A.indptr[i]], A.data[A.indptr[i]]
            low[j], high[j] = (
                (low[j], min(high[j], b[i] / a)) if a > 0 else (max(low[j], b[i] / a), high[j])
            )
        place, kept = np.cumsum(~single) - 1, A[~single]
        self.outcomes = [
            (
                [
                    (place[i], rhs[i] if i < equal else -np.inf, rhs[i])
                    for i in np.flatnonzero(random)
                ],
                [(place[i], j, other[i, j]) for i, j in zip(changed.row, changed.col, strict=True)],
            )
            for other, rhs in drawn
        ]
        self.lp, self.future = highspy.Highs(), len(c)
        for option, value in {"output_flag": False, "presolve": "off", "threads": 1}.items():
            self.lp.setOptionValue(option, value)
        self.lp.addVars(len(c) + 1, np.r_[low, case.floor if self.next else 0], np.r_[high, np.inf])
        self.lp.changeColsCost(len(c) + 1, np.arange(len(c) + 1), np.r_[c, case.discount])
        self.lp.addRows(
            kept.shape[0],
            np.where(np.arange(len(b)) < equal, b, -np.inf)[~single],
            b[~single],
            kept.nnz,
            kept.indptr[:-1],
            kept.indices,
            kept.data,
        )

    def solve(self, state: np.ndarray, k: int) -> tuple[Any, ...]:
        """The value, its slope in the state, the next state and the cost to go."""
        self.lp.changeColsBounds(len(state), self.before, state, state)
        for row in self.outcomes[k][0]:
            self.lp.changeRowBounds(*row)
        for entry in self.outcomes[k][1]:
            self.lp.changeCoeff(*entry)
        for solver in "simplex", "simplex", "ipm":
            self.lp.setOptionValue("solver", solver)
            began = time.thread_time()
            self.lp.run()
            Node.seconds, Node.solves = Node.seconds + time.thread_time() - began, Node.solves + 1
            if self.lp.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = self.lp.getSolution()
                x = np.array(solution.col_value)
                return (
                    self.lp.getObjectiveValue(),
                    np.array(solution.col_dual)[self.before],
                    x[self.after],
                    x[self.future],
                )
            self.lp.clearSolver()
        raise RuntimeError(self.lp.getModelStatus())


class Policy:
    def __init__(self, case: Case, seed: int = 0) -> None:
        self.case, self.rng, self.nodes = case, np.random.default_rng(seed), {}
        self.first = children(case, -1, 0)
        self.sign = self.node(self.first[0][0]).sign

    def node(self, key: Key) -> Node:
        if key not in self.nodes:
            self.nodes[key] = Node(self.case, *key)
        return self.nodes[key]

    def forward(self) -> list[tuple[Node, np.ndarray]]:
        """One path's nodes, each with the state that it leaves. A cycle ends by chance."""
        state, following, visited = start(self.case), self.first, []
        while following:
            key, _ = following[self.rng.choice(len(following), p=[p for _, p in following])]
            node = self.node(key)
            state = node.solve(state, self.rng.choice(len(node.p), p=node.p))[2]
            visited.append((node, state))
            following = node.next
            if self.case.cyclic and self.rng.random() > self.case.discount:
                break
        return visited

    def expected(self, following: Following, state: np.ndarray, solved: dict) -> tuple[Any, Any]:
        for key, _ in following:
            if key not in solved:
                solved[key] = [
                    self.node(key).solve(state, k)[:2] for k in range(len(self.node(key).p))
                ]
        values, slopes = map(
            np.array, zip(*(pair for key, _ in following for pair in solved[key]), strict=True)
        )
        weights = risk_weights(
            self.case, values, np.concatenate([p * self.node(key).p for key, p in following])
        )
        return weights @ values, weights @ slopes

    def improve(self) -> float:
        """One pass, and the bound after it. Nodes with the same children all get a cut."""
        for node, state in reversed(self.forward()):
            solved, keys = {}, [key for key, _ in node.next]
            for other in [
                n for n in self.nodes.values() if keys and [key for key, _ in n.next] == keys
            ]:
                value, slope = self.expected(other.next, state, solved)
                other.lp.addRow(
                    value - slope @ state,
                    np.inf,
                    len(state) + 1,
                    np.r_[other.after, other.future],
                    np.r_[-slope, 1],
                )
        return self.sign * self.expected(self.first, start(self.case), {})[0]

    def cost(self, nodes: list[Key], outcomes: np.ndarray) -> float:
        """Of following the policy along this path."""
        state, total, discount = start(self.case), 0.0, self.case.discount
        for stage, (key, outcome) in enumerate(zip(nodes, outcomes, strict=True)):
            value, _, state, future = self.node(key).solve(state, outcome)
            total += discount**stage * (value - discount * future)
        return total


def train(case: Case, seconds: float) -> tuple[Policy, list[tuple[float, int, float]]]:
    """The policy, and (seconds in HiGHS, solves, bound) after each pass."""
    Node.seconds, Node.solves = 0.0, 0
    policy, history = Policy(case), []
    while Node.seconds < seconds:
        bound = policy.improve()
        history.append((Node.seconds, Node.solves, bound))
    return policy, history


def extensive(case: Case, solver: str) -> float:
    """The exact optimum of a short case, from one CVXPY problem over its whole tree."""
    rules, signs = [], set()

    def measure(following: Following, state: Any) -> Any:
        values, weights = [], []
        for key, chance in following:
            for k, p in enumerate(described(case, *key)[-1]):
                model, sign, before, after, outcomes, _ = described(case, *key)
                for parameter, table in outcomes.items():
                    parameter.value = np.asarray(table[k], float)
                later, value = children(case, *key), cp.Variable()
                rules.extend([*model.constraints, before == state])
                rules.append(
                    value
                    >= sign * model.objective.expr
                    + (case.discount * measure(later, after) if later else 0)
                )
                values.append(value)
                weights.append(chance * p)
                signs.add(sign)
        values, weights, threshold = cp.hstack(values), np.array(weights), cp.Variable()
        if not case.cvar:
            return weights @ values
        level, weight = case.cvar
        return (1 - weight) * weights @ values + weight * (
            threshold + weights @ cp.pos(values - threshold) / (1 - level)
        )

    whole = cp.Problem(cp.Minimize(measure(children(case, -1, 0), start(case))), rules)
    return signs.pop() * whole.solve(solver, ignore_dpp=True)
