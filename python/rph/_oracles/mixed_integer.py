"""The linear and mixed-integer programs that are solved for one scenario.

The oracle keeps no state, so a cluster may put a query to any worker.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rph._backends.mip import MipLimits, MipResult, rounded, solve_mip
from rph._errors import ModelError
from rph._program.family import Family
from rph._program.flat import FlatProgram, sparse, whole_bounds
from rph._program.scaling import Scaling, natural_scaling
from rph._types import Bools, Floats, Ints, StopCheck

_NOTHING = np.zeros(0)

Query = Callable[["MixedIntegerOracle", StopCheck], MipResult]
"""A method of `MixedIntegerOracle` with its other arguments given."""


class ScenarioSummary(NamedTuple):
    """What the method needs to know of a scenario, without its constraints."""

    cost: Floats
    constant: float
    listed: Ints
    binary: Bools
    """For each listed variable."""
    scales: Floats
    """For each listed variable."""
    cost_scale: float

    def value(self, x: Floats) -> float:
        return float(self.cost @ x + self.constant)

    def terms(self, x: Floats) -> float:
        """The sum of the absolute values of the objective's terms."""
        return float(abs(self.cost) @ abs(x) + abs(self.constant))


class MixedIntegerOracle:
    """Where a method takes `shared`, that many of the listed variables are shared."""

    def __init__(self, family: Family, member: int, scales: Scaling, tol: float) -> None:
        self._family, self._member, self.scales = family, member, scales
        self.listed, self.exact = family.structure.listed, exact_limits(tol)

    @cached_property
    def program(self) -> FlatProgram:
        return FlatProgram.of(
            self._family.structure, self._family.numbers(self._member)
        ).normalised()

    def summary(self) -> ScenarioSummary:
        structure, numbers = self._family.structure, self._family.numbers(self._member)
        part = {name: numbers[span] for name, span in structure.spans.items()}
        lower, upper = whole_bounds(part["lower"], part["upper"], structure.integer)
        binary = structure.integer & (lower >= 0) & (upper <= 1)
        return ScenarioSummary(
            part["cost"].copy(),
            float(part["constant"][0]),
            self.listed,
            binary[self.listed],
            self.scales.columns[self.listed],
            self.scales.objective,
        )

    def price(
        self,
        stop: StopCheck,
        *,
        shared: int,
        cost_weight: float,
        linear: Floats,
        limits: MipLimits,
        no_goods: Floats | None,
        start: Floats | None,
    ) -> MipResult:
        """Minimise cost_weight·f + linear·y, where y is none of the binary rows of `no_goods`."""
        program, scales = self._costed(cost_weight, linear), self.scales
        if no_goods is not None and len(no_goods):
            program, scales = self._with_no_good_cuts(program, no_goods)
        found = solve_mip(program, scales, limits, stop, start)
        return self._with_ray(program, shared, stop) if found.outcome == "unbounded" else found

    def price_relaxation(self, stop: StopCheck, *, cost_weight: float, linear: Floats) -> MipResult:
        """A quick bound on `price`. Its point need not be integral."""
        return solve_mip(self._costed(cost_weight, linear).relaxed(), self.scales, self.exact, stop)

    def complete(
        self, stop: StopCheck, *, shared: int, fixed: Floats, cost_weight: float
    ) -> MipResult:
        """The best point that begins with `fixed`."""
        program = self._fixed(self._costed(cost_weight, _NOTHING), fixed)
        found = solve_mip(program, self.scales, self.exact, stop)
        return self._with_ray(program, shared, stop) if found.outcome == "unbounded" else found

    def relax(self, stop: StopCheck, *, fixed: Floats) -> MipResult:
        """A quick bound on `complete`, with its point if the relaxation's answer is integral."""
        program = self._fixed(self.program, fixed)
        found = solve_mip(program.relaxed(), self.scales, self.exact, stop)
        for x in found.points:
            integral = abs(x - np.round(x))[program.integer].max(initial=0) <= 1e-9
            if integral and (point := rounded(program, self.scales, x)) is not None:
                return replace(found, points=(point,))
        return replace(found, points=())

    def nearest(
        self, stop: StopCheck, *, fixed: Floats, target: Floats, weight: Floats
    ) -> MipResult:
        """A point that begins with `fixed`, and whose next variables are nearest to `target`."""
        return self._approach(self._fixed(self.program, fixed), len(fixed), target, weight, stop)

    def direction(
        self, stop: StopCheck, *, fixed: Floats, target: Floats, weight: Floats
    ) -> MipResult:
        """As `nearest` over the rays, or without a target as `complete`."""
        cone = self._fixed(self.program.recession(), fixed)
        if len(target):
            return self._approach(cone, len(fixed), target, weight, stop)
        return solve_mip(cone, self.scales, self.exact, stop)

    def _costed(self, cost_weight: float, linear: Floats) -> FlatProgram:
        own, priced = self.program, self.listed[: len(linear)]
        cost = cost_weight * own.cost
        total = cost[priced] + linear
        # Costs that cancel leave a rounding error, which on a free variable would look like a ray.
        cost[priced] = np.where(abs(total) <= 1e-11 * abs(linear), 0.0, total)
        return replace(own, cost=cost, constant=cost_weight * own.constant)

    def _fixed(self, program: FlatProgram, fixed: Floats) -> FlatProgram:
        """The program with its first listed variables fixed. If that is infeasible, its bounds
        cross."""
        held = self.listed[: len(fixed)]
        lower, upper = program.lower.copy(), program.upper.copy()
        room = 1e-9 * (abs(fixed) + self.scales.columns[held])
        allowed = (fixed >= lower[held] - room) & (fixed <= upper[held] + room)
        allowed &= ~program.integer[held] | (fixed == np.round(fixed))
        lower[held], upper[held] = np.where(allowed, fixed, np.inf), fixed
        return replace(program, lower=lower, upper=upper)

    def _with_no_good_cuts(
        self, program: FlatProgram, no_goods: Floats
    ) -> tuple[FlatProgram, Scaling]:
        """Adds a no-good cut for each binary row: y must differ from it somewhere."""
        from scipy.sparse import vstack

        count, width = no_goods.shape
        rows, columns = np.repeat(np.arange(count), width), np.tile(self.listed[:width], count)
        cuts = sparse((1 - 2 * no_goods).ravel(), rows, columns, count, len(program.cost))
        program = replace(
            program,
            matrix=vstack([program.matrix, cuts], format="csr"),
            row_lower=np.r_[program.row_lower, 1 - no_goods.sum(axis=1)],
            row_upper=np.r_[program.row_upper, np.full(count, np.inf)],
        )
        return program, replace(self.scales, rows=np.r_[self.scales.rows, np.ones(count)])

    def _approach(
        self, program: FlatProgram, first: int, target: Floats, weight: Floats, stop: StopCheck
    ) -> MipResult:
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
        rows, columns, own = self.scales.rows, self.scales.columns, self.scales.columns[chosen]
        scales = Scaling(np.r_[rows, own], np.r_[columns, own, own], 1.0)
        found = solve_mip(wider, scales, MipLimits(relative=0.01, nodes=1000, slack=1e-9), stop)
        return MipResult(found.outcome, tuple(x[:width] for x in found.points[:1]), work=found.work)

    def _with_ray(self, program: FlatProgram, shared: int, stop: StopCheck) -> MipResult:
        """Back up a claim of unboundedness with a point and a ray."""
        scales = replace(self.scales, rows=np.ones(len(program.row_lower)))
        scales.rows[: len(self.scales.rows)] = self.scales.rows
        start = solve_mip(program.without_objective(), scales, self.exact, stop)
        if not start.points:
            return start if start.outcome == "infeasible" else MipResult("failed")
        # With rational data, the integral points' hull has the same rays as the relaxation.
        cone = program.recession()
        box = replace(
            cone,
            lower=np.maximum(cone.lower, -scales.columns),
            upper=np.minimum(cone.upper, scales.columns),
        )
        for candidate in (self._fixed(box, np.zeros(shared)), box):
            for ray in solve_mip(candidate, scales, self.exact, stop).points:
                if program.cost @ ray < -1e-12 * (abs(program.cost) @ abs(ray)):
                    return MipResult("unbounded", work=3 * start.work, seen=start.points, ray=ray)
        return MipResult("failed", work=3 * start.work, seen=start.points)


def mixed_integer_oracles(
    families: list[Family], tol: float, stop: StopCheck
) -> dict[int, MixedIntegerOracle] | None:
    """By scenario, or None if `stop()` came true."""
    if any(family.structure.cones or family.part("hessian").any() for family in families):
        raise ModelError(
            "the model has integer variables together with quadratic or conic terms, which "
            "HiGHS does not solve; make those terms piecewise linear (cp.abs, cp.maximum), "
            "or the variables continuous"
        )
    oracles = {}
    for family in families:
        if stop():
            return None
        scales = natural_scaling(FlatProgram.of(family.structure, _largest(family)))
        for member, scenario in enumerate(family.scenarios.tolist()):
            oracles[scenario] = MixedIntegerOracle(family, member, scales, tol)
    return oracles


def exact_limits(tol: float) -> MipLimits:
    return MipLimits(relative=tol / 100, slack=1e-8)


def _largest(family: Family) -> Floats:
    """Each number at its largest in the family, for scale factors that suit all members."""
    numbers, sizes = family.base.copy(), np.nan_to_num(abs(family.values), posinf=0.0)
    numbers[family.positions] = family.values[sizes.argmax(axis=0), np.arange(sizes.shape[1])]
    return numbers
