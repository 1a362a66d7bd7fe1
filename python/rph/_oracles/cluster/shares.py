"""Which worker should have which scenarios."""

from __future__ import annotations

import heapq

import numpy as np

from rph._arrays import Floats, Ints
from rph._oracles.cluster.member import Member

_GAIN = 0.2
"""The least part of a pass's time that moving scenarios must save; less may be noise."""


def quotas(scenarios: int, capacities: Floats) -> Ints:
    """Counts that let the last worker finish soonest, given that each has something to do."""
    if scenarios < len(capacities):
        counts = np.zeros(len(capacities), dtype=np.int64)
    else:
        fair = (scenarios - len(capacities)) * capacities / capacities.sum()
        counts = np.maximum(fair.astype(np.int64), 1)
    ends = [((counts[k] + 1) / capacity, k) for k, capacity in enumerate(capacities)]
    heapq.heapify(ends)
    for _ in range(scenarios - int(counts.sum())):
        k = ends[0][1]
        counts[k] += 1
        heapq.heapreplace(ends, ((counts[k] + 1) / capacities[k], k))
    return counts


class Shares:
    def __init__(self, scenarios: int) -> None:
        self.homes = np.full(scenarios, -1)
        """The number of the member that should have each scenario, or -1."""
        self._regret = 0.0

    def divide(self, members: list[Member]) -> None:
        """Moves as few as it can, and keeps neighbours together: they warm each other up."""
        homes, self._regret = self.homes, 0.0
        homes[~np.isin(homes, [member.number for member in members])] = -1
        if not members:
            return
        counts = quotas(len(homes), np.array([m.speed * m.threads for m in members]))
        missing = []
        for member, count in zip(members, counts.tolist(), strict=True):
            own = np.flatnonzero(homes == member.number)
            own = own[np.argsort(member.parcels[own] < 0, kind="stable")]
            homes[own[count:]] = -1
            missing.append(max(count - len(own), 0))
        for held_only in (True, False):
            for k, member in enumerate(members):
                free = (homes < 0) & (member.parcels >= 0) if held_only else homes < 0
                taken = np.flatnonzero(free)[: missing[k]]
                homes[taken] = member.number
                missing[k] -= len(taken)

    def adopt_speeds(self, members: list[Member]) -> bool:
        """Once uneven shares have cost as much time as moving would, take the measured speeds."""
        timed = [member for member in members if member.pace.value > 0]
        if len(timed) < 2:
            return False
        sizes = np.bincount(self.homes + 1, minlength=max(m.number for m in timed) + 2)
        now = sizes[[member.number + 1 for member in timed]]
        capacities = np.array([member.threads / member.pace.value for member in timed])
        better = quotas(int(now.sum()), capacities)
        gain = 1 - (better / capacities).max() / (now / capacities).max() if now.any() else 0.0
        slowest = timed[int(np.argmax(now / capacities))]
        self._regret = self._regret + gain * slowest.busy if gain > _GAIN else 0.0
        for member in members:
            member.busy = 0.0
        start = np.array([m.setup.value + m.first_call.value / m.threads for m in timed])
        if self._regret <= max(((better - now) * start).max(), 0.0):
            return False
        typical = float(np.median([member.pace.value for member in timed]))
        for member in members:
            member.speed = typical / (member.pace.value or typical)
        return True
