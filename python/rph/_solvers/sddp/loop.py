"""What surrounds the passes of SDDP: the start, the limits, and the policy that is returned."""

from __future__ import annotations

import math
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np

from rph import _core
from rph._errors import ModelError
from rph._graph.problem import StagewiseProblem
from rph._graph.program import GraphProgram
from rph._memory import spare_memory
from rph._policy import storage
from rph._policy.cuts import Cuts, naming_failures, native_graph
from rph._policy.policy import Policy
from rph._program.risk import CVaR
from rph._results.data import Status
from rph._results.progress import Progress
from rph._solvers.finish.report import in_users_sense
from rph._solvers.loop.display import Display
from rph._solvers.loop.iteration import asks_to_stop
from rph._solvers.loop.resume import CheckpointFile
from rph._solvers.loop.settings import Settings
from rph._solvers.parameters import CUT_BYTES, INTERRUPT_GRACE, MAX_PASSES, VALUATION_SHARE
from rph._solvers.sddp import messages
from rph._solvers.sddp.floors import floors
from rph._solvers.sddp.messages import Estimate
from rph._solvers.sddp.start import Start
from rph._stats import Stats


class Options(NamedTuple):
    """`rph_core::sddp::Settings`, and the memory for the cuts."""

    tol: float
    insists: bool
    seed: int
    threads: int
    cost_unit: float
    cut_bytes: float


def _check_linear(program: GraphProgram | None) -> None:
    for node, stage in zip(program.graph, program.stages, strict=True) if program else ():
        structure = stage.family.structure
        if structure.integer.any() or not stage.family.is_linear:
            kind = "conic constraints" if structure.cones else "a quadratic objective"
            raise ModelError(
                f"node {node.name!r} has {'integers' if structure.integer.any() else kind}, "
                "and SDDP takes only linear stages; use rph.solve(problem.to_tree()), or for a "
                "long horizon a sample such as to_tree([5, 3, 1, ...])"
            )


