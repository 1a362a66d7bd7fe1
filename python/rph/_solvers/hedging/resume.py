"""Going on from an earlier result or a checkpoint."""

from __future__ import annotations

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
from rph._solvers.hedging.groups import Grouping
from rph._solvers.legacy import legacy_fingerprint, proved_policy
from rph._solvers.parameters import CHECKPOINT_INTERVAL, CHECKPOINT_SHARE
from rph._types import Floats, Ints

_REVISION = 3.0
"""Stored with a run's state, whose bound and policy count only in the same revision. Raise it
after mending a fault that could make them false. The first release stored none."""


class Checkpoint:
    """A file that is saved after the first pass, and then in about 5% of the time."""

    def __init__(self, path: Path) -> None:
        self._path, self._due = path, 0.0
        self.earlier = Result.load(path) if os.path.lexists(path) else None
        self._legacy_fingerprint: Callable[[], str | None] = lambda: None
        if not path.parent.is_dir():
            raise ModelError(f"the checkpoint's folder {path.parent} does not exist; create it")

    @contextmanager
    def watching(self, problem: Problem) -> Iterator[None]:
        """To be entered before the problem is compiled, and left after `resumed`."""
        if self.earlier is None or "revision" in self.earlier._state:
            yield
        else:
            with legacy_fingerprint(problem) as self._legacy_fingerprint:
                yield

    def resumed(self, fingerprint: str) -> Result | None:
        stored = fingerprint if self.earlier is None else self.earlier._fingerprint
        if stored != fingerprint and stored != self._legacy_fingerprint():
            raise ModelError(
                f"the checkpoint {self._path} belongs to another problem, or to this one with "
                "other data; choose another file, and pass start=rph.Result.load(...) to begin "
                "from this one"
            )
        return self.earlier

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
    grouping: Grouping | None,
    policy: _core.Policy | None,
    bound: float,
    tol: float,
) -> dict[str, Floats]:
    """What `start_from` reads, all in the solver's terms. The policy is the scenarios', and the
    point is the groups' if there are any. The names are part of the file format."""
    point = run.warm_start()
    if point is None:
        return {}
    state = dict(zip(("decisions", "multipliers", "weights"), point, strict=True))
    state["widths"] = (grouping.problem if grouping else problem)._source.layout.widths.astype(
        float
    )
    state["bound"], state["revision"] = np.array([bound, tol]), np.array(_REVISION)
    state["cuts"] = run.cuts()
    if grouping:
        state["group_members"] = np.concatenate(grouping.groups).astype(float)
        state["group_sizes"] = np.array([len(group) for group in grouping.groups], dtype=float)
    if policy is not None:
        state["costs"], state["objective"] = (
            policy.costs,
            np.array([policy.objective, policy.magnitude]),
        )
        if problem._risk is not None:
            state["policy"] = policy.x
    return state


def groups_of(earlier: Result | None, problem: Problem) -> list[Ints] | None:
    """Those of the run that left this result, empty if it had none. None if it left no state."""
    if earlier is None or not np.array_equal(earlier._tree._nodes, problem.tree._nodes):
        return None
    if "group_sizes" not in (state := earlier._state):
        return [] if state else None
    ends = np.cumsum(state["group_sizes"]).astype(np.int64)
    return np.split(state["group_members"].astype(np.int64), ends[:-1])


def start_from(
    run: _core.Run,
    problem: Problem,
    grouping: Grouping | None,
    earlier: Result,
    fingerprint: str,
    tol: float,
    seconds: float,
) -> _core.Policy | None:
    """Returns the earlier policy, if it holds here. `seconds` is the time that the run has left."""
    _check_fit(problem, earlier)
    state, solved = earlier._state, grouping.problem if grouping else problem
    before, now = groups_of(earlier, problem) or [], grouping.groups if grouping else []
    is_alike = len(before) == len(now) and all(map(np.array_equal, before, now))
    is_alike &= np.array_equal(state.get("widths", []), solved._source.layout.widths)
    if is_alike:
        run.start_from(state["decisions"], state["multipliers"], state["weights"])
    elif np.isfinite(earlier.x).all():
        x = _with_threshold(problem, earlier)
        x = grouping.restrict(x) if grouping else x
        run.start_from(run.node_vector(x.ravel()), None, None)
    x = state.get("policy", earlier.x)
    if state and state.get("revision") != _REVISION:
        # The multipliers prove a bound anew. Without arrays here, the run finds its own policy.
        size = problem._source.layout.size
        if "costs" in state and problem._is_compiled and x.size == len(problem.tree) * size:
            return proved_policy(problem, x.reshape(-1, size), Deadline(seconds / 2))
    elif state and fingerprint and earlier._fingerprint == fingerprint:
        # A bound from a run with a looser tolerance may be too inexact for this one.
        bound, its_tol = state["bound"]
        if its_tol <= tol:
            run.offer(bound, None)
            if is_alike and "cuts" in state:
                run.offer_cuts(state["cuts"])
        if "costs" in state:
            return _core.Policy(x.ravel(), state["costs"], *state["objective"])
    return None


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
