"""A solver chosen by name as a backend, whose claims then face the same checks as any."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rph._model.flat import FlatProgram
from rph._solvers.direct import checks
from rph._solvers.direct.backends import Claim, call_clarabel, call_highs
from rph._solvers.direct.watch import Watch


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
        if found.outcome in ("infeasible", "unbounded"):
            # It comes with no certificate to check, so a solver that has one must agree.
            trusted = call_highs if program.is_linear else call_clarabel
            claim = trusted(program, tol, tight, threads, watch)
            return Claim("point", found.words) if claim.verdict == "point" else claim
        duals = found.duals
        if duals is not None and (program.integer.any() or not checks.are_dual(program, duals)):
            duals = None
        return Claim("point", found.words, found.x, duals)
