"""The linear and mixed-integer programs that are asked of one scenario.

They remember nothing, so a cluster may ask them on any worker.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rph._arrays import Bools, Floats, Ints
from rph._errors import ModelError
from rph._model.flat import FlatProgram, sparse
from rph._model.program import Family
from rph._model.scaling import INFINITE, Scaling, natural_scaling
from rph._oracles.integer.highs import Effort, Found, Halt, minimise, whole

_NOTHING = np.zeros(0)

Question = Callable[["Programs", Halt], Found]
"""A method of `Programs` with its other arguments given."""


class Outline(NamedTuple):
    """What the method needs to know of a scenario, without its constraints."""

    cost: Floats
    constant: float
    listed: Ints
    binary: Bools
    """For each listed variable."""
    units: Floats
    """For each listed variable."""
    cost_unit: float

    def value(self, x: Floats) -> float:
        return float(self.cost @ x + self.constant)

    def terms(self, x: Floats) -> float:
        """The size of the objective's terms, against which a value counts as zero."""
        return float(abs(self.cost) @ abs(x) + abs(self.constant))


class Programs:
    """Where a method takes `shared`, that many of the listed variables are shared."""

    def __init__(self, family: Family, member: int, units: Scaling, tol: float) -> None:
        self._family, self._member, self.units = family, member, units
        self.listed, self.exact = family.structure.listed, exact_effort(tol)

    @cached_property
    def program(self) -> FlatProgram:
        return tidied(FlatProgram.of(self._family.structure, self._family.numbers(self._member)))

    def outline(self) -> Outline:
        structure, numbers = self._family.structure, self._family.numbers(self._member)
        part = {name: numbers[span] for name, span in structure.spans.items()}
        lower, upper = _whole_bounds(part["lower"], part["upper"])
        binary = structure.integer & (lower >= 0) & (upper <= 1)
        return Outline(
            part["cost"].copy(),
            float(part["constant"][0]),
            self.listed,
            binary[self.listed],
            self.units.columns[self.listed],
            self.units.objective,
        )

    def price(
        self,
        halt: Halt,
        *,
        shared: int,
        scale: float,
        linear: Floats,
        effort: Effort,
        barred: Floats | None,
        start: Floats | None,
    ) -> Found:
        """Minimise scale·f + linear·y, where y is none of the binary rows of `barred`."""
        program, units = self._costed(scale, linear), self.units
        if barred is not None and len(barred):
            program, units = self._without(program, barred)
        found = minimise(program, units, effort, halt, start)
        return self._explain(program, shared, halt) if found.outcome == "unbounded" else found

    def price_relaxation(self, halt: Halt, *, scale: float, linear: Floats) -> Found:
        """A quick bound on `price`. Its point need not be integral."""
        return minimise(_continuous(self._costed(scale, linear)), self.units, self.exact, halt)

    def complete(self, halt: Halt, *, shared: int, fixed: Floats, scale: float) -> Found:
        """The best point that begins with `fixed`."""
        program = self._held(self._costed(scale, _NOTHING), fixed)
        found = minimise(program, self.units, self.exact, halt)
        return self._explain(program, shared, halt) if found.outcome == "unbounded" else found

    def relax(self, halt: Halt, *, fixed: Floats) -> Found:
        """A quick bound on `complete`, with its point if the relaxation's answer is integral."""
        program = self._held(self.program, fixed)
        found = minimise(_continuous(program), self.units, self.exact, halt)
        for x in found.points:
            integral = abs(x - np.round(x))[program.integer].max(initial=0) <= 1e-9
            if integral and (point := whole(program, self.units, x)) is not None:
                return replace(found, points=(point,))
        return replace(found, points=())

    def nearest(self, halt: Halt, *, fixed: Floats, target: Floats, weight: Floats) -> Found:
        """A point that begins with `fixed`, and goes on as nearly like `target` as it can."""
        return self._approach(self._held(self.program, fixed), len(fixed), target, weight, halt)

    def direction(self, halt: Halt, *, fixed: Floats, target: Floats, weight: Floats) -> Found:
        """As `nearest` over the rays, or without a target as `complete`."""
        cone = self._held(_recession(self.program), fixed)
        if len(target):
            return self._approach(cone, len(fixed), target, weight, halt)
        return minimise(cone, self.units, self.exact, halt)

    def _costed(self, scale: float, linear: Floats) -> FlatProgram:
        own, priced = self.program, self.listed[: len(linear)]
        cost = scale * own.cost
        total = cost[priced] + linear
        # Costs that cancel leave a rounding error, which on a free variable would look like a ray.
        cost[priced] = np.where(abs(total) <= 1e-11 * abs(linear), 0.0, total)
        return replace(own, cost=cost, constant=scale * own.constant)

    def _held(self, program: FlatProgram, fixed: Floats) -> FlatProgram:
        """Its bounds cross where `fixed` breaks them or is not whole."""
        held = self.listed[: len(fixed)]
        lower, upper = program.lower.copy(), program.upper.copy()
        room = 1e-9 * (abs(fixed) + self.units.columns[held])
        allowed = (fixed >= lower[held] - room) & (fixed <= upper[held] + room)
        allowed &= ~program.integer[held] | (fixed == np.round(fixed))
        lower[held], upper[held] = np.where(allowed, fixed, np.inf), fixed
        return replace(program, lower=lower, upper=upper)

    def _without(self, program: FlatProgram, barred: Floats) -> tuple[FlatProgram, Scaling]:
        """One row for each barred point: y differs from it somewhere."""
        from scipy.sparse import vstack

        count, width = barred.shape
        rows, columns = np.repeat(np.arange(count), width), np.tile(self.listed[:width], count)
        cuts = sparse((1 - 2 * barred).ravel(), rows, columns, count, len(program.cost))
        program = replace(
            program,
            matrix=vstack([program.matrix, cuts], format="csr"),
            row_lower=np.r_[program.row_lower, 1 - barred.sum(axis=1)],
            row_upper=np.r_[program.row_upper, np.full(count, np.inf)],
        )
        return program, replace(self.units, rows=np.r_[self.units.rows, np.ones(count)])

    def _approach(
        self, program: FlatProgram, first: int, target: Floats, weight: Floats, halt: Halt
    ) -> Found:
        """The distance is a weighted sum of absolute values, which keeps the program linear."""
        from scipy.sparse import block_array, eye_array

        count, width = len(target), len(program.cost)
        chosen, identity = self.listed[first : first + count], eye_array(count)
        pick = sparse(np.ones(count), np.arange(count), chosen, count, width)
        blocks = [[program.matrix, None, None], [pick, identity, -identity]]
        wider = FlatProgram(
            cost=np.r_[np.zeros(width), np.sqrt(weight), np.sqrt(weight)],
            constant=0.0,
            hessian=type(program.hessian)((width + 2 * count,) * 2),
            matrix=block_array(blocks, format="csr"),
            row_lower=np.r_[program.row_lower, target],
            row_upper=np.r_[program.row_upper, target],
            lower=np.r_[program.lower, np.zeros(2 * count)],
            upper=np.r_[program.upper, np.full(2 * count, np.inf)],
            integer=np.pad(program.integer, (0, 2 * count)),
        )
        rows, columns, own = self.units.rows, self.units.columns, self.units.columns[chosen]
        units = Scaling(np.r_[rows, own], np.r_[columns, own, own], 1.0)
        found = minimise(wider, units, Effort(relative=0.01, nodes=1000, slack=1e-9), halt)
        return Found(found.outcome, tuple(x[:width] for x in found.points[:1]), work=found.work)

    def _explain(self, program: FlatProgram, shared: int, halt: Halt) -> Found:
        """Back up a claim of unboundedness with a point and a ray."""
        units = replace(self.units, rows=np.ones(len(program.row_lower)))
        units.rows[: len(self.units.rows)] = self.units.rows
        start = minimise(program.without_objective(), units, self.exact, halt)
        if not start.points:
            return start if start.outcome == "infeasible" else Found("failed")
        cone = _recession(program)
        box = replace(
            cone,
            lower=np.maximum(cone.lower, -units.columns),
            upper=np.minimum(cone.upper, units.columns),
        )
        for candidate in (self._held(box, np.zeros(shared)), box):
            for ray in minimise(candidate, units, self.exact, halt).points:
                if program.cost @ ray < -1e-12 * (abs(program.cost) @ abs(ray)):
                    return Found("unbounded", work=3 * start.work, seen=start.points, ray=ray)
        return Found("failed", work=3 * start.work, seen=start.points)


