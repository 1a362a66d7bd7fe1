"""A named solver takes the steps of a convex problem; the proofs are left to checked solves."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rph import _core
from rph._arrays import Floats, Ints
from rph._direct import solve_program
from rph._direct.solve import without_bounds_beyond
from rph._model.flat import FlatProgram
from rph._model.program import Family
from rph._model.scaling import INFINITE, Scaling, natural_scaling
from rph._oracles.base import Request
from rph._oracles.engines import make_engine
from rph._oracles.engines.base import Engine, Task
from rph._oracles.engines.clarabel import StopWatch, effort, with_terms
from rph._oracles.local import fits_native
from rph._oracles.single import Call, Reply, SingleOracle

_KEPT = 4096
"""How many scenarios keep a solver that is set up."""


class ConvexOracle(SingleOracle):
    def __init__(self, families: list[Family], request: Request) -> None:
        super().__init__(len(families[0].structure.listed))
        self._families, self._request = families, request
        self._places = {
            scenario: (number, member)
            for number, family in enumerate(families)
            for member, scenario in enumerate(family.scenarios.tolist())
        }
        self._native = _core.Native(families, 1, True) if fits_native(families) else None
        self._scalings: dict[int, Scaling] = {}
        self._program = lru_cache(_KEPT)(self._load)
        self._engine = lru_cache(_KEPT)(self._set_up)

    def units(self) -> tuple[Floats, float]:
        if self._native is not None:
            return self._native.units()
        _, listed, scaling = self._program(min(self._places))
        return scaling.columns[listed], scaling.objective

    def reply(self, call: Call, stop: _core.Stop) -> Reply | None:
        if call.kind == "step" and (step := self._step(call, stop)) is not None:
            return step
        return None if self._native is not None else self._checked(call, stop)

    def hand_over(self, calls: _core.Calls, place: int, stop: _core.Stop) -> None:
        assert self._native is not None
        single = _core.Calls(calls.questions([place]))
        self._native.solve(0, single, stop)
        calls.set_answers(single.answers(), [place])

    def _load(self, scenario: int) -> tuple[FlatProgram, Ints, Scaling]:
        number, member = self._places[scenario]
        family = self._families[number]
        if number not in self._scalings:
            first = FlatProgram.of(family.structure, family.numbers(0))
            self._scalings[number] = natural_scaling(first)
        program = FlatProgram.of(family.structure, family.numbers(member))
        listed = family.structure.listed
        return without_bounds_beyond(program, INFINITE), listed, self._scalings[number]

    def _set_up(self, scenario: int) -> Engine | None:
        program, _, scaling = self._program(scenario)
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            return None
        return make_engine(self._request.name, self._request.options, scaling.apply(program))

    def _step(self, call: Call, stop: _core.Stop) -> Reply | None:
        """None unless the solver succeeds: its word on infeasibility is not taken."""
        program, listed, scaling = self._program(call.scenario)
        if (engine := self._engine(call.scenario)) is None:
            return None
        linear, diagonal = call.terms(listed, len(program.cost))
        factor = scaling.columns / scaling.objective
        terms = (linear * factor, diagonal * factor * scaling.columns)
        start = self.memory.get(call.scenario)
        attempt = engine.attempt(Task(call.scale, *terms, call.accuracy, stop.__bool__, start))
        self.memory[call.scenario] = attempt.start
        if attempt.outcome != "solved" or attempt.x is None or not np.isfinite(attempt.x).all():
            return None
        # Along a direction that costs nothing an interior point drifts off, and ruins the penalty.
        if not call.weight.any() and abs(attempt.x).max() > 1e5:
            self.memory[call.scenario] = None
            return None
        x = attempt.x * scaling.columns
        return Reply("solved", x[listed], program.value(x), program.terms(x), work=attempt.work)

    def _checked(self, call: Call, stop: _core.Stop) -> Reply:
        program, listed, scaling = self._program(call.scenario)
        work = 3 * effort(program)
        if call.kind == "ray":
            if program.hessian.nnz:
                return Reply("failed")
            program = _recession(program)
        held, lower, upper = listed[: len(call.fixed)], program.lower.copy(), program.upper.copy()
        room = 1e-8 * (abs(call.fixed) + scaling.columns[held])
        if ((call.fixed < lower[held] - room) | (call.fixed > upper[held] + room)).any():
            return Reply("infeasible")
        lower[held] = upper[held] = call.fixed
        asked = with_terms(program, call.scale, *call.terms(listed, len(lower)))
        asked = replace(asked, lower=lower, upper=upper)
        tol = self._request.tol / 10
        answer = solve_program(asked, oracle="clarabel", tol=tol, watch=StopWatch(stop.__bool__))
        if answer.status in ("infeasible", "unbounded"):
            return Reply(answer.status, work=work)
        if (x := answer.x) is None:
            return Reply("failed", work=work)
        # Under a penalty, a gap does not carry over to the bound that the master makes of it.
        gap = math.inf if call.weight.any() else answer.objective - answer.bound
        return Reply("solved", x[listed], program.value(x), program.terms(x), gap, work)


def _recession(program: FlatProgram) -> FlatProgram:
    sides = {name: getattr(program, name) for name in ("lower", "upper", "row_lower", "row_upper")}
    lower, upper, row_lower, row_upper = (np.where(np.isinf(s), s, 0.0) for s in sides.values())
    return replace(
        program, constant=0.0, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper
    )