class Loop:
    def __init__(
        self, problem: StagewiseProblem, settings: Settings, start: Policy | None, insists: bool
    ) -> None:
        """`insists` says that the user gave the tolerance."""
        if isinstance(problem._risk, CVaR):
            raise ModelError(
                f"a bare {problem._risk} is that of the total cost, which SDDP does not solve; "
                f"give rph.Nested(rph.{problem._risk}) for the measure at every stage, or solve "
                "problem.to_tree()"
            )
        self._problem, self._settings = problem, settings
        self._start, self._insists = start, insists
        self._measure = problem._risk.measure if problem._risk else None
        self._stats, self._display = Stats(), Display(settings.progress, has_residuals=False)
        self._history: list[Progress] = []
        self._checkpoint = CheckpointFile(settings.checkpoint) if settings.checkpoint else None
        self._resumed = None
        if self._checkpoint and self._checkpoint.exists:
            self._resumed = Policy.load(self._checkpoint.path)

    def run(self) -> Policy:
        with closing(self._display), naming_failures(self._problem.graph):
            try:
                self._display.show(None, 0.0, "sddp, setting up")
                with self._stats.phase("compile"):
                    program = self._problem._compile(self._is_late)
                _check_linear(program)
                if not program or not (run := self._open(program)):
                    return self._empty("time_limit")
            except KeyboardInterrupt:
                return self._empty("interrupted")
            with closing(run):
                policy = self._policy(program, run, self._train(program, run))
        if self._checkpoint and policy._cuts:
            self._checkpoint.write(lambda path: storage.save(policy, path))
        return policy

    @property
    def _time_left(self) -> float:
        return self._settings.max_time - self._stats.elapsed

    def _is_late(self) -> bool:
        return self._time_left <= 0

    def _open(self, program: GraphProgram) -> _core.SddpRun | None:
        settings, graph = self._settings, native_graph(program, self._measure)
        resumed = settings.checkpoint if self._resumed else None
        start = Start.of(self._resumed or self._start, program, self._measure, resumed)
        tables = list(start.tables)
        if not tables:
            if (found := floors(program, graph, settings.threads, self._is_late)) is None:
                return None
            tables = found
        room = min(CUT_BYTES, spare_memory() / 4)
        chosen = settings.tol, self._insists, settings.seed, settings.threads
        run = _core.SddpRun(graph, tables, Options(*chosen, program.cost_unit, room))
        start.prepare(run)
        return run

    def _train(self, program: GraphProgram, run: _core.SddpRun) -> Status | None:
        """The limit that ended it, if the run did not end by itself."""
        settings = self._settings
        limit: Status | None = None
        # Under nested risk there is no simulation to leave time for.
        reserve = (
            0.0
            if self._is_nested or math.isinf(self._time_left)
            else VALUATION_SHARE * self._time_left
        )
        try:
            while not (limit or run.ending()):
                # Before the first bound there is no policy to value.
                seconds = self._time_left - reserve * bool(self._history)
                if len(self._history) >= settings.max_passes:
                    limit = "pass_limit"
                elif seconds <= 0:
                    limit = "time_limit"
                else:
                    is_watched = settings.callback and settings.threads == 1
                    with self._stats.phase("steps"):
                        run.advance(
                            len(self._history) + 1 if is_watched else settings.max_passes, seconds
                        )
                    limit = "interrupted" if self._after_passes(program, run) else None
            grace = math.inf
        except KeyboardInterrupt:
            limit, grace = "interrupted", INTERRUPT_GRACE
        if not run.ending():
            with suppress(KeyboardInterrupt), self._stats.phase("valuation"):
                run.conclude(min(grace, self._time_left))
        return limit

    @property
    def _is_nested(self) -> bool:
        return bool(self._measure and self._measure.weight and self._measure.level)

    def _after_passes(self, program: GraphProgram, run: _core.SddpRun) -> bool:
        """Whether the callback asks to stop."""
        settings, unit, now = self._settings, program.cost_unit, run.progress()
        estimate = Estimate(*now["estimate"] or (math.inf, math.inf, 0))
        elapsed, stops = self._stats.elapsed, False
        for bound, cost, solves, ago in run.records(len(self._history)):
            gap = _core.relative_gap(
                bound + abs(estimate.objective - bound) + estimate.error, bound
            )
            # Under nested risk a path's cost says nothing of the objective.
            cost = math.inf if self._is_nested else cost
            numbers = cost * unit, estimate.objective * unit, bound * unit, gap
            counts = len(self._history) + 1, solves + now["valuation_solves"], elapsed - ago
            entry = Progress(*counts, *numbers, min(gap, 1.0), min(gap, 1.0), 0.0, 1.0, 0.0, 0)
            self._history.append(in_users_sense(entry, program.sign))
            if settings.callback and not stops:
                with self._stats.phase("callback"):
                    stops = asks_to_stop(settings.callback(self._history[-1]))
        if self._history:
            self._display.show(self._history[-1], elapsed, "sddp")
        if self._checkpoint and self._checkpoint.is_due() and self._history and not run.ending():
            with self._stats.phase("checkpoints"):
                self._checkpoint.write(
                    lambda path: self._policy(program, run, "interrupted").save(path)
                )
        return stops

    def _policy(self, program: GraphProgram, run: _core.SddpRun, limit: Status | None) -> Policy:
        now, stats, unit = run.progress(), self._stats, program.sign * program.cost_unit
        (kind, causes), bound = run.ending() or ("", []), now["bound"]
        steps, pivots, stats.fallbacks = now["counts"]
        stats.solves, stats.certificate_solves = (
            steps + now["valuation_solves"],
            now["valuation_solves"],
        )
        if kind == "infeasible":
            return self._empty("infeasible", messages.infeasibility(self._problem, program, causes))
        if kind == "unbounded":
            return self._unless_infeasible(program, causes[0][0])
        if not math.isfinite(bound):
            return self._empty(limit or "stalled")
        estimate = Estimate(*now["estimate"]) if now["is_current"] else None
        gap, (gain, passes) = now["gap"] if estimate else math.inf, now["gain"]
        shown = messages.evidence(estimate, gap, self._settings.tol, self._is_nested)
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
        objective, error, _ = estimate or (math.inf, math.inf, 0)
        width = 2 + 2 * len(program.initial)
        tables = [
            run.cuts(future).reshape(-1, width) for future in range(len(program.graph._futures))
        ]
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
            _cuts=Cuts(program, tables, run.anchors().reshape(len(program.stages), -1)),
            _measure=self._measure,
        )

    def _unless_infeasible(self, program: GraphProgram, place: int) -> Policy:
        """Of a problem with an unbounded node. A run without costs looks for an infeasible one."""
        settings, free = self._settings, program.without_costs()
        zero = np.r_[0.0, 0.0, 0 * free.start, free.start][None]
        tables = [zero[: len(edges)] for edges in program.graph._futures]
        options = Options(settings.tol, False, settings.seed, settings.threads, 1.0, CUT_BYTES)
        with closing(_core.SddpRun(native_graph(free), tables, options)) as run:
            while not ((ending := run.ending()) or self._is_late() or run.records(MAX_PASSES)):
                run.advance(MAX_PASSES + 1, self._time_left)
        if ending and ending[0] == "infeasible":
            cause = messages.infeasibility(self._problem, program, ending[1])
            return self._empty("infeasible", cause)
        return self._empty("unbounded", messages.unboundedness(program, place, self._measure))

    def _empty(self, status: Status, message: str = "") -> Policy:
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
