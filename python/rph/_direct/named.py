"""A solver chosen by name as a backend, whose claims then face the same checks as any."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rph._arrays import Floats
from rph._direct import checks
from rph._direct.backends import Claim, call_clarabel, call_highs
from rph._direct.watch import Watch
from rph._model.flat import FlatProgram


@dataclass(frozen=True, eq=False)
class Named:
    name: str
    options: Mapping[str, Any]

    def __call__(
        self, program: FlatProgram, tol: float, tight: bool, threads: int, watch: Watch
    ) -> Claim:
        from rph._oracles.engines import make_engine
        from rph._oracles.engines.base import Task

        options = {"max_iter": 200_000} if self.name == "osqp" else {}
        engine = make_engine(self.name, {**options, **self.options}, program)
        zeros, accuracy = np.zeros(len(program.cost)), 1e-11 if tight else 1e-9
        found = engine.attempt(Task(1.0, zeros, zeros, accuracy, lambda: bool(watch.stopped)))
        trusted = call_highs if program.is_linear else call_clarabel
        integral = bool(program.integer.any())
        if found.outcome in ("infeasible", "unbounded"):
            if integral:
                return Claim("infeasible" if found.outcome == "infeasible" else "ray", found.words)
            # It comes with no certificate to check, so a solver that has one must agree.
            claim = trusted(program, tol, tight, threads, watch)
            return Claim("point", found.words) if claim.verdict == "point" else claim
        if found.x is None or integral:
            bound = -np.inf if found.x is None else program.value(found.x) - found.gap
            return Claim("point", found.words, found.x, bound=bound)
        duals = _sound(program, found.x, found.duals)
        if duals is None:
            duals = _sound(program, found.x, trusted(program, tol, tight, threads, watch).duals)
        return Claim("point", found.words, found.x, duals)


def _sound(program: FlatProgram, x: Floats, duals: Floats | None) -> Floats | None:
    """The duals, unless they overlook a cost, as a loose solver does with the smallest ones."""
    if duals is None or not checks.are_dual(program, duals):
        return None
    smallest = float(abs(program.cost[program.cost != 0]).min(initial=1.0))
    return duals if checks.dual_bound(program, x, duals, smallest) > -np.inf else None
