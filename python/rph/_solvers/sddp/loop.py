"""What surrounds the passes of SDDP: the start, the limits and the checkpoints."""

from __future__ import annotations

import math
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from rph import _core
from rph._errors import ModelError
from rph._execution.dask.client import check_client
from rph._graph.problem import StagewiseProblem
from rph._graph.program import GraphProgram
from rph._memory import spare_memory
from rph._policy import storage
from rph._policy.cuts import naming_failures, native_graph
from rph._policy.policy import Policy
from rph._program.risk import CVaR
from rph._results.data import Status
from rph._results.progress import Progress
from rph._solvers.loop.display import Display
from rph._solvers.loop.iteration import asks_to_stop
from rph._solvers.loop.resume import CheckpointFile
from rph._solvers.loop.settings import Settings
from rph._solvers.parameters import CUT_BYTES, INTERRUPT_GRACE, VALUATION_SHARE
from rph._solvers.sddp.floors import floors
from rph._solvers.sddp.messages import NO_CAUSE
from rph._solvers.sddp.options import Options
from rph._solvers.sddp.recipe import Recipe
from rph._solvers.sddp.report import Report
from rph._solvers.sddp.start import Start
from rph._stats import Stats, log

if TYPE_CHECKING:
    from rph._solvers.sddp.cluster.driver import Driver


