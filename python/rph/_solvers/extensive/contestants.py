"""The solvers of the extensive form, as contestants in a race."""

import os
from collections.abc import Callable
from typing import TypeVar

from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._solvers.extensive.apart import solve_apart
from rph._solvers.extensive.form import Found, Job, failure, is_decisive, solve_form
from rph._solvers.parameters import PROCESS_ENTRIES
from rph._solvers.race.control import Control
from rph._solvers.race.field import form_solvers
from rph._solvers.race.scheduler import Contestant, WithdrawnError
from rph._solvers.race.size import Size
from rph._stats import Stats

T = TypeVar("T")


def form_contestants(
    problem: CompiledProblem,
    size: Size,
    job: Job,
    deadline: Deadline,
    finish: Callable[[Found, Deadline], T],
) -> list[Contestant[T]]:
    """The anchor first. `finish` turns what one has found into the race's kind of answer."""

    def work(control: Control) -> T:
        own = Deadline(deadline.remaining, control.is_stopped, on_work=control.count_work)
        alone = job._replace(oracle=control.name, threads=1)
        try:
            if control.name == "interior":
                found = solve_form(
                    problem, job._replace(oracle="interior"), own, Stats(), size.stages
                )
            elif size.entries > PROCESS_ENTRIES and os.name == "posix":
                found = solve_apart(problem, alone, control, deadline)
            else:
                found = solve_form(problem, alone, own, Stats())
            if control.is_dropped:
                raise WithdrawnError
            if found[0].status == "failed":
                raise failure(found[0])
            if is_decisive(found):
                control.finish_soon()
            return finish(found, own)
        finally:
            if control.is_dropped:
                own.join()

    return form_solvers(problem, size, work)
