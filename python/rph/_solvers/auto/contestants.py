"""Who takes part in the race behind `rph.solve`, in which order, and with what share."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._execution.memory import spare_memory
from rph._options import available_cores
from rph._results.result import Result
from rph._solvers.decomposition import keeps_integers
from rph._solvers.extensive.form import Job
from rph._solvers.extensive.probes import probes
from rph._solvers.extensive.solver import result_of
from rph._solvers.loop.settings import Settings
from rph._solvers.parameters import (
    DOUBTS,
    HEAD_START,
    INTEGER_FORM,
    INTEGER_HEAD_START,
    INTEGER_SHARES,
    MEMORY_SHARE,
    NEAR_END,
    RACED_FORM,
    SMALL_FORM_HEAD_START,
    TINY_FORM,
)
from rph._solvers.race.control import Control
from rph._solvers.race.priors import Size
from rph._solvers.race.scheduler import Contestant


class Field(NamedTuple):
    contestants: list[Contestant[Result]]
    """The likeliest winner comes first."""
    head_start: float
    slots: int = 1
    """How many run at once. The second is for HiGHS, whose search has one thread."""


def enter(
    problem: CompiledProblem,
    settings: Settings,
    deadline: Deadline,
    iterate: Callable[[Control], Result],
) -> Field:
    """`iterate` runs the iterative method that a `Control` is named after."""
    size, has_integers = Size.of(problem), problem.has_integers
    has_cuts = problem.risk_neutral.is_linear and (not has_integers or keeps_integers(problem))
    memory, iterative = MEMORY_SHARE * spare_memory(), list[Contestant[Result]]()
    methods = ["benders", "async"] if has_cuts else ["async"]
    # Only the method that left a result has its whole warm start.
    if settings.start and "multipliers" in settings.start._state and not has_integers:
        methods.reverse()
    for method in methods:
        if not iterative or size.bytes(method) < memory:
            is_l_shaped = method == "benders" and problem.tree.num_stages == 2
            kind = method if iterative else "l-shaped" if is_l_shaped else "leader"
            control = Control(method, size.seconds(method), DOUBTS[kind])
            iterative.append(Contestant(control, iterate))
    if size.bytes("extensive") >= memory:
        direct = []
    else:
        finish = partial(
            result_of, problem, Job("auto", {}, settings.tol, 1), settings.max_time, None
        )
        direct = probes(problem, size, settings.tol, deadline, finish)
    wants_passes = bool(settings.callback or settings.start)
    if has_integers:
        return _with_integers(iterative, direct, size, settings, wants_passes)
    if direct and size.entries <= RACED_FORM and not wants_passes:
        return Field(direct + iterative, SMALL_FORM_HEAD_START)
    return Field(iterative + direct, HEAD_START)


def _with_integers(
    iterative: list[Contestant[Result]],
    direct: list[Contestant[Result]],
    size: Size,
    settings: Settings,
    wants_passes: bool,
) -> Field:
    has_cuts = iterative[0].control.name == "benders"
    # One search over independent scenarios multiplies their trees.
    is_apart = size.shares_nothing and size.scenarios > 1
    fading = min(INTEGER_FORM / max(size.entries, 1), 1) ** (1.0 if has_cuts else 0.5)
    shares = INTEGER_SHARES | {"highs": INTEGER_SHARES["highs"] * (0.1 if is_apart else fading)}
    shares["async"] += 0.0 if has_cuts else shares["benders"]
    for each in iterative + direct:
        each.weight = partial(_weight, each.control, shares, each is iterative[0])
    slots = 2 if direct and min(settings.threads, available_cores()) > 1 else 1
    is_small = size.entries <= (TINY_FORM if has_cuts else INTEGER_FORM)
    if direct and is_small and not (wants_passes or is_apart):
        return Field(direct + iterative, INTEGER_HEAD_START, slots)
    return Field(iterative + direct, INTEGER_HEAD_START, slots)


def _weight(control: Control, shares: dict[str, float], leads: bool) -> float:
    """The leading iterative method is not held back until it has an answer to show. Benders
    decomposition gets more near its end, when only the last integer programs are left."""
    own, most = shares[control.name], shares["highs"]
    if leads and math.isinf(control.distance):
        return max(own, most)
    is_near = control.name == "benders" and control.distance <= math.log(NEAR_END[0])
    return max(own, NEAR_END[1] * most) if is_near else own
