"""The best mixture of some policies that meets the coupling rows: Dantzig and Wolfe's master.

A policy that was found at a price meets those rows only nearly. But in a convex problem a mixture
of policies is a policy too, and it costs at most the mixture of their costs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rph import _core
from rph._backends.direct import solve_program
from rph._backends.highs import core_program, optimal_basis
from rph._backends.parameters import ROW_TOLERANCE
from rph._solvers.parameters import MIXED_NUMBERS, MIXED_POLICIES
from rph._types import Bools, Floats, Ints


@dataclass(eq=False)
class Column:
    """A policy, or a ray along which any policy stays feasible in every scenario."""

    policy: _core.Policy
    means: Floats
    """Of its coupled variables, but 0 where that is within the tolerance of a row."""
    rounded: Floats
    """What has so been taken for 0."""
    is_ray: bool
    idle: int = 0
    """How many columns have come since it was last in the mixture."""

    @property
    def cost(self) -> float:
        return self.policy.objective


class Mixture:
    """The coupled variables are at `places` in a policy's table, with these scale factors. Their
    means under the `weights` must be at most 0, or for the `equations` be 0. The means' own scale
    factors are less by the `shares`."""

    def __init__(
        self, places: Ints, scales: Floats, weights: Floats, equations: Bools, shares: Floats
    ) -> None:
        self.scales, self.equations, self._slack = scales, equations, ROW_TOLERANCE[1] * shares
        self._places, self._weights = places, weights
        self.columns: list[Column] = []
        self.value = math.inf
        """The best mixture's, which is -inf if rays make it unbounded."""
        self._shares: list[tuple[float, Column]] = []

    def add(self, policy: _core.Policy, is_ray: bool = False) -> None:
        values = policy.x.reshape(len(self._weights), -1)[:, self._places]
        means, terms = self._weights @ values, self._weights @ abs(values)
        is_zero = abs(means) <= ROW_TOLERANCE[0] * terms + self._slack * self.scales
        self.columns.append(Column(policy, means * ~is_zero, means * is_zero, is_ray))
        self._improve()
        self._forget(max(int(MIXED_NUMBERS / (values.size + len(policy.x))), 2))

    def policy(self, prices: Floats) -> _core.Policy | None:
        """The best one. Its error has what it misses of the rows, at these prices."""
        if not math.isfinite(self.value):
            return None
        shares, columns = np.array([own[0] for own in self._shares]), [o[1] for o in self._shares]

        def mixed(name: str) -> Any:
            return sum(share * getattr(own.policy, name) for share, own in self._shares)

        means = shares @ [own.means + own.rounded for own in columns]
        missed = abs(prices) @ np.where(self.equations, abs(means), means.clip(min=0.0))
        return _core.Policy(
            mixed("x"), mixed("costs"), self.value, mixed("magnitude"), mixed("error") + missed
        )

    def _improve(self) -> None:
        means = np.array([own.means for own in self.columns]) / self.scales
        costs, is_ray = (
            np.array([getattr(c, n) for c in self.columns]) for n in ("cost", "is_ray")
        )
        if is_ray.all():
            return
        # The policies that matter differ little, beside the first ones.
        above = np.where(is_ray, costs, costs - costs[~is_ray][-1])
        units = np.median(abs(means), axis=0)
        units = np.where(units > 0, units, abs(means).max(axis=0) + self._slack)
        matrix = np.vstack([(means / units).T, ~is_ray])
        outcome, shares = _solve(above / (np.median(abs(above)) or 1.0), matrix, self.equations)
        if outcome == "unbounded":
            self.value = -math.inf
        if outcome != "solved":
            return
        shares = shares.clip(min=0.0) / shares[~is_ray].clip(min=0.0).sum()
        missed = np.where(self.equations, abs(shares @ means), shares @ means)
        if (missed <= self._slack).all() and shares @ costs < self.value:
            self.value = float(shares @ costs)
            self._shares = [own for own in zip(shares, self.columns, strict=True) if own[0] > 0]

    def _forget(self, most: int) -> None:
        """The idlest go first, and those in the mixture stay."""
        used = {id(own) for _, own in self._shares}
        for own in self.columns:
            own.idle = 0 if id(own) in used else own.idle + 1
        most = min(most, MIXED_POLICIES[0] + MIXED_POLICIES[1] * len(self._places))
        kept = set(map(id, sorted(self.columns, key=lambda own: own.idle)[: len(used) + most]))
        self.columns = [own for own in self.columns if id(own) in kept]


def _solve(cost: Floats, matrix: Floats, equations: Bools) -> tuple[str, Floats]:
    """The last row must be 1, and the others at most 0 or 0."""
    (rows, columns), width = np.nonzero(matrix), len(cost)
    lower = np.r_[np.zeros(width), np.where(equations, 0.0, -np.inf), 1.0]
    upper = np.r_[np.full(width, np.inf), np.zeros(len(equations)), 1.0]
    program = core_program((matrix[rows, columns], rows, columns), cost, lower, upper)
    outcome, values, *_ = _core.Simplex(optimal_basis).solve(program, [], math.inf)
    if outcome != "failed":
        return outcome, np.array(values[:width])
    answer = solve_program(program, tol=1e-9)
    return (answer.status, cost) if answer.x is None else ("solved", answer.x)
