"""Checkpoints, and what any iterative solver can take from an earlier result."""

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
from rph._results import storage
from rph._results.result import Result
from rph._solvers.legacy import legacy_fingerprint, proved_policy
from rph._solvers.parameters import CHECKPOINT_INTERVAL, CHECKPOINT_SHARE
from rph._types import Floats

REVISION = 3.0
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

    def save(self, make: Callable[[], Result | None], with_duals: bool = False) -> None:
        began = time.monotonic()
        if result := make():
            storage.save(result, self._path, with_duals)
        ended = time.monotonic()
        self._due = ended + max(CHECKPOINT_INTERVAL, (ended - began) / CHECKPOINT_SHARE)


def certificate_state(
    problem: Problem, policy: _core.Policy | None, bound: float, tol: float
) -> dict[str, Floats]:
    """What `inherit` reads, in the solver's terms. The names are part of the file format."""
    state = {"bound": np.array([bound, tol]), "revision": np.array(REVISION)}
    if policy is not None:
        state["costs"] = policy.costs
        state["objective"] = np.array([policy.objective, policy.magnitude])
        if problem._risk is not None:
            state["policy"] = policy.x
    return state


def cuts_hold(earlier: Result, fingerprint: str, tol: float) -> bool:
    """Whether its bound and its cuts do."""
    return earlier._fingerprint == fingerprint != "" and is_exact_enough(earlier, tol)


def is_exact_enough(earlier: Result, tol: float) -> bool:
    """The cuts of a looser tolerance may not be."""
    state = earlier._state
    return bool(state.get("revision") == REVISION and state["bound"][1] <= tol)


def inherit(
    problem: Problem, earlier: Result, fingerprint: str, tol: float, seconds: float
) -> tuple[float, _core.Policy | None]:
    """The earlier bound and policy, as far as they hold here. `seconds` is the time left."""
    state, policy = earlier._state, None
    x = state.get("policy", earlier.x)
    if "costs" in state and state.get("revision") != REVISION:
        # Without arrays here, the run finds its own policy.
        size = problem._source.layout.size
        if problem._is_compiled and x.size == len(problem.tree) * size:
            policy = proved_policy(problem, x.reshape(-1, size), Deadline(seconds / 2))
    elif "costs" in state and earlier._fingerprint == fingerprint != "":
        policy = _core.Policy(x.ravel(), state["costs"], *state["objective"])
    return state["bound"][0] if cuts_hold(earlier, fingerprint, tol) else -math.inf, policy


def check_fit(problem: Problem, earlier: Result) -> None:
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
