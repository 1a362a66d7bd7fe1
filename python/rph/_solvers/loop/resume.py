"""Checkpoints, and what any iterative solver can take from an earlier result."""

import math
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rph import _core
from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._errors import ModelError, depth_in_package
from rph._results import storage
from rph._results.atomic import back_up, check_writable
from rph._results.data import REVISION
from rph._results.result import Result
from rph._solvers.forms.derived import as_written
from rph._solvers.loop.stored_policy import proved_policy
from rph._solvers.parameters import CHECKPOINT_INTERVAL, CHECKPOINT_SHARE
from rph._stats import log
from rph._types import Floats


class CheckpointFile:
    """A file that is saved after the first pass, and then in about 5% of the time."""

    def __init__(self, path: Path) -> None:
        self.path, self._due, self._has_warned = path, 0.0, False
        self.exists = os.path.lexists(path)
        if not os.path.isdir(path.parent):
            raise ModelError(f"the checkpoint's folder {path.parent} does not exist; create it")
        check_writable(path)

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, save: Callable[[Path], None]) -> None:
        """A failure costs the run nothing. The first one gives a warning."""
        began = time.monotonic()
        try:
            save(self.path)
        except Exception as error:
            self._warn(error)
        ended = time.monotonic()
        self._due = ended + max(CHECKPOINT_INTERVAL, (ended - began) / CHECKPOINT_SHARE)

    def _warn(self, error: Exception) -> None:
        cause = getattr(error.__cause__ or error, "strerror", None) or repr(error)
        text = f"the checkpoint {self.path} could not be saved in full: {cause}"
        log.info("%s", text)
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{text}. The run goes on, and any file there is whole but may be out of date; "
                "keep the answer with its save method",
                RuntimeWarning,
                stacklevel=depth_in_package(),
            )


class Checkpoint(CheckpointFile):
    """One that holds a `Result`."""

    def __init__(self, path: Path) -> None:
        self.earlier = Result.load(path) if os.path.lexists(path) else None
        self._needs_backup = False
        super().__init__(path)

    def resumed(self, problem: CompiledProblem, fingerprint: str) -> Result | None:
        """Another revision may have compiled this problem to other arrays. So if its file fits, it
        serves as a start; but it may be another problem's, and so is copied before it is replaced.
        """
        earlier = self.earlier
        if earlier is not None and earlier._fingerprint != fingerprint:
            if is_current(earlier) or _misfit(as_written(problem), earlier):
                raise ModelError(
                    f"the checkpoint {self.path} belongs to another problem, or to this one with "
                    "other data; choose another file, and pass start=rph.Result.load(...) to begin "
                    "from this one"
                )
            self._needs_backup = True
        return earlier

    def save(self, make: Callable[[], Result], with_duals: bool = False) -> None:
        def save(path: Path) -> None:
            result = make()
            if self._needs_backup and path.exists():
                log.info("the earlier checkpoint is kept as %s", back_up(path))
            self._needs_backup = False
            storage.save(result, path, with_duals)

        self.write(save)

    def conclude(self, result: Result, with_duals: bool) -> None:
        """Another method that takes over goes on from this result, even if it cannot be saved."""
        self.earlier = result
        self.save(lambda: result, with_duals)


def is_current(earlier: Result) -> bool:
    """Whether a solver of this revision found it."""
    return bool(earlier._state.get("revision") == REVISION)


def certificate_state(
    problem: CompiledProblem, policy: _core.Policy | None, bound: float, tol: float
) -> dict[str, Floats]:
    """What `inherit` reads, in the solver's terms. The names are part of the file format."""
    state = {"bound": np.array([bound, tol])}
    if policy is not None:
        state["costs"] = policy.costs
        state["objective"] = np.array([policy.objective, policy.magnitude, policy.error])
        if problem.risk is not None:
            state["policy"] = policy.x
    return state


def cuts_hold(earlier: Result, fingerprint: str, tol: float) -> bool:
    """Whether its bound and its cuts do."""
    return earlier._fingerprint == fingerprint != "" and is_exact_enough(earlier, tol)


def is_exact_enough(earlier: Result, tol: float) -> bool:
    """The cuts of a looser tolerance may not be."""
    state = earlier._state
    return is_current(earlier) and "bound" in state and bool(state["bound"][1] <= tol)


def inherit(
    problem: CompiledProblem, earlier: Result, fingerprint: str, tol: float, seconds: float
) -> tuple[float, _core.Policy | None]:
    """The earlier bound and policy, as far as they hold here. `seconds` is the time left."""
    state, policy = earlier._state, None
    x = state.get("policy", earlier.x)
    if "costs" in state and not is_current(earlier):
        # Without arrays here, or with coupling rows, the run finds its own policy.
        size, is_plain = problem.layout.size, problem.has_families and not problem.layout.coupling
        if is_plain and x.size == len(problem.tree) * size:
            policy = proved_policy(problem, x.reshape(-1, size), Deadline(seconds / 2))
    elif "costs" in state and earlier._fingerprint == fingerprint != "":
        policy = _core.Policy(x.ravel(), state["costs"], *state["objective"])
        zero = _core.objective_noise(policy.magnitude, math.inf, tol)
        if policy.error > _core.allowed_error(policy.objective, zero, tol):
            policy = None
    # The extensive form's bound rests on no cuts, and so holds at any tolerance.
    needed = math.inf if earlier.method == "extensive" else tol
    return state["bound"][0] if cuts_hold(earlier, fingerprint, needed) else -math.inf, policy


def check_fit(problem: CompiledProblem, earlier: Result) -> None:
    if misfit := _misfit(problem, earlier):
        raise ModelError(f"start {misfit}; only probabilities and data may change")


def _misfit(problem: CompiledProblem, earlier: Result) -> str | None:
    if not np.array_equal(earlier._tree._nodes, problem.tree._nodes):
        return (
            f"is a result for {earlier._tree}, whose shape is not that of this problem's "
            f"{problem.tree}"
        )
    stages = zip(earlier._layout.stages, problem.risk_neutral.layout.stages, strict=True)
    for stage, (before, now) in enumerate(stages):
        if before != now:
            return f"has other variables at stage {stage} than this problem"
    return None
