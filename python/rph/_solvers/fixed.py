"""Scenarios solved with all their listed variables fixed at a policy's values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rph._backends.deadline import Deadline
from rph._backends.direct import Answer, solve_auxiliary
from rph._program.flat import FlatProgram
from rph._types import Floats, Ints


def solve_fixed(
    program: FlatProgram, columns: Ints, values: Floats, deadline: Deadline, room: float = 0.0
) -> Answer:
    """The columns stay within a share `room` of the values. All bounds and rows still apply."""
    lower, upper, reach = program.lower.copy(), program.upper.copy(), room * (abs(values) + 0.1)
    lower[columns] = np.maximum(lower[columns], values - reach)
    upper[columns] = np.minimum(upper[columns], values + reach)
    return solve_auxiliary(replace(program, lower=lower, upper=upper), deadline)
