"""Drives the Rust master pass by pass, on the caller's thread, and says how the run ended."""

from __future__ import annotations

import math
import time
from contextlib import closing, nullcontext, suppress

import numpy as np

from rph import _core
from rph._model.problem import Problem
from rph._oracles.base import Opened, Request
from rph._oracles.select import open_oracle
from rph._oracles.stall import Stall
from rph._results.progress import Progress
from rph._results.result import Result, Status
from rph._slips import warn_of_slips
from rph._solvers import messages, resume
from rph._solvers.display import Display
from rph._solvers.report import in_users_sense, make_result
from rph._solvers.settings import Settings
from rph._solvers.verify import verified

_GRACE = 0.4
"""Seconds for a last policy and bound after the time is up or the user interrupts."""


def iterate(problem: Problem, settings: Settings) -> Result:
    loop = _Loop(problem, settings)
    checkpoint = resume.Checkpoint(settings.checkpoint) if settings.checkpoint else None
    workers = min(settings.threads, len(problem.tree))
    request = Request(settings.oracle, workers, settings.tol, settings.oracle_options)
    if settings.client is None:
        opening = open_oracle(problem, request, lambda: loop.left <= 0)
    else:
        from rph._oracles.cluster import open_cluster

        opening = open_cluster(
            settings.client, problem, request, lambda: loop.left <= 0, settings.method == "async"
        )
    watching = checkpoint.watching(problem) if checkpoint else nullcontext()
    try:
        with closing(loop.display), watching, opening as opened:
            if opened is None:
                return loop.empty("time_limit")
            loop.result = loop.solve(opened, checkpoint)
    except KeyboardInterrupt:
        return loop.result or loop.empty("interrupted")
    return loop.result


class _Loop:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.started = time.monotonic()
        self.history: list[Progress] = []
        self.display = Display(settings.progress)
        self.result: Result | None = None
        self.began = self.reserve = 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def left(self) -> float:
        return self.settings.max_time - self.seconds

    def solve(self, opened: Opened, checkpoint: resume.Checkpoint | None) -> Result:
        problem, settings = self.problem, self.settings
        warn_of_slips(problem, self.left)
        tree, widths = problem.tree._native, problem._source.layout.widths.tolist()
        run = _core.Run(tree, widths, opened.oracle, settings, opened.units, opened.cost_unit)
        with closing(run):
            earlier = (checkpoint and checkpoint.resumed(opened.fingerprint())) or settings.start
            if earlier is not None:
                # Nothing shows that a user's functions still mean what they did.
                proof = "" if problem._has_own_oracle else opened.fingerprint()
                resume.start_from(run, problem, earlier, proof, settings.tol, self.left)
            try:
                limit = self.passes(run, opened, checkpoint)
            except KeyboardInterrupt:
                limit = "interrupted"
            hurried = limit in ("interrupted", "time_limit")
            run.set_time_left(_GRACE if hurried else max(self.left, _GRACE))
            with suppress(KeyboardInterrupt):
                run.conclude()
            result = self.report(run, opened, limit, final=True)
            self.result = verified(problem, result, built_here=settings.client is None)
        # A run that took no pass has nothing to add to the file.
        if checkpoint and self.result._state:
            checkpoint.save(lambda: self.result)
        return self.result

    def passes(
        self, run: _core.Run, opened: Opened, checkpoint: resume.Checkpoint | None
    ) -> Status:
        """Returns the limit that ends the run if no verdict does."""
        settings, sign = self.settings, self.problem._source.layout.sign
        stall = None if opened.convex else Stall(settings.tol)
        run.set_time_left(self.left)
        self.began = self.seconds
        while (passes := len(self.history)) < settings.max_passes and run.verdict() is None:
            if self.left <= 0 or not run.advance(min(settings.max_passes - passes - 1, 2**32)):
                return "time_limit"
            if run.progress()["passes"] == passes:
                continue
            stalled = opened.after_pass and not run.verdict() and opened.after_pass(run, self.left)
            self.secure(run)
            progress = Progress(seconds=self.seconds, **run.progress())
            self.history.append(progress)
            if checkpoint and checkpoint.is_due():
                checkpoint.save(lambda: self.report(run, opened, "interrupted", final=False))
            if self.display.shown or settings.callback:
                progress = in_users_sense(progress, sign)
                self.display.show(progress)
                answer = settings.callback and settings.callback(progress)
                if isinstance(answer, bool | np.bool_) and answer:
                    return "interrupted"
            if stalled or (stall and stall.has_come(self.history[-1])):
                return "stalled"
        return "pass_limit"

    def secure(self, run: _core.Run) -> None:
        """A policy takes about as long as the first pass: build one while there is still time."""
        if not self.history:
            self.reserve = 2 * (self.seconds - self.began)
        if self.reserve > _GRACE and self.left < self.reserve and run.verdict() is None:
            self.reserve = 0.0
            run.secure()

    def report(self, run: _core.Run, opened: Opened, limit: Status, final: bool) -> Result:
        problem, now, verdict = self.problem, run.progress(), run.verdict()
        if now["bound"] == math.inf:
            verdict = ("infeasible", None, False, False)
        status: Status = verdict[0] if verdict else limit
        if status == "converged" and opened.after_pass:
            status, verdict = "stalled", None
        policy, objective, bound, gap = run.policy(), now["incumbent"], now["bound"], now["gap"]
        state = resume.state_of(run, problem, policy, bound, self.settings.tol)
        if status in ("infeasible", "unbounded"):
            policy, gap, state = None, math.inf, {}
            objective = bound = math.inf if status == "infeasible" else -math.inf
        elif status == "converged":
            # A policy from early in the run may be feasible and yet far from the answer.
            nearest = run.consensus(True)
            if not objective - nearest[2] <= 0.5 * self.settings.tol * abs(nearest[2]):
                policy, objective, gap = nearest, nearest[2], math.inf
                state = resume.state_of(run, problem, None, bound, self.settings.tol)
                bound = min(bound, objective)
        elif policy is None and final and now["passes"]:
            policy = run.consensus(True)
        feasible = math.isfinite(objective) and objective == now["incumbent"]

        def message(final_gap: float) -> str:
            if not opened.convex:
                return messages.describe_local(status, verdict, self.settings, now, feasible)
            latest = now | {"gap": final_gap} if math.isfinite(final_gap) else now
            return messages.describe(problem, status, verdict, self.settings, latest, feasible)

        return make_result(
            problem,
            status=status,
            message=message,
            x=None if policy is None else policy[0].reshape(len(problem.tree), -1),
            costs=None if policy is None else policy[1],
            objective=objective,
            bound=bound,
            gap=gap,
            passes=now["passes"],
            solves=now["solves"],
            seconds=self.seconds,
            history=self.history,
            state=state,
            max_time=self.settings.max_time,
            fingerprint=opened.fingerprint(),
            tidy=final and opened.convex and math.isfinite(objective),
            visit=opened.visit,
        )

    def empty(self, status: Status) -> Result:
        return make_result(
            self.problem,
            status=status,
            message=f"{messages.limit(status, self.settings)} before the first pass",
            x=None,
            costs=None,
            objective=math.inf,
            bound=-math.inf,
            gap=math.inf,
            passes=0,
            solves=0,
            seconds=self.seconds,
            fingerprint="",
        )
