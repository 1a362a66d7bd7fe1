"""Who takes part in the race behind `rph.solve`, and on what terms."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._memory import spare_memory
from rph._options import available_cores
from rph._results.result import Result
from rph._solvers.decomposition import keeps_integers
from rph._solvers.extensive.contestants import form_contestants
from rph._solvers.extensive.form import Job
from rph._solvers.extensive.solver import result_of
from rph._solvers.loop.settings import Settings
from rph._solvers.parameters import (
    HEAD_START,
    INTEGER_FORM,
    LARGE_SCENARIO,
    LEAST_SHARE,
    MEMORY_SHARE,
    SMALL_FORM_HEAD_START,
    TINY_FORM,
)
from rph._solvers.race.control import Control
from rph._solvers.race.field import reserve_entry
from rph._solvers.race.scheduler import Contestant
from rph._solvers.race.size import Size


class Entrant(NamedTuple):
    """What the choice of contestants depends on."""

    problem: CompiledProblem
    size: Size
    settings: Settings
    deadline: Deadline
    earlier: Result | None
    """The checkpoint, or else the start."""
    iterate: Callable[[Control], Result]
    """Runs the iterative method that a `Control` is named after."""


def all_methods(entrant: Entrant) -> list[Contestant[Result]]:
    """For `rph.solve`, with the anchor first."""
    problem, size, settings, _, earlier, iterate = entrant
    has_integers = problem.has_integers
    has_cuts = problem.risk_neutral.is_linear and (not has_integers or keeps_integers(problem))
    methods = ["benders", "async"] if has_cuts else ["async"]
    # Only the method that left a result has its whole warm start.
    if earlier and "multipliers" in earlier._state and (settings.checkpoint or not has_integers):
        methods.reverse()
    leader, direct = Contestant(Control(methods[0]), iterate), _direct(entrant)
    reserves = [
        Contestant(Control(method), iterate, reserve_entry(size))
        for method in methods[1:]
        if size.bytes(method) < MEMORY_SHARE * spare_memory()
    ]
    if has_integers:
        leader.earns = False
        for reserve in reserves:
            reserve.entry = float("inf")
    # One search over independent scenarios multiplies their trees.
    is_apart = has_integers and size.shares_nothing and size.scenarios > 1
    is_hard = has_integers and (has_cuts or is_apart or size.entries > INTEGER_FORM)
    is_foreseen = bool(direct and direct[0].control.forecast)
    if is_hard or not (is_foreseen or has_integers or size.is_small):
        leader.share = 1.0
    if settings.callback or settings.checkpoint or earlier or is_apart:
        leader.head_start = HEAD_START
    elif is_foreseen and (not has_cuts or _has_few_large_scenarios(problem)):
        # A pass of hedging, or a solve of just one such scenario, would use up its least share.
        leader.entry = reserve_entry(size)
    elif direct and (size.entries <= TINY_FORM if is_hard else size.is_small):
        direct[0].head_start = HEAD_START if has_integers else SMALL_FORM_HEAD_START
    return [*direct[:1], leader, *direct[1:], *reserves]


def one_group(entrant: Entrant) -> list[Contestant[Result]]:
    """For `AsyncSolver`: hedging, and the interior-point method on all scenarios as one group."""
    anchor = [each for each in _direct(entrant) if each.control.name == "interior"]
    return [*anchor, Contestant(Control("async"), entrant.iterate, head_start=HEAD_START)]


def slots(entrant: Entrant, contestants: list[Contestant[Result]]) -> int:
    """How many run at once. The second is for HiGHS, whose search has one thread."""
    has_search = entrant.problem.has_integers and contestants[0].control.name == "highs"
    return 2 if has_search and min(entrant.settings.threads, available_cores()) > 1 else 1


def _has_few_large_scenarios(problem: CompiledProblem) -> bool:
    rows = min(family.structure.rows for family in problem.families)
    return rows > LARGE_SCENARIO and len(problem.tree) * LEAST_SHARE <= 1


def _direct(entrant: Entrant) -> list[Contestant[Result]]:
    problem, size, settings, deadline, *_ = entrant
    job = Job("auto", {}, settings.tol, settings.threads)
    finish = partial(result_of, problem, job, settings.max_time, None)
    return form_contestants(problem, size, job, deadline, finish)
