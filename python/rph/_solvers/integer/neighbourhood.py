"""Neighbourhood searches: the extensive form with most of its integers fixed."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rph._backends.mip import MipLimits, MipResult, solve_mip
from rph._program.extensive_form import ExtensiveForm, assemble
from rph._program.family import Family, count_entries
from rph._program.flat import FlatProgram
from rph._program.scaling import Scaling, natural_scaling
from rph._solvers.integer.evaluator import Candidate
from rph._solvers.integer.parameters import MAX_JOINT_ENTRIES, MIN_FREED
from rph._solvers.integer.sharing import Sharing
from rph._solvers.integer.thread_pool import ThreadPool
from rph._types import Bools, Floats, Ints


class Neighbourhood:
    """A search returns a candidate for `PolicyEvaluator.attempt`, or None."""

    def __init__(
        self, families: list[Family], sharing: Sharing, pool: ThreadPool, tol: float
    ) -> None:
        self._families, self._sharing, self._pool = families, sharing, pool
        self._limits = MipLimits(relative=tol / 2, nodes=50, slack=1e-9)
        self._freed = MIN_FREED
        self._random = np.random.default_rng(0)
        self.is_affordable = bool(families and sharing.used.any())
        self._is_small = self.is_affordable and count_entries(families) <= MAX_JOINT_ENTRIES // 10
        self.is_infeasible = False
        """Whether the whole problem has been proved infeasible."""

    def polish(self, points: list[Floats], target: float) -> Floats | None:
        """The best shared variables for a policy's other integers, if they beat `target`."""
        held, x = self._program.integer.copy(), self._joined(points)
        shared = self._shared[held[self._shared]]
        held[self._random.permutation(shared)[:MIN_FREED]] = False
        return self._table(self._solve(held, x, x, self._limits), target)

    def around(self, relaxed: list[Floats], best: Candidate | None, work: float) -> Floats | None:
        """Fixes the integers on which the hulls' points and the incumbent agree, and searches among
        the rest, as RINS does. The number left free adapts, so that a search takes about `work`."""
        integer = self._program.integer
        x = self._joined(best.points if best else relaxed)
        x = np.clip(np.where(integer, np.round(x), x), self._program.lower, self._program.upper)
        disputed, rank = np.zeros(len(x), dtype=bool), np.zeros(len(x))
        # Shared integers are freed first, then each scenario's own ones together.
        for columns, own in zip(self._columns, relaxed, strict=True):
            disputed[columns] |= abs(own - x[columns]) > 1e-3
            rank[columns] = 1 + self._random.random()
        rank[self._shared] = self._random.random(len(self._shared)) - 2
        order = np.argsort(np.where(disputed, rank, rank + 1), kind="stable")
        held = integer.copy()
        held[order[integer[order]][: self._freed]] = False
        found = self._solve(held, x, x if best else None, self._limits)
        if found.work < work / 2:
            self._freed = min(4 * self._freed, len(x))
        elif found.work > 2 * work:
            self._freed = max(self._freed // 2, MIN_FREED)
        return self._table(found, best.objective if best else math.inf)

    def relaxation(self) -> tuple[float, list[Floats]] | None:
        """The bound and the scenarios' points without integrality, where they are cheap."""
        p = self._sharing.probabilities
        # The solver's tolerances would hide the cost of a very unlikely scenario.
        if not self._is_small or p[p > 0].min() < 1e-6 * p.max():
            return None
        program = self._program.relaxed()
        found = self._pool.one(
            lambda: solve_mip(program, self._scales, MipLimits(), self._pool.is_stopped)
        )
        return (found.bound, [found.points[0][c] for c in self._columns]) if found.points else None

    def anywhere(self) -> Floats | None:
        """Any policy at all, for when the scenarios have not found one by themselves."""
        nothing = np.zeros_like(self._program.integer)
        limits = MipLimits(nodes=20_000, any_point=True, slack=1e-9)
        found = self._solve(nothing, self._program.lower, None, limits, costs=False)
        self.is_infeasible = found.outcome == "infeasible"
        return self._table(found, math.inf)

    def _solve(
        self, held: Bools, x: Floats, start: Floats | None, limits: MipLimits, costs: bool = True
    ) -> MipResult:
        whole = self._program if costs else self._program.without_objective()
        program = replace(
            whole,
            lower=np.where(held, x, whole.lower),
            upper=np.where(held, x, whole.upper),
            integer=whole.integer & ~held,
        )
        pool = self._pool
        return pool.one(lambda: solve_mip(program, self._scales, limits, pool.is_stopped, start))

    def _table(self, found: MipResult, target: float) -> Floats | None:
        if not found.points:
            return None
        value = self._program.value(found.points[0])
        if target - value <= self._limits.relative * abs(value) / 10:
            return None
        used = self._sharing.used
        return np.where(used, found.points[0][self._form.listed[:, : used.shape[1]]], 0.0)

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