class Loop:
    def __init__(
        self,
        problem: StagewiseProblem,
        settings: Settings,
        start: Policy | None,
        insists: bool,
        stats: Stats,
        enough: float,
    ) -> None:
        """`insists` says that the user gave the tolerance. After `enough` seconds the run ends as
        at its time limit, if it has a policy."""
        if isinstance(problem._risk, CVaR):
            raise ModelError(
                f"a bare {problem._risk} is that of the total cost, which SDDP does not solve; "
                f"give rph.Nested(rph.{problem._risk}) for the measure at every stage, or solve "
                "problem.to_tree()"
            )
        self._problem, self._settings = problem, settings
        self._start, self._insists, self._enough = start, insists, enough
        self._stats, self._display = stats, Display(settings.progress, has_residuals=False)
        self._history: list[Progress] = []
        self._report = Report(problem, settings, self._stats, self._history)
        self._checkpoint = CheckpointFile(settings.checkpoint) if settings.checkpoint else None
        self._resumed = None
        if self._checkpoint and self._checkpoint.exists:
            self._resumed = Policy.load(self._checkpoint.path)

    def run(self) -> Policy:
        if self._settings.client is not None:
            check_client(self._settings.client)
        with closing(self._display), naming_failures(self._problem.graph):
            try:
                self._display.show(None, 0.0, "sddp, setting up")
                with self._stats.phase("compile"):
                    program = self._problem._compile(self._is_late)
                if not program or not (prepared := self._prepare(program)):
                    return self._report.empty("time_limit")
                train = self._alone if self._settings.client is None else self._on_cluster
                policy = train(*prepared)
            except KeyboardInterrupt:
                return self._report.empty("interrupted")
        if self._checkpoint and policy._cuts:
            self._checkpoint.write(lambda path: storage.save(policy, path))
        return policy

    @property
    def _time_left(self) -> float:
        return self._settings.max_time - self._stats.elapsed

    def _is_late(self) -> bool:
        return self._time_left <= 0

    def _prepare(self, program: GraphProgram) -> tuple[Recipe, _core.SddpGraph] | None:
        settings, graph = self._settings, native_graph(program, self._report.measure)
        resumed = settings.checkpoint if self._resumed else None
        start = Start.of(self._resumed or self._start, program, self._report.measure, resumed)
        if not start.tables:
            if (found := floors(program, graph, settings.threads, lambda: self._time_left)) is None:
                return None
            start = start._replace(tables=tuple(found))
        room = min(CUT_BYTES, spare_memory() / 4)
        chosen = settings.tol, self._insists, settings.seed, settings.threads
        options = Options(*chosen, program.cost_unit, room)
        return Recipe(program, self._report.measure, start, options), graph

    def _alone(self, recipe: Recipe, graph: _core.SddpGraph) -> Policy:
        with closing(recipe.open(graph)) as run:
            return self._policy(recipe.program, run, self._train(recipe.program, run, run))

    def _on_cluster(self, recipe: Recipe, graph: _core.SddpGraph) -> Policy:
        # Only now is Dask known to be installed.
        from rph._solvers.sddp.cluster.driver import Driver

        own = recipe._replace(options=recipe.options._replace(role="driver"))
        with closing(own.open(graph)) as run:
            with closing(Driver(self._settings.client, recipe, run, self._stats)) as driver:
                limit = self._train(recipe.program, run, driver)
            if not driver.verdict:
                return self._policy(recipe.program, run, limit)
        log.info("the cluster finds the problem %s; looking for the cause here", driver.verdict)
        self._history.clear()
        policy = self._report.empty(limit) if limit else self._alone(recipe, graph)
        # Feasibility cuts are a proof, which a run that misses a rare path does not undo.
        if driver.verdict == "infeasible" and policy.status not in ("infeasible", "optimal"):
            return self._report.empty("infeasible", NO_CAUSE)
        return policy

    def _policy(self, program: GraphProgram, run: _core.SddpRun, limit: Status | None) -> Policy:
        """A late Ctrl-C must not cost the run its result."""
        with suppress(KeyboardInterrupt):
            return self._report.policy(program, run, limit)
        return self._report.policy(program, run, limit)

    def _train(
        self, program: GraphProgram, run: _core.SddpRun, trainer: _core.SddpRun | Driver
    ) -> Status | None:
        """The limit that ended it, if the run did not end by itself."""
        settings = self._settings
        limit: Status | None = None
        reserve = 0.0 if math.isinf(self._time_left) else VALUATION_SHARE * self._time_left
        try:
            while not (limit or trainer.ending()):
                # Before the first bound there is no policy to value.
                seconds = self._time_left
                if self._history:
                    seconds = min(seconds - reserve, self._enough - self._stats.elapsed)
                if len(self._history) >= settings.max_passes:
                    limit = "pass_limit"
                elif seconds <= 0:
                    limit = "time_limit"
                else:
                    is_watched = settings.callback and settings.threads == 1 and trainer is run
                    with self._stats.phase("steps"):
                        trainer.advance(
                            len(self._history) + 1 if is_watched else settings.max_passes, seconds
                        )
                    limit = "interrupted" if self._after_passes(program, run) else None
            grace = math.inf
        except KeyboardInterrupt:
            limit, grace = "interrupted", INTERRUPT_GRACE
        if not trainer.ending():
            before = run.progress()["proof_seconds"]
            with suppress(KeyboardInterrupt), self._stats.phase("valuation"):
                trainer.conclude(min(grace, self._time_left))
            # All of the proof's time is taken off the steps', though this part was not among them.
            self._stats.within_steps["valuation"] = before - run.progress()["proof_seconds"]
        return limit

    def _after_passes(self, program: GraphProgram, run: _core.SddpRun) -> bool:
        """Whether the callback asks to stop."""
        settings, elapsed, stops = self._settings, self._stats.elapsed, False
        for entry in self._report.passes(program, run):
            self._history.append(entry)
            if settings.callback and not stops:
                with self._stats.phase("callback"):
                    stops = asks_to_stop(settings.callback(self._history[-1]))
        if self._history:
            self._display.show(self._history[-1], elapsed, "sddp")
        if self._checkpoint and self._checkpoint.is_due() and self._history and not run.ending():
            with self._stats.phase("checkpoints"):
                self._checkpoint.write(
                    lambda path: self._report.policy(program, run, "interrupted").save(path)
                )
        return stops
