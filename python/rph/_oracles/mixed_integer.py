"""The mixed-integer programs that are solved for one scenario.

The oracle keeps no state, so a cluster may put a query to any worker.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rph._backends.direct import solve_integer
from rph._backends.mip import MipLimits, MipResult, rounded
from rph._backends.outer import check_cones
from rph._program.family import Family
from rph._program.flat import FlatProgram, sparse, whole_bounds
from rph._program.scaling import Scaling, natural_scaling
from rph._types import Bools, Floats, Ints, StopCheck

_NOTHING = np.zeros(0)
_EXACT = MipLimits(slack=1e-8)

Query = Callable[["MixedIntegerOracle", StopCheck], MipResult]
"""A method of `MixedIntegerOracle` with its other arguments given."""


class ScenarioSummary(NamedTuple):
    """What the method needs to know of a scenario, without its constraints."""

    cost: Floats
    constant: float
    hessian: Any
    """None if the cost is linear."""
    integer: Bools
    listed: Ints
    binary: Bools
    """For each listed variable."""
    scales: Floats
    """For each listed variable."""
    cost_scale: float

    def value(self, x: Floats) -> float:
        return float(self.cost @ x + self.constant) + self._squares(x)

    def terms(self, x: Floats) -> float:
        """The sum of the absolute values of the objective's terms."""
        return float(abs(self.cost) @ abs(x) + abs(self.constant)) + self._squares(x)

    def _squares(self, x: Floats) -> float:
        return 0.0 if self.hessian is None else float(x @ (self.hessian @ x)) / 2


