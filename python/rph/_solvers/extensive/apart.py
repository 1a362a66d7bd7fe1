"""HiGHS or Clarabel on a large extensive form, in a race.

Neither solver can be stopped while it presolves or factorises, or be held to a memory limit. So a
large form is solved in a process of its own, which can be paused, capped and killed.
"""

import importlib
import math
import pickle
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import TypeVar

from rph._backends.answer import Answer
from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._errors import SolveError
from rph._execution.processes.process import Process
from rph._frontends.base import ArraySource
from rph._memory import cap_memory, spare_memory
from rph._solvers.extensive.form import Found, Job, solve_form
from rph._solvers.parameters import HANDOVER, MEMORY_SHARE
from rph._solvers.race.control import Control
from rph._solvers.race.scheduler import WithdrawnError
from rph._stats import Stats

T = TypeVar("T")


def solve_apart(problem: CompiledProblem, job: Job, control: Control, deadline: Deadline) -> Found:
    arrays = CompiledProblem(problem.tree, ArraySource(problem.layout, problem.families))
    # The process keeps to the time limit by itself only if it may have a policy to show by then.
    end = time.monotonic() + deadline.remaining
    own_end, end = (end, end + HANDOVER) if problem.has_integers else (math.inf, end)

    def must_stop() -> bool:
        if control.is_over():
            with process.paused():
                return control.is_stopped() or time.monotonic() >= end
        return time.monotonic() >= end

    try:
        process = Process("call")
    except SolveError as error:
        raise WithdrawnError(error) from error
    with closing(process):
        memory = MEMORY_SHARE * spare_memory()
        process.begin(pickle.dumps(partial(_serve, arrays, job, memory, own_end)))
        try:
            reply = process.receive(must_stop)
        except Exception as error:
            # A failed allocation also shows as a death, a RuntimeError or a SystemError.
            raise WithdrawnError(
                f"its process ended ({error!r}), probably out of memory"
            ) from error
    if not isinstance(reply, tuple):
        return Answer("interrupted" if deadline.remaining else "time_limit"), None, None
    if reply[0].status == "failed":
        raise WithdrawnError(f"it failed ({reply[0].message}), possibly out of memory")
    return reply


class _Unthreaded(Deadline):
    """For a process that signals stop. A thread that runs out of memory can die unnoticed."""

    def run(self, job: Callable[[], T], waits: bool = False) -> T:
        return job()


def _serve(problem: CompiledProblem, job: Job, memory: float, end: float) -> Found:
    # Before the cap, since SciPy's OpenBLAS retries without end if it has no memory as it loads.
    for library in "scipy.sparse.linalg", "highspy", "clarabel":
        importlib.import_module(library)
    cap_memory(memory)
    # Only a search has something to show at the time limit, and it may be too busy to notice that.
    clock = Deadline if math.isfinite(end) else _Unthreaded
    deadline = clock(end - time.monotonic())
    return solve_form(problem, job, deadline, Stats())
