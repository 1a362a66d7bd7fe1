"""HiGHS's search for an irreducible infeasible subsystem (IIS) of a linear program."""

from typing import Any, NamedTuple

import numpy as np

from rph._backends.deadline import Deadline
from rph._backends.highs import load
from rph._program.flat import FlatProgram
from rph._types import Bools

_LOWER, _UPPER, _BOTH = 2, 3, 4
"""`HighsIis`'s codes for the sides that belong to the subsystem."""
_IRREDUCIBLE = 3
"""Its status once nothing more can be left out."""


class Subsystem(NamedTuple):
    """A claim, which has not been checked."""

    rows: Bools
    lower: Bools
    upper: Bools
    is_irreducible: bool


def find_iis(program: FlatProgram, deadline: Deadline) -> Subsystem | None:
    """None if HiGHS finds none in time, or is too old to reduce one."""
    import highspy

    strategies = highspy.IisStrategy
    if not hasattr(strategies, "kIisStrategyIrreducible"):
        return None

    def poll(event: Any) -> None:
        if deadline.has_passed():
            event.interrupt()

    highs: Any = highspy.Highs()
    options = {
        "output_flag": False,
        "threads": 1,
        "iis_strategy": int(strategies.kIisStrategyFromLp)
        | int(strategies.kIisStrategyIrreducible),
        "iis_time_limit": deadline.remaining / 2,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if load(highs, program) == highspy.HighsStatus.kError:
        return None
    highs.cbSimplexInterrupt.subscribe(poll)
    highspy.Highs.resetGlobalScheduler(True)
    _, found = highs.getIis()
    highs.cbSimplexInterrupt.clear()
    highspy.Highs.resetGlobalScheduler(True)
    if not found.valid_ or not (found.row_index_ or found.col_index_):
        return None
    rows, sides = np.zeros(len(program.row_lower), bool), np.zeros(len(program.cost), int)
    rows[found.row_index_], sides[found.col_index_] = True, found.col_bound_
    lower, upper = np.isin(sides, (_LOWER, _BOTH)), np.isin(sides, (_UPPER, _BOTH))
    return Subsystem(rows, lower, upper, getattr(found, "status_", None) == _IRREDUCIBLE)
