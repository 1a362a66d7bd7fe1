"""Which solvers of the extensive form enter a race, and on what terms."""

import math
from collections.abc import Callable
from typing import TypeVar

from rph._backends.interior import obstacle
from rph._compiled import CompiledProblem
from rph._memory import spare_memory
from rph._solvers.parameters import (
    INTERIOR_ITERATIONS,
    ITERATION_WORK,
    OPERATION,
    RESERVE_SECONDS,
)
from rph._solvers.race.control import Control
from rph._solvers.race.scheduler import Contestant
from rph._solvers.race.size import Size

T = TypeVar("T")


def form_solvers(
    problem: CompiledProblem, size: Size, work: Callable[[Control], T]
) -> list[Contestant[T]]:
    """The anchor first. `work` solves the form by the solver that a `Control` is named after.

    HiGHS and Clarabel take a small form, since their answers are more exact. On a large one HiGHS
    can win only where the factor is dense, and Clarabel only where the anchor has failed. There is
    none if the form would not fit.
    """
    if size.bytes("extensive") >= spare_memory():
        return []
    if problem.has_integers:
        return [Contestant(Control("highs"), work)]
    cones = (cone.kind for family in problem.families for cone in family.structure.cones)
    entries = {"highs": reserve_entry(size)} if problem.is_linear else {}
    field = [
        Contestant(Control(n), work, entry)
        for n, entry in (entries | {"clarabel": math.inf}).items()
    ]
    if size.is_small or obstacle(cones, False):
        return field
    return [Contestant(Control("interior", prior(size)), work), *field]


def prior(size: Size) -> float:
    """The seconds that the interior-point method is expected to take, before its analysis."""
    operations = ITERATION_WORK[0] * size.entries + ITERATION_WORK[1] * size.variables
    return INTERIOR_ITERATIONS * OPERATION * operations


def reserve_entry(size: Size) -> float:
    """For a contestant that wins only where the anchor is far slower than the size suggests."""
    return RESERVE_SECONDS * size.entries