def scenario_programs(families: list[Family], tol: float, stop: Halt) -> dict[int, Programs] | None:
    """By scenario, or None if `stop()` came true."""
    if any(family.structure.cones or family.part("hessian").any() for family in families):
        raise ModelError(
            "the model has integer variables together with quadratic or conic terms, which "
            "HiGHS does not solve; make those terms piecewise linear (cp.abs, cp.maximum), "
            "or the variables continuous"
        )
    programs = {}
    for family in families:
        if stop():
            return None
        units = natural_scaling(FlatProgram.of(family.structure, _largest(family)))
        for member, scenario in enumerate(family.scenarios.tolist()):
            programs[scenario] = Programs(family, member, units, tol)
    return programs


def exact_effort(tol: float) -> Effort:
    return Effort(relative=tol / 100, slack=1e-8)


def tidied(program: FlatProgram) -> FlatProgram:
    """With whole bounds on the integers, and none where a huge number stands for none."""

    def opened(side: Floats) -> Floats:
        return np.where(abs(side) >= INFINITE, np.copysign(math.inf, side), side)

    lower, upper = opened(program.lower), opened(program.upper)
    least, most = _whole_bounds(lower, upper)
    return replace(
        program,
        lower=np.where(program.integer, least, lower),
        upper=np.where(program.integer, most, upper),
        row_lower=opened(program.row_lower),
        row_upper=opened(program.row_upper),
    )


def _whole_bounds(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    return np.ceil(lower - 1e-9), np.floor(upper + 1e-9)


def _largest(family: Family) -> Floats:
    """Each number at its largest in the family, since one member's zeros tell no size."""
    numbers, sizes = family.base.copy(), np.nan_to_num(abs(family.values), posinf=0.0)
    numbers[family.positions] = family.values[sizes.argmax(axis=0), np.arange(sizes.shape[1])]
    return numbers


def _continuous(program: FlatProgram) -> FlatProgram:
    return replace(program, integer=np.zeros_like(program.integer))


def _recession(program: FlatProgram) -> FlatProgram:
    """With rational data, the integral points' hull has the same rays as the relaxation."""
    sides = (program.row_lower, program.row_upper, program.lower, program.upper)
    row_lower, row_upper, lower, upper = (np.where(np.isfinite(s), 0.0, s) for s in sides)
    cone = replace(program, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)
    return replace(_continuous(cone), constant=0.0)
