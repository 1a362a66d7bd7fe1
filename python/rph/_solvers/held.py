"""Scenarios solved with all their listed variables held at a policy's values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rph._arrays import Floats, Ints
from rph._direct import Answer, Watch, solve_program
from rph._model.flat import FlatProgram


def solve_held(
    program: FlatProgram, columns: Ints, values: Floats, watch: Watch, room: float = 0.0
) -> Answer:
    """The columns stay within a share `room` of the values. All bounds and rows still apply."""
    lower, upper, reach = program.lower.copy(), program.upper.copy(), room * (abs(values) + 0.1)
    lower[columns] = np.maximum(lower[columns], values - reach)
    upper[columns] = np.minimum(upper[columns], values + reach)
    return solve_program(replace(program, lower=lower, upper=upper), watch=watch)
