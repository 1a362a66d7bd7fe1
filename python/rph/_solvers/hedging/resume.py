"""Going on from an earlier result or a checkpoint."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rph import _core
from rph._backends.deadline import Deadline
from rph._errors import ModelError
from rph._problem import Problem
from rph._results.result import Result
from rph._solvers.legacy import legacy_fingerprint, proved_policy
from rph._solvers.parameters import CHECKPOINT_INTERVAL, CHECKPOINT_SHARE
from rph._types import Floats

_REVISION = 3.0
"""Stored with a run's state, whose bound and policy count only in the same revision. Raise it
after mending a fault that could make them false. The first release stored none."""


class Checkpoint:
    """A file that is saved after the first pass, and then in about 5% of the time."""

    def __init__(self, path: Path) -> None:
        self._path, self._due = path, 0.0
        self._earlier = Result.load(path) if os.path.lexists(path) else None
        self._legacy_fingerprint: Callable[[], str | None] = lambda: None
        if not path.parent.is_dir():
            raise ModelError(f"the checkpoint's folder {path.parent} does not exist; create it")

    @contextmanager
    def watching(self, problem: Problem) -> Iterator[None]:
        """To be entered before the problem is compiled, and left after `resumed`."""
        if self._earlier is None or "revision" in self._earlier._state:
            yield
        else:
            with legacy_fingerprint(problem) as self._legacy_fingerprint:
                yield

    def resumed(self, fingerprint: str) -> Result | None:
        stored = fingerprint if self._earlier is None else self._earlier._fingerprint
        if stored != fingerprint and stored != self._legacy_fingerprint():
            raise ModelError(
                f"the checkpoint {self._path} belongs to another problem, or to this one with "
                "other data; choose another file, and pass start=rph.Result.load(...) to begin "
                "from this one"
            )
        return self._earlier

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, make: Callable[[], Result | None]) -> None:
        began = time.monotonic()
        if result := make():
            result.save(self._path)
        ended = time.monotonic()
        self._due = ended + max(CHECKPOINT_INTERVAL, (ended - began) / CHECKPOINT_SHARE)


def state_of(
    run: _core.Run,
    problem: Problem,
    policy: _core.Policy | None,
    bound: float,
    tol: float,
) -> dict[str, Floats]:
    """What `start_from` reads, all in the solver's terms. The names are part of the file format."""
    point = run.warm_start()
    if point is None:
        return {}
    state = dict(zip(("decisions", "multipliers", "weights"), point, strict=True))
    state["widths"] = problem._source.layout.widths.astype(float)
    state["bound"], state["revision"] = np.array([bound, tol]), np.array(_REVISION)
    if policy is not None:
        state["costs"], state["objective"] = (
            policy.costs,
            np.array([policy.objective, policy.magnitude]),
        )
        if problem._risk is not None:
            state["policy"] = policy.x
    return state


def start_from(
    run: _core.Run, problem: Problem, earlier: Result, fingerprint: str, tol: float, seconds: float
) -> None:
    """`seconds` is the time that the run has left."""
    _check_fit(problem, earlier)
    state = earlier._state
    if np.array_equal(state.get("widths", []), problem._source.layout.widths):
        run.start_from(state["decisions"], state["multipliers"], state["weights"])
    elif np.isfinite(earlier.x).all():
        run.start_from(run.node_vector(_with_threshold(problem, earlier).ravel()), None, None)
    if state and state.get("revision") != _REVISION:
        # The multipliers prove a bound anew. Without arrays here, the run finds its own policy.
        x, size = state.get("policy", earlier.x), problem._source.layout.size
        if "costs" in state and problem._is_compiled and x.size == len(problem.tree) * size:
            run.offer(-math.inf, proved_policy(problem, x.reshape(-1, size), Deadline(seconds / 2)))
    elif state and fingerprint and earlier._fingerprint == fingerprint:
        # A bound from a run with a looser tolerance may be too inexact for this one.
        bound, its_tol = state["bound"]
        policy = None
        if "costs" in state:
            x = state.get("policy", earlier.x).ravel()
            policy = _core.Policy(x, state["costs"], *state["objective"])
        run.offer(bound if its_tol <= tol else -math.inf, policy)


def _check_fit(problem: Problem, earlier: Result) -> None:
    if not np.array_equal(earlier._tree._nodes, problem.tree._nodes):
        raise ModelError(
            f"start is a result for {earlier._tree}, whose shape is not that of this problem's "
            f"{problem.tree}; only probabilities and data may change"
        )
    stages = zip(earlier._layout.stages, problem._risk_neutral._source.layout.stages, strict=True)
    for stage, (before, now) in enumerate(stages):
        if before != now:
            raise ModelError(
                f"start has other variables at stage {stage} than this problem; only "
                "probabilities and data may change"
            )


def _with_threshold(problem: Problem, earlier: Result) -> Floats:
    risk, costs = problem._risk, earlier._layout.sign * earlier.scenario_costs
    if risk is None:
        return earlier.x
    threshold = risk.measure._threshold(costs, problem.tree.probabilities)
    return np.insert(earlier.x, risk.place, threshold / risk.scales.price, axis=1)
