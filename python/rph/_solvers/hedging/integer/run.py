"""A run on an integer problem: the core's on its relaxation, and then the search's rounds."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from rph import _core
from rph._errors import SolveError
from rph._results.data import Status
from rph._solvers.hedging.integer.parameters import (
    PATIENCE,
    RELAXATION_PASSES,
    RELAXATION_TIME,
    TAILING,
)
from rph._solvers.hedging.integer.search import Search
from rph._solvers.hedging.integer.thread_pool import ThreadPool
from rph._solvers.loop.settings import Settings
from rph._stats import Stats, log
from rph._types import Floats, StopCheck

if TYPE_CHECKING:
    from rph._core import _Report


class IntegerRun:
    """It answers as `_core.Run` does. Its first pass solves the relaxation and looks for a policy,
    and each later one is a round."""

    def __init__(
        self,
        relaxation: _core.Run,
        search: Search,
        pool: ThreadPool,
        settings: Settings,
        stats: Stats,
        is_late: StopCheck,
    ) -> None:
        self._relaxation, self._search, self._pool = relaxation, search, pool
        self._settings, self._stats, self._is_late = settings, stats, is_late
        self._relaxed: _Report | None = None
        self._given: _core.Policy | None = None
        self._start: Floats | None = None
        self._limit: Status | None = None
        self._gaps: list[float] = []
        """After each pass."""

    def start_from(self, x: Floats, u: Floats | None, weights: Floats | None) -> None:
        self._relaxation.start_from(x, u, weights)
        self._start = x

    def offer(self, bound: float, policy: _core.Policy | None) -> None:
        self.offer_bound(bound)
        if policy is not None:
            self._given, self._search.evaluator.rival = policy, policy.objective

    def offer_bound(self, bound: float) -> None:
        self._search.raise_bound(bound)

    def set_time_left(self, seconds: float) -> None:
        self._relaxation.set_time_left(seconds)
        self._pool.deadline = time.monotonic() + seconds

    def interrupt(self) -> None:
        self._limit = "interrupted"

    def advance(self) -> bool:
        if len(self._gaps) >= self._settings.max_passes:
            self._limit = self._limit or "pass_limit"
        if self._status() or self._has_no_time():
            return False
        if self._relaxed is None:
            self._relax()
        else:
            self._search.round(self._stats)
        # A pass that was cut short is not counted, unless it is the first and has found something.
        if self._has_no_time() and (self._gaps or math.isinf(self._search.bound)):
            return False
        self._gaps.append(self._search.evaluator.objective - self._search.bound)
        if self._search.is_exhausted or self._is_tailing():
            self._limit = self._limit or "stalled"
        return True

    def finish(self) -> None:
        if self._relaxed is None:
            self._relaxation.interrupt()
            self._end_relaxation()

    def close(self) -> None:
        self._relaxation.close()

    def progress(self) -> dict[str, Any]:
        """There are no residuals, so the gap stands in for both."""
        search, policy = self._search, self._policy()
        incumbent, bound, gap = math.inf, search.bound, math.inf
        if search.ignores_costs:
            bound = -math.inf
        elif policy:
            scale, incumbent = search.cost_scale, policy.objective
            zero = _core.objective_noise(policy.magnitude, scale, self._settings.tol)
            gap = _core.relative_gap(incumbent, bound, zero)
            # A bound far above a feasible policy's cost is wrong, and proves nothing.
            is_refuted = bound > incumbent and gap > self._settings.tol
            bound = -math.inf if is_refuted else min(bound, incumbent)
        now = self._relaxation.progress()
        return now | {
            "passes": len(self._gaps),
            "objective": now["objective"] if search.estimate is None else search.estimate,
            "incumbent": incumbent,
            "bound": bound,
            "gap": gap,
            "primal_residual": min(gap, 1.0),
            "dual_residual": min(gap, 1.0),
        }

    def report(self, finished: bool) -> _Report:
        relaxed = self._relaxed or self._relaxation.report(False)
        status, now, policy = self._status() or "interrupted", self.progress(), self._policy()
        report = relaxed.copy()
        report["status"], report["gap"] = status, now["gap"]
        report["objective"], report["bound"] = now["incumbent"], now["bound"]
        report["is_feasible"] = math.isfinite(now["incumbent"])
        if status in ("infeasible", "unbounded"):
            end = math.inf if status == "infeasible" else -math.inf
            report["policy"], report["objective"], report["bound"] = None, end, end
            if status != relaxed["status"]:
                report["scenario"] = self._search.culprit
        else:
            report["scenario"] = None
            report["policy"] = policy if report["is_feasible"] else relaxed["policy"]
        return report

    def warm_start(self) -> tuple[Floats, Floats, Floats] | None:
        """The relaxation's, with the best policy's decisions."""
        point, best = self._relaxation.warm_start(), self._search.evaluator.incumbent
        if point is None or best is None:
            return point
        return self._search.sharing.collapse(best.table), point[1], point[2]

    def certificate_solves(self) -> int:
        return self._relaxation.certificate_solves() + self._pool.solves

    def node_vector(self, x: Floats) -> Floats:
        return self._relaxation.node_vector(x)

    def cuts(self) -> Floats:
        return self._relaxation.cuts()

    def offer_cuts(self, cuts: Floats) -> None:
        self._relaxation.offer_cuts(cuts)

    def fallbacks(self) -> int:
        return self._relaxation.fallbacks()

    def seconds(self) -> dict[str, float]:
        return self._relaxation.seconds()

    def _relax(self) -> None:
        run, search = self._relaxation, self._search
        try:
            self._iterate_relaxation()
            relaxed = self._end_relaxation()
        except SolveError as error:
            # The search has other solvers, and needs no start. A lost cluster it will notice too.
            log.info("the relaxation could not be solved: %s", error)
            relaxed = self._relaxed = run.report(False)
        if relaxed["status"] == "infeasible":
            return
        if relaxed["status"] == "unbounded":
            # With rational data the problem itself is then unbounded, if it is feasible.
            search.ignore_costs()
        zeros = np.zeros(search.sharing.count), np.zeros(len(search.sharing.slots))
        x, u, *_ = run.warm_start() or zeros
        with self._stats.phase("policies"):
            search.begin(relaxed["policy"], x, u, self._start)

    def _iterate_relaxation(self) -> None:
        """Its passes cost little beside a round, but they must leave time for one."""
        run, left = self._relaxation, self._pool.time_left
        while run.advance():
            now = run.progress()
            passes = RELAXATION_PASSES[now["gap"] > 10 * self._settings.tol]
            is_enough = now["passes"] >= passes and math.isfinite(now["bound"])
            if is_enough or self._pool.time_left < (1 - RELAXATION_TIME) * left:
                break

    def _end_relaxation(self) -> _Report:
        self._relaxation.finish()
        self._relaxed = self._relaxation.report(True)
        self._search.raise_bound(self._relaxed["bound"])
        return self._relaxed

    def _policy(self) -> _core.Policy | None:
        own, given = self._search.policy(), self._given
        return given if given and not (own and own.objective <= given.objective) else own

    def _status(self) -> Status | None:
        search = self._search
        if search.ignores_costs and search.evaluator.incumbent:
            return "unbounded"
        if search.bound == math.inf and self._policy() is None:
            return "infeasible"
        is_closed = self._gaps and self.progress()["gap"] <= self._settings.tol
        return "optimal" if is_closed else self._limit

    def _has_no_time(self) -> bool:
        if is_late := self._is_late() or self._pool.time_left <= 0:
            self._limit = self._limit or "time_limit"
        return is_late

    def _is_tailing(self) -> bool:
        """Branch and bound may go on for ever, so a run with no time limit has to give up."""
        gaps = self._gaps
        is_slow = len(gaps) >= PATIENCE and gaps[-1] >= TAILING * gaps[len(gaps) // 2]
        return is_slow and math.isinf(self._settings.max_time)
