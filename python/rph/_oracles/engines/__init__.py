"""Other people's solvers, each behind one interface. What they return is not trusted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rph._errors import ModelError
from rph._model.flat import FlatProgram
from rph._oracles.engines.base import Engine


def make_engine(name: str, options: Mapping[str, Any], program: FlatProgram) -> Engine:
    """The named solver, set up for a convex program."""
    if name in ("osqp", "ipopt") and program.integer.any():
        raise ModelError(f'{name.upper()} cannot keep variables integer; use oracle="auto"')
    if name == "osqp":
        from rph._oracles.engines.osqp import Osqp

        return Osqp(program, options)
    if name == "ipopt":
        from rph._oracles.engines.ipopt import ConvexIpopt

        return ConvexIpopt(program, options)
    if name in ("auto", "clarabel") and not options:
        from rph._oracles.engines.clarabel import Clarabel

        return Clarabel(program)
    from rph._oracles.engines.cvxpy import Cvxpy

    return Cvxpy(name, program, options)
