"""Neighbourhood searches: the extensive form with most of its integers held."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rph._backends.direct import solve_integer
from rph._backends.mip import MipLimits, MipResult, rounded
from rph._backends.parameters import CALL_WORK
from rph._program.extensive_form import ExtensiveForm, assemble
from rph._program.family import Family
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling, natural_scaling
from rph._solvers.hedging.integer.effort import Effort
from rph._solvers.hedging.integer.evaluator import Candidate
from rph._solvers.hedging.integer.parameters import MIN_FREED, NEIGHBOURHOOD_NODES, SUBTREE_FREED
from rph._solvers.hedging.integer.sharing import Sharing
from rph._solvers.hedging.integer.thread_pool import ThreadPool
from rph._types import Bools, Floats, Ints


class Neighbourhood:
    """A search returns each scenario's point of a better policy, or None."""

    def __init__(
        self, families: list[Family], sharing: Sharing, pool: ThreadPool, effort: Effort, tol: float
    ) -> None:
        self._families, self._sharing, self._pool = families, sharing, pool
        self._effort, self._tol = effort, tol
        self._freed, self._subtree_freed = MIN_FREED, SUBTREE_FREED
        self._turn = self._failures = 0
        self._random = np.random.default_rng(0)
        self.is_affordable = bool(families and sharing.used.any())
        self.is_infeasible = False
        """Whether the whole problem has been proved infeasible."""

    def polish(self, points: list[Floats], target: float) -> list[Floats] | None:
        """The best shared variables for a policy's other integers, if they beat `target`."""
        held, x = self._program.integer.copy(), self._joined(points)
        shared = self._shared[held[self._shared]]
        held[self._random.permutation(shared)[:SUBTREE_FREED]] = False
        return self._better(self._solve(held, x, True, self._limits()), target)

    def around(
        self, relaxed: list[Floats], best: Candidate | None, work: float
    ) -> list[Floats] | None:
        """Holds the integers on which the relaxed points and the incumbent agree, and searches
        among the rest, as RINS does. The number left free adapts, for a search of about `work`."""
        program, integer = self._program, self._program.integer
        x = self._joined(best.points if best else relaxed)
        is_unknown, x = np.isnan(x), np.nan_to_num(x)
        x = np.clip(np.where(integer, np.round(x), x), program.lower, program.upper)
        disputed, rank = np.zeros(len(x), dtype=bool), np.zeros(len(x))
        # Shared integers are freed first, then each scenario's own ones together.
        for columns, own in zip(self._columns, relaxed, strict=True):
            disputed[columns] |= abs(own - x[columns]) > 1e-3
            rank[columns] = 1 + self._random.random()
        rank[self._shared] = self._random.random(len(self._shared)) - 2
        order = np.argsort(np.where(disputed, rank, rank + 1), kind="stable")
        held = integer & ~is_unknown
        count = self._freed if best else min(self._freed, np.count_nonzero(disputed & integer))
        held[order[integer[order]][:count]] = False
        found = self._solve(held, x, best is not None, self._limits())
        if best and found.work < work / 2:
            self._freed = min(4 * self._freed, len(x))
        elif best and found.work > 2 * work:
            self._freed = max(self._freed // 2, MIN_FREED)
        return self._better(found, best.objective if best else math.inf)

    def next_subtree(self, best: Candidate) -> list[Floats] | None:
        """Takes the tree's inner nodes in turn, and solves each one's subtree with the rest held.
        Of a large subtree's integers, only the earliest are left free."""
        scenarios = self._bundles[self._turn % len(self._bundles)]
        program, x = self._program, self._joined(best.points)
        inside = np.concatenate([self._columns[s] for s in scenarios])
        held = np.bincount(inside, minlength=len(x)) < np.maximum(self._uses, 1)
        whole = np.flatnonzero(program.integer & ~held)
        order = np.lexsort((self._random.random(len(whole)), self._stages[whole]))
        held[whole[order[self._subtree_freed :]]] = True
        points = self._better(self._solve(held, x, True, self._limits()), best.objective)
        self._turn, self._failures = self._turn + 1, 0 if points else self._failures + 1
        if self._failures >= len(self._bundles):
            self._failures, self._subtree_freed = 0, min(2 * self._subtree_freed, len(x))
        return points

    def anywhere(self, nodes: int) -> list[Floats] | None:
        """Any policy at all, for when the scenarios have not found one by themselves."""
        program, pool = self._program.without_objective(), self._pool
        limits = MipLimits(nodes=nodes, seconds=0.0, slack=1e-9)
        found = pool.one(lambda: solve_integer(program, self._scales, limits, pool.is_stopped))
        self.is_infeasible = found.outcome == "infeasible"
        return self._better(found, math.inf)

    def _limits(self) -> MipLimits:
        return replace(
            self._effort.for_policy(1), relative=self._tol / 2, nodes=NEIGHBOURHOOD_NODES
        )

    def _solve(self, held: Bools, x: Floats, is_feasible: bool, limits: MipLimits) -> MipResult:
        """With the held columns at `x`, from which it starts if that is feasible."""
        program, free = self._program, np.flatnonzero(~held)
        part, rows = program.with_held(held, x)
        scales = Scaling(
            self._scales.rows[rows], self._scales.columns[free], self._scales.objective
        )
        start, pool = x[free] if is_feasible else None, self._pool
        if not len(free):
            return pool.one(lambda: MipResult("solved", (x,), work=CALL_WORK))
        found = pool.one(lambda: solve_integer(part, scales, limits, pool.is_stopped, start))
        if not found.points:
            return found
        x = x.copy()
        x[free] = found.points[0]
        return replace(found, points=(x,))

    def _better(self, found: MipResult, target: float) -> list[Floats] | None:
        if not found.points or (x := rounded(self._program, self._scales, found.points[0])) is None:
            return None
        value = self._program.value(x)
        if target - value <= self._tol * abs(value) / 20:
            return None
        return [x[columns] for columns in self._columns]

    def _joined(self, points: list[Floats]) -> Floats:
        x = np.zeros(len(self._program.cost))
        x[np.concatenate(self._columns)] = np.concatenate(points)
        return x

    @cached_property
    def _form(self) -> ExtensiveForm:
        sharing = self._sharing
        return assemble(self._families, sharing.widths, sharing.probabilities, sharing.nodes)

    @cached_property
    def _shared(self) -> Ints:
        used = self._sharing.used
        return np.unique(self._form.listed[:, : used.shape[1]][used])

    @cached_property
    def _program(self) -> FlatProgram:
        return self._form.program.normalised()

    @cached_property
    def _scales(self) -> Scaling:
        return natural_scaling(self._program)

    @cached_property
    def _columns(self) -> list[Ints]:
        """Each scenario's places in the program."""
        pairs = zip(self._form.families, self._form.columns, strict=True)
        rows = {s: row for f, table in pairs for s, row in zip(f.scenarios, table, strict=True)}
        return [rows[s] for s in sorted(rows)]

    @cached_property
    def _uses(self) -> Ints:
        """For each column, the number of scenarios that have it."""
        return np.bincount(np.concatenate(self._columns), minlength=len(self._program.cost))

    @cached_property
    def _stages(self) -> Ints:
        """Each column's. An unlisted one comes after all."""
        widths = self._sharing.widths
        stages = np.full(len(self._uses), len(widths))
        listed = np.tile(np.repeat(np.arange(len(widths)), widths), len(self._columns))
        np.minimum.at(stages, self._form.listed.ravel(), listed)
        return stages

    @cached_property
    def _bundles(self) -> list[Ints]:
        """The distinct bundles of several scenarios, the root's first."""
        found = {}
        for labels in self._sharing.nodes.T:
            order = np.argsort(labels, kind="stable")
            for bundle in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
                found[bundle[0], len(bundle)] = bundle
        return [bundle for bundle in found.values() if len(bundle) > 1]
