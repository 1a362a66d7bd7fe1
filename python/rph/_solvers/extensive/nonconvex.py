"""The extensive form of a nonconvex problem, solved to a local optimum by IPOPT."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rph._backends.answer import Answer
from rph._backends.base import Task
from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._oracles.nonconvex import search, smooth_program
from rph._program.nonlinear import Nonlinear
from rph._types import Bools, Floats, Ints


def solve_nonconvex(
    problem: CompiledProblem, options: Mapping[str, Any], deadline: Deadline
) -> tuple[Answer, Floats | None, Floats | None]:
    """The answer, which has no bound, with the policy and the scenarios' costs if there is one."""
    tree, stop = problem.tree, deadline.has_passed
    source = problem.source.as_models(np.arange(len(tree)), stop)
    parts = [smooth_program(source, s) for s in range(len(tree)) if source and not stop()]
    if len(parts) < len(tree):
        return Answer(deadline.stopped or "failed"), None, None
    joint = _Joint(parts, tree._nodes, problem.layout.widths, tree.probabilities)
    program = joint.program()
    zeros = np.zeros(len(program.guess))
    # The objective is scaled so that the likeliest scenario's cost has weight 1.
    task = Task(1 / tree.probabilities.max(), zeros, zeros, 1e-9, stop)
    attempt = deadline.run(lambda: search(program, task, options))
    if attempt is None:
        return Answer(deadline.stopped or "failed"), None, None
    if attempt.outcome in ("infeasible", "unbounded") and not stop():
        bound = math.inf if attempt.outcome == "infeasible" else -math.inf
        culprit = _culprit([part for part, _ in parts], attempt.outcome, options, deadline)
        return Answer(attempt.outcome, culprit, objective=bound, bound=bound), None, None
    point = attempt.x
    if point is None or (np.greater(*program.excess(point))).any():
        return Answer(deadline.stopped or "failed", attempt.message), None, None
    own = [(part, listed, point[columns]) for (part, listed), columns in joint.pairs]
    costs = np.array([part.cost(x)[0] for part, _, x in own])
    answer = Answer("feasible", attempt.message, point, float(tree.probabilities @ costs))
    answer = replace(answer, status="optimal") if attempt.outcome == "solved" else answer
    policy = np.array([x[listed] for _, listed, x in own])
    return replace(answer, status=deadline.stopped or answer.status), policy, costs


def _culprit(
    parts: list[Nonlinear], outcome: str, options: Mapping[str, Any], deadline: Deadline
) -> str:
    """The first scenario that has this outcome alone, as the subject of a sentence."""
    for scenario, part in enumerate(parts):
        zeros = np.zeros(len(part.guess))
        task = Task(float(outcome == "unbounded"), zeros, zeros, 1e-8, deadline.has_passed)
        attempt = deadline.run(partial(search, part, task, options))
        if attempt is None:
            return "the problem"
        if attempt.outcome == outcome:
            return f"scenario {scenario}"
    return "the scenarios conflict, and the problem" if outcome == "infeasible" else "the problem"


class _Joint:
    """The scenarios' functions side by side, on one column for each variable of each node."""

    def __init__(
        self, parts: list[tuple[Nonlinear, Ints]], nodes: Ints, widths: Ints, weights: Floats
    ) -> None:
        self._weights, self._parts = weights, [part for part, _ in parts]
        keys = np.repeat(nodes, widths, axis=1) * widths.sum() + np.arange(widths.sum())
        distinct, shared = np.unique(keys, return_inverse=True)
        self._size, self._columns = len(distinct), []
        for (part, listed), places in zip(parts, shared.reshape(keys.shape), strict=True):
            columns = np.full(len(part.guess), -1)
            columns[listed] = places
            count = len(columns) - len(listed)
            columns[columns < 0] = self._size + np.arange(count)
            self._size += count
            self._columns.append(columns)
        self.pairs = list(zip(parts, self._columns, strict=True))
        self._each = [(part.functions, columns) for (part, _), columns in self.pairs]
        self._every = np.concatenate(self._columns)
        self._starts = np.cumsum([0] + [len(part.row_lower) for part in self._parts])

    def program(self) -> Nonlinear:
        lower, upper, guess, row_lower, row_upper = (
            np.concatenate([getattr(part, name) for part in self._parts])
            for name in ("lower", "upper", "guess", "row_lower", "row_upper")
        )
        low, high = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        np.maximum.at(low, self._every, lower)
        np.minimum.at(high, self._every, upper)
        guess = np.clip(np.bincount(self._every, guess) / np.bincount(self._every), low, high)
        repeats = self._repeats(guess, low, high) & (row_lower == row_upper)
        row_lower[repeats], row_upper[repeats] = -np.inf, np.inf
        return Nonlinear(self, low, high, row_lower, row_upper, guess)

    def _repeats(self, guess: Floats, low: Floats, high: Floats) -> Bools:
        """The equations that an earlier scenario has too; IPOPT needs them independent."""
        radius = 1 + abs(guess)
        low, high = np.maximum(low, guess - radius), np.minimum(high, guess + radius)
        generator = np.random.default_rng(0)
        sides = np.concatenate([part.row_upper for part in self._parts])
        values = [self.constraints(low + generator.random(len(low)) * (high - low)) for _ in "abc"]
        rows, columns = self.jacobianstructure()
        pattern = np.bincount(rows, generator.random(self._size)[columns], len(sides))
        table = np.column_stack([*values, pattern, sides])
        repeats = np.asarray(np.isfinite(table).all(axis=1))
        repeats[np.unique(np.nan_to_num(table), axis=0, return_index=True)[1]] = False
        return repeats

    def objective(self, x: Floats) -> float:
        return float(self._weights @ [f.objective(x[columns]) for f, columns in self._each])

    def gradient(self, x: Floats) -> Floats:
        pairs = zip(self._weights, self._each, strict=True)
        slopes = np.concatenate([weight * f.gradient(x[columns]) for weight, (f, columns) in pairs])
        return np.asarray(np.bincount(self._every, slopes), dtype=float)

    def constraints(self, x: Floats) -> Floats:
        return np.concatenate([f.constraints(x[columns]) for f, columns in self._each])

    def jacobian(self, x: Floats) -> Floats:
        return np.concatenate([f.jacobian(x[columns]) for f, columns in self._each])

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        own = [f.jacobianstructure() for f, _ in self._each]
        rows = [start + i for start, (i, _) in zip(self._starts, own, strict=False)]
        columns = [places[j] for places, (_, j) in zip(self._columns, own, strict=True)]
        return np.concatenate(rows), np.concatenate(columns)

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        each = zip(self._each, np.split(duals, self._starts[1:-1]), self._weights, strict=True)
        return np.concatenate([f.hessian(x[c], own, factor * p) for (f, c), own, p in each])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        pairs = np.hstack([columns[np.array(f.hessianstructure())] for f, columns in self._each])
        return pairs.max(axis=0), pairs.min(axis=0)