class MixedIntegerOracle:
    def __init__(self, family: Family, member: int, scales: Scaling) -> None:
        self._family, self._member, self.scales = family, member, scales
        self.listed = family.structure.listed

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
            self.program.hessian if part["hessian"].any() else None,
            structure.integer,
            self.listed,
            binary[self.listed],
            self.scales.columns[self.listed],
            self.scales.objective,
        )

    def price(
        self,
        stop: StopCheck,
        *,
        cost_weight: float,
        linear: Floats,
        box: tuple[Floats, Floats],
        no_goods: Floats,
        limits: MipLimits,
        start: Floats | None,
    ) -> MipResult:
        """Minimise cost_weight·f + linear·y over the shared variables y that lie in the box and are
        none of the binary rows of `no_goods`."""
        program, scales = self._costed(cost_weight, linear), self.scales
        shared = self.listed[: len(linear)]
        lower = program.lower.copy()
        upper = program.upper.copy()
        lower[shared] = np.maximum(lower[shared], box[0])
        upper[shared] = np.minimum(upper[shared], box[1])
        program = replace(program, lower=lower, upper=upper)
        if len(no_goods):
            program, scales = self._with_no_good_cuts(program, no_goods)
        found = solve_integer(program, scales, limits, stop, start)
        if found.outcome == "unbounded":
            return self._with_ray(program, scales, limits, stop)
        return found

    def complete(
        self,
        stop: StopCheck,
        *,
        fixed: Floats,
        cost_weight: float,
        limits: MipLimits,
        start: Floats | None,
    ) -> MipResult:
        """The best point that begins with `fixed`."""
        program = self._fixed(self._costed(cost_weight, _NOTHING), fixed)
        return solve_integer(program, self.scales, limits, stop, start)

    def relax(self, stop: StopCheck, *, fixed: Floats) -> MipResult:
        """A quick bound on `complete`, with its point if the relaxation's answer is integral."""
        program = self._fixed(self.program, fixed)
        found = solve_integer(program.relaxed(), self.scales, _EXACT, stop)
        for x in found.points:
            integral = abs(x - np.round(x))[program.integer].max(initial=0) <= 1e-9
            if integral and (point := rounded(program, self.scales, x)) is not None:
                return replace(found, points=(point,))
        return replace(found, points=())

    def nearest(
        self, stop: StopCheck, *, fixed: Floats, target: Floats, weight: Floats, seconds: float
    ) -> MipResult:
        """A point that begins with `fixed`, and whose next variables are nearest to `target`. The
        distance is a weighted sum of absolute values, which keeps the objective linear."""
        from scipy.sparse import block_array, eye_array

        program = self._fixed(self.program, fixed)
        count, width = len(target), len(program.cost)
        chosen, identity = self.listed[len(fixed) : len(fixed) + count], eye_array(count)
        pick = sparse(np.ones(count), np.arange(count), chosen, count, width)
        blocks = [[pick, identity, -identity], [program.matrix, None, None]]
        wider = FlatProgram(
            cost=np.r_[np.zeros(width), np.sqrt(weight), np.sqrt(weight)],
            constant=0.0,
            hessian=type(program.hessian)((width + 2 * count,) * 2),
            matrix=block_array(blocks, format="csr"),
            row_lower=np.r_[target, program.row_lower],
            row_upper=np.r_[target, program.row_upper],
            lower=np.r_[program.lower, np.zeros(2 * count)],
            upper=np.r_[program.upper, np.full(2 * count, np.inf)],
            integer=np.pad(program.integer, (0, 2 * count)),
            cones=program.cones,
        )
        rows, columns, own = self.scales.rows, self.scales.columns, self.scales.columns[chosen]
        scales = Scaling(np.r_[own, rows], np.r_[columns, own, own], 1.0)
        limits = MipLimits(relative=0.01, nodes=1000, seconds=seconds, slack=1e-9)
        found = solve_integer(wider, scales, limits, stop)
        return MipResult(found.outcome, tuple(x[:width] for x in found.points[:1]), work=found.work)

    def _costed(self, cost_weight: float, linear: Floats) -> FlatProgram:
        own, priced = self.program, self.listed[: len(linear)]
        if cost_weight == 0:
            own = own.without_objective()
        elif own.hessian.nnz:
            own = replace(own, hessian=cost_weight * own.hessian)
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
            matrix=vstack([cuts, program.matrix], format="csr"),
            row_lower=np.r_[1 - no_goods.sum(axis=1), program.row_lower],
            row_upper=np.r_[np.full(count, np.inf), program.row_upper],
        )
        return program, replace(self.scales, rows=np.r_[np.ones(count), self.scales.rows])

    def _with_ray(
        self, program: FlatProgram, scales: Scaling, limits: MipLimits, stop: StopCheck
    ) -> MipResult:
        """Back up a claim of unboundedness with a point and a ray."""
        start = solve_integer(program.without_objective(), scales, limits, stop)
        if not start.points:
            return start if start.outcome == "infeasible" else MipResult("failed")
        # With rational data, the integral points' hull has the same rays as the relaxation. Only
        # those that leave the squares and the cones as they are can be had exactly.
        cone = program.recession()
        radius = np.where(self.program.hessian.diagonal() > 0, 0.0, scales.columns)
        box = replace(
            cone.without_objective(),
            cost=cone.cost,
            row_upper=np.where(np.arange(len(scales.rows)) < cone.linear_rows, cone.row_upper, 0.0),
            lower=np.maximum(cone.lower, -radius),
            upper=np.minimum(cone.upper, radius),
            cones=(),
        )
        for ray in solve_integer(box, scales, _EXACT, stop).points:
            if program.cost @ ray < -1e-12 * (abs(program.cost) @ abs(ray)):
                return MipResult("unbounded", work=3 * start.work, seen=start.points, ray=ray)
        return MipResult("unbounded", work=3 * start.work, seen=start.points)


def mixed_integer_oracles(
    families: list[Family], stop: StopCheck
) -> dict[int, MixedIntegerOracle] | None:
    """By scenario, or None if `stop()` came true."""
    oracles = {}
    for family in families:
        check_cones(family.structure.cones)
        if stop():
            return None
        scales = natural_scaling(FlatProgram.of(family.structure, _largest(family)))
        for member, scenario in enumerate(family.scenarios.tolist()):
            oracles[scenario] = MixedIntegerOracle(family, member, scales)
    return oracles


def _largest(family: Family) -> Floats:
    """Each number at its largest in the family, for scale factors that suit all members."""
    numbers, sizes = family.base.copy(), np.nan_to_num(abs(family.values), posinf=0.0)
    numbers[family.positions] = family.values[sizes.argmax(axis=0), np.arange(sizes.shape[1])]
    return numbers
