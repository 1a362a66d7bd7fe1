"""The linear and mixed-integer programs that are asked of one scenario."""

from __future__ import annotations

import math
import threading
from dataclasses import replace
from functools import cached_property

import numpy as np

from rph._arrays import Floats, Ints
from rph._model.flat import FlatProgram, sparse
from rph._model.program import Family
from rph._model.scaling import INFINITE, Scaling, natural_scaling
from rph._oracles.integer.highs import Effort, Found, Halt, minimise, whole
from rph._oracles.integer.hull import Hull

_REMEMBERED = 16
"""How many completions a scenario keeps."""

_NOTHING = np.zeros(0)


class ScenarioModel:
    """Every feasible point that a solve comes across joins `hull`."""

    def __init__(
        self, family: Family, member: int, units: Scaling, length: int, tol: float
    ) -> None:
        self._family, self._member, self.units = family, member, units
        self.listed = family.structure.listed
        self.shared = self.listed[:length]
        self.exact = Effort(relative=tol / 100, slack=1e-8)
        numbers, spans = family.numbers(member), family.structure.spans
        self.hull = Hull(numbers[spans["cost"]].copy(), numbers[spans["constant"]][0], self.shared)
        self.bottomless = False
        """Whether the cost falls for ever with the shared variables held."""
        self._completions: dict[bytes, Found] = {}
        self._lock = threading.Lock()

    @cached_property
    def program(self) -> FlatProgram:
        return tidied(FlatProgram.of(self._family.structure, self._family.numbers(self._member)))

    def price(
        self, scale: float, linear: Floats, effort: Effort, halt: Halt, barred: Floats | None = None
    ) -> Found:
        """Minimise scale·f + linear·y, where y is none of the binary rows of `barred`."""
        program, units, known = self._costed(scale, linear), self.units, self.hull.points()
        if barred is not None and len(barred):
            program, units = self._without(program, barred)
            known = [x for x in known if not (x[self.shared] == barred).all(axis=1).any()]
        start = min(known, key=lambda x: float(program.cost @ x), default=None)
        found = self._keep(minimise(program, units, effort, halt, start))
        return self._explain(program, halt) if found.outcome == "unbounded" else found

    def price_relaxation(self, scale: float, linear: Floats, halt: Halt) -> Found:
        """A quick bound on `price`. Its point need not be integral."""
        return minimise(_continuous(self._costed(scale, linear)), self.units, self.exact, halt)

    def complete(self, fixed: Floats, scale: float, halt: Halt) -> Found:
        """The best point that begins with `fixed`."""
        key = np.append(fixed, scale).tobytes()
        if (found := self._completions.get(key)) is not None:
            return replace(found, work=0.0)
        program = self._held(self._costed(scale, _NOTHING), fixed)
        found = self._keep(minimise(program, self.units, self.exact, halt))
        if found.outcome == "unbounded":
            found = self._explain(program, halt)
        if found.outcome != "failed" and not halt():
            self._remember(key, found)
        return found

    def relax(self, fixed: Floats, halt: Halt) -> Found:
        """A quick bound on `complete`, which it spares if the relaxation's answer is integral."""
        key = np.append(fixed, 1.0).tobytes()
        if (found := self._completions.get(key)) is not None:
            return replace(found, work=0.0)
        program = self._held(self.program, fixed)
        found = minimise(_continuous(program), self.units, self.exact, halt)
        for x in found.points:
            integral = abs(x - np.round(x))[program.integer].max(initial=0) <= 1e-9
            if integral and (point := whole(program, self.units, x)) is not None:
                self._remember(key, self._keep(replace(found, points=(point,))))
        return replace(found, points=())

    def nearest(self, fixed: Floats, target: Floats, weight: Floats, halt: Halt) -> Found:
        """A point that begins with `fixed`, and goes on as nearly like `target` as it can."""
        program = self._held(self.program, fixed)
        return self._keep(self._approach(program, len(fixed), target, weight, halt))

    def direction(self, fixed: Floats, target: Floats, weight: Floats, halt: Halt) -> Found:
        """As `nearest` over the rays, or without a target as `complete`."""
        cone = self._held(_recession(self.program), fixed)
        if len(target):
            return self._approach(cone, len(fixed), target, weight, halt)
        return minimise(cone, self.units, self.exact, halt)

    def _keep(self, found: Found) -> Found:
        for x in found.points:
            self.hull.add(x)
        return found

    def _remember(self, key: bytes, found: Found) -> None:
        with self._lock:
            self._completions[key] = replace(found, points=found.points[:1])
            if len(self._completions) > _REMEMBERED:
                del self._completions[next(iter(self._completions))]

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
        rows, columns = np.repeat(np.arange(count), width), np.tile(self.shared, count)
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

    def _explain(self, program: FlatProgram, halt: Halt) -> Found:
        """Back up a claim of unboundedness with a point and a ray, and add both to the hull."""
        units = replace(self.units, rows=np.ones(len(program.row_lower)))
        units.rows[: len(self.units.rows)] = self.units.rows
        start = self._keep(minimise(program.without_objective(), units, self.exact, halt))
        if not start.points:
            return start if start.outcome == "infeasible" else Found("failed")
        cone = _recession(program)
        box = replace(
            cone,
            lower=np.maximum(cone.lower, -units.columns),
            upper=np.minimum(cone.upper, units.columns),
        )
        for candidate in (self._held(box, np.zeros(len(self.shared))), box):
            for ray in minimise(candidate, units, self.exact, halt).points:
                if program.cost @ ray < -1e-12 * (abs(program.cost) @ abs(ray)):
                    if candidate is box:
                        self.hull.add_ray(ray)
                    else:
                        self.bottomless = True
                    return Found("unbounded", work=3 * start.work)
        return Found("failed", work=3 * start.work)


def scenario_models(
    families: list[Family], lengths: Ints, tol: float, stop: Halt
) -> list[ScenarioModel] | None:
    """In the tree's order, or None if `stop()` came true. `lengths` counts shared variables."""
    models = {}
    for family in families:
        if stop():
            return None
        units = natural_scaling(FlatProgram.of(family.structure, _largest(family)))
        for member, scenario in enumerate(family.scenarios.tolist()):
            models[scenario] = ScenarioModel(family, member, units, lengths[scenario], tol)
    return [models[scenario] for scenario in range(len(models))]


def tidied(program: FlatProgram) -> FlatProgram:
    """With whole bounds on the integers, and none where a huge number stands for none."""

    def opened(side: Floats) -> Floats:
        return np.where(abs(side) >= INFINITE, np.copysign(math.inf, side), side)

    lower, upper = opened(program.lower), opened(program.upper)
    return replace(
        program,
        lower=np.where(program.integer, np.ceil(lower - 1e-9), lower),
        upper=np.where(program.integer, np.floor(upper + 1e-9), upper),
        row_lower=opened(program.row_lower),
        row_upper=opened(program.row_upper),
    )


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
