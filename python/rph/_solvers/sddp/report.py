"""What a run of SDDP gives its user: the progress of each pass, and the policy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from rph import _core
from rph._graph.problem import StagewiseProblem
from rph._graph.program import GraphProgram
from rph._graph.units import scaled
from rph._policy.cuts import Cuts, native_graph
from rph._policy.policy import Policy
from rph._program.risk import CVaR, Nested
from rph._results.data import Status
from rph._results.progress import Progress
from rph._solvers.finish.report import in_users_sense
from rph._solvers.loop.settings import Settings
from rph._solvers.parameters import CUT_BYTES, MAX_PASSES
from rph._solvers.sddp import messages
from rph._solvers.sddp.messages import Estimate
from rph._solvers.sddp.options import Options
from rph._stats import Stats


@dataclass(frozen=True)
class Report:
    _problem: StagewiseProblem
    _settings: Settings
    _stats: Stats
    _history: list[Progress]

    @property
    def measure(self) -> CVaR | None:
        return self._problem._risk.measure if isinstance(self._problem._risk, Nested) else None

    @property
    def _is_nested(self) -> bool:
        return bool(self.measure and self.measure.weight and self.measure.level)

    def passes(self, program: GraphProgram, run: _core.SddpRun) -> Iterator[Progress]:
        """Those that the history lacks. The caller adds each before it takes the next."""
        unit, now = program.cost_unit, run.progress()
        estimate = Estimate(*now["latest"] or ())
        elapsed = self._stats.elapsed
        for bound, cost, solves, ago in run.records(len(self._history)):
            gap = _core.relative_gap(
                bound + abs(estimate.objective - bound) + estimate.error, bound
            )
            # Under nested risk a path's cost says nothing of the objective.
            cost = math.inf if self._is_nested else cost
            numbers = cost * unit, estimate.objective * unit, bound * unit, gap
            counts = len(self._history) + 1, solves + now["valuation_solves"], elapsed - ago
            entry = Progress(*counts, *numbers, min(gap, 1.0), min(gap, 1.0), 0.0, 1.0, 0.0, 0)
            yield in_users_sense(entry, program.sign)

    def policy(self, program: GraphProgram, run: _core.SddpRun, limit: Status | None) -> Policy:
        now, stats, unit = run.progress(), self._stats, program.sign * program.cost_unit
        (kind, causes), bound = run.ending() or ("", []), now["bound"]
        steps, pivots, stats.fallbacks = now["counts"]
        stats.solves, stats.certificate_solves = (
            steps + now["valuation_solves"],
            now["valuation_solves"],
        )
        stats.within_steps["proof"] = now["proof_seconds"]
        if kind == "infeasible":
            return self.empty("infeasible", messages.infeasibility(self._problem, program, causes))
        if kind == "unbounded":
            return self._unless_infeasible(program, causes[0][0])
        if not math.isfinite(bound):
            return self.empty(limit or "stalled")
        estimate, (gain, passes) = now["claim"] and Estimate(*now["claim"]), now["gain"]
        proved = now["proved"] and unit * now["proved"]
        shown = messages.evidence(estimate, proved, self._settings.tol, self._is_nested)
        endings: dict[str, tuple[Status, str]] = {
            "proved": ("optimal", ""),
            "shown": ("converged", ""),
            "settled": (
                "converged",
                f"the last {passes:,} passes moved the bound by only {gain:.2g} of itself; ",
            ),
            "stalled": ("stalled", "no cut helps any more; "),
        }
        status, reason = endings.get(kind) or (limit or "interrupted", "")
        reason = reason if kind else f"{self._settings.describe_end(status)}; "
        objective, error, _, gap, is_inner = estimate or Estimate()
        width, futures = 1 + len(program.initial), range(len(program.graph._futures))
        tables = [run.cuts(future).reshape(-1, 2 * width) for future in futures]
        points = [run.points(future).reshape(-1, width) for future in futures if is_inner]
        return Policy(
            status=status,
            message=reason + shown,
            objective=unit * objective + 0.0,
            error=program.cost_unit * error,
            bound=unit * (bound if error else min(bound, objective)) + 0.0,
            gap=gap,
            passes=len(self._history),
            solves=stats.solves,
            seconds=stats.elapsed,
            history=tuple(self._history),
            stats=stats.summary() | {"pivots": pivots, "cuts": sum(map(len, tables))},
            _cuts=Cuts(program, tables, run.anchors().reshape(len(program.stages), -1), points),
            _measure=self.measure,
        )

    def _unless_infeasible(self, program: GraphProgram, place: int) -> Policy:
        """Of a problem with an unbounded node. A run without costs looks for an infeasible one."""
        settings, free = self._settings, scaled(program.without_costs())
        zero = np.r_[0.0, 0.0, 0 * free.start, free.start][None]
        tables = [zero[: len(edges)] for edges in program.graph._futures]
        options = Options(settings.tol, False, settings.seed, settings.threads, 1.0, CUT_BYTES)

        def left() -> float:
            return settings.max_time - self._stats.elapsed

        with closing(_core.SddpRun(native_graph(free), tables, options)) as run:
            while not ((ending := run.ending()) or left() <= 0 or run.records(MAX_PASSES)):
                run.advance(MAX_PASSES + 1, left())
        if ending and ending[0] == "infeasible":
            cause = messages.infeasibility(self._problem, free, ending[1])
            return self.empty("infeasible", cause)
        return self.empty("unbounded", messages.unboundedness(program, place, self.measure))

    def empty(self, status: Status, message: str = "") -> Policy:
        program, stats = self._problem._compiled.program, self._stats
        far = math.inf * (program.sign if program else 1.0)
        return Policy(
            status=status,
            message=message or f"{self._settings.describe_end(status)} before the first bound",
            objective=-far if status == "unbounded" else far,
            error=math.inf,
            bound=far if status == "infeasible" else -far,
            gap=math.inf,
            passes=len(self._history),
            solves=stats.solves,
            seconds=stats.elapsed,
            history=tuple(self._history),
            stats=stats.summary(),
        )
