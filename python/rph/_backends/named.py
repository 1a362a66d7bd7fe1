"""A solver that the user chose by name. Its claims face the same checks as any other's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rph._backends import checks
from rph._backends.base import Claim, Engine, Task
from rph._backends.clarabel import Clarabel, call_clarabel
from rph._backends.deadline import Deadline
from rph._backends.highs import call_highs
from rph._errors import ModelError
from rph._program.flat import FlatProgram
from rph._types import Floats


def make_engine(name: str, options: Mapping[str, Any], program: FlatProgram) -> Engine:
    """The named solver, set up for a convex program."""
    if name in ("osqp", "ipopt") and program.integer.any():
        raise ModelError(f'{name.upper()} cannot keep variables integer; use oracle="auto"')
    if name == "osqp":
        from rph._backends.osqp import Osqp

        return Osqp(program, options)
    if name == "ipopt":
        from rph._backends.ipopt import ConvexIpopt

        return ConvexIpopt(program, options)
    if name in ("auto", "clarabel") and not options:
        return Clarabel(program)
    from rph._backends.cvxpy import Cvxpy

    return Cvxpy(name, program, options)


@dataclass(frozen=True, eq=False)
class Named:
    name: str
    options: Mapping[str, Any]

    def __call__(
        self, program: FlatProgram, tol: float, tight: bool, threads: int, deadline: Deadline
    ) -> Claim:
        options = {"max_iter": 200_000} if self.name == "osqp" else {}
        engine = make_engine(self.name, {**options, **self.options}, program)
        zeros, accuracy = np.zeros(len(program.cost)), 1e-11 if tight else 1e-9
        found = engine.attempt(Task(1.0, zeros, zeros, accuracy, deadline.has_passed))
        trusted = call_highs if program.is_linear else call_clarabel
        integral = bool(program.integer.any())
        if found.outcome in ("infeasible", "unbounded"):
            if integral:
                return Claim(
                    "infeasible" if found.outcome == "infeasible" else "ray", found.message
                )
            # It comes with no certificate to check, so a solver that has one must agree.
            claim = trusted(program, tol, tight, threads, deadline)
            return Claim("point", found.message) if claim.kind == "point" else claim
        if found.x is None or integral:
            bound = -np.inf if found.x is None else program.value(found.x) - found.gap
            return Claim("point", found.message, found.x, bound=bound)
        duals = _sound(program, found.x, found.duals)
        if duals is None:
            duals = _sound(program, found.x, trusted(program, tol, tight, threads, deadline).duals)
        return Claim("point", found.message, found.x, duals)


def _sound(program: FlatProgram, x: Floats, duals: Floats | None) -> Floats | None:
    """The duals if they prove a finite bound. Those of an inexact solver often do not."""
    if duals is None or not checks.are_dual(program, duals):
        return None
    smallest = float(abs(program.cost[program.cost != 0]).min(initial=1.0))
    return duals if checks.dual_bound(program, x, duals, smallest) > -np.inf else None
