"""Clarabel's Python package, which unlike the native oracle has semidefinite cones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from scipy.sparse import diags_array

from rph._arrays import Floats
from rph._direct.backends import call_clarabel
from rph._direct.watch import Watch
from rph._model.flat import FlatProgram
from rph._oracles.engines.base import Attempt, Task


class Clarabel:
    def __init__(self, program: FlatProgram) -> None:
        self._program = program

    def attempt(self, task: Task) -> Attempt:
        program = with_terms(self._program, task.scale, task.linear, task.diagonal)
        claim = call_clarabel(program, task.accuracy, False, 1, StopWatch(task.stop))
        solved = claim.words.endswith("Solved")
        return Attempt("solved" if solved else "failed", claim.words, claim.x, work=effort(program))


class StopWatch(Watch):
    """A clock that runs out once `stop()` is true."""

    def __init__(self, stop: Callable[[], bool]) -> None:
        super().__init__()
        self._stop = stop

    @property
    def stopped(self) -> Literal["interrupted"] | None:
        return "interrupted" if self._stop() else None


def with_terms(program: FlatProgram, scale: float, linear: Floats, diagonal: Floats) -> FlatProgram:
    hessian = (scale * program.hessian + diags_array(diagonal)).tocsr()
    hessian.eliminate_zeros()
    cost, constant = scale * program.cost + linear, scale * program.constant
    return replace(program, cost=cost, constant=constant, hessian=hessian)


def effort(program: FlatProgram) -> float:
    """A rough measure of an interior-point solve from Python."""
    return 2e6 + 3e3 * float(program.matrix.nnz + len(program.cost))
