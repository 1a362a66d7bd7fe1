"""Scenarios solved with all their listed variables fixed at a policy's values."""

from __future__ import annotations

from rph._backends.answer import Answer
from rph._backends.deadline import Deadline
from rph._backends.direct import solve_auxiliary
from rph._program.flat import FlatProgram
from rph._types import Floats, Ints


def solve_fixed(
    program: FlatProgram, columns: Ints, values: Floats, deadline: Deadline, room: float = 0.0
) -> Answer:
    """The columns stay within a share `room` of the values. All bounds and rows still apply."""
    return solve_auxiliary(program.with_columns_near(columns, values, room), deadline)
