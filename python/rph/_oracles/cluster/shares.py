"""Which worker should have which scenarios."""

from __future__ import annotations

import heapq

import numpy as np

from rph._arrays import Floats, Ints
from rph._oracles.cluster.member import Member

_GAIN = 0.2
"""The least part of a pass's time that moving scenarios must save; less may be noise."""
_GOLDEN = (5**0.5 - 1) / 2
_COPIES = 8
"""What a straggler holds: enough that it seldom keeps any one scenario from its owner."""


def quotas(scenarios: int, capacities: Floats, least: int = 1) -> Ints:
    """Counts that let the last worker finish soonest, if possible with `least` for each."""
    if scenarios < len(capacities):
        counts = np.zeros(len(capacities), dtype=np.int64)
    else:
        fair = (scenarios - len(capacities)) * capacities / capacities.sum()
        counts = np.maximum(fair.astype(np.int64), least)
    ends = [((counts[k] + 1) / capacity, k) for k, capacity in enumerate(capacities)]
    heapq.heapify(ends)
    for _ in range(scenarios - int(counts.sum())):
        k = ends[0][1]
        counts[k] += 1
        heapq.heapreplace(ends, ((counts[k] + 1) / capacities[k], k))
    return counts


def _hardness(members: list[Member]) -> Floats:
    """The relative work of each one's calls. A worker that gets ahead of the others takes ever
    shorter and easier steps, which must not pass for speed."""
    works = np.array([member.timing.work.value for member in members])
    return (
        np.where(works > 0, works / np.median(works[works > 0]), 1.0) if works.any() else works + 1
    )


class Shares:
    """Every worker has a share, except a straggler in the asynchronous method. That steps on
    copies of a few of the others' scenarios, so that nothing has to wait for it."""

    def __init__(self, scenarios: int, asynchronous: bool, scattered: bool = False) -> None:
        """Neighbours stay together, since they warm each other up. With `scattered` they are
        kept apart instead, so that any run of scenarios occupies all the workers."""
        self._order = np.arange(scenarios)
        if scattered:
            self._order = np.argsort(self._order * _GOLDEN % 1.0)
        self.homes = np.full(scenarios, -1)
        """The number of the member that should have each scenario, or -1."""
        self._asynchronous, self._regret = asynchronous, 0.0

    def copies(self, member: Member) -> Ints:
        count = min(_COPIES * member.threads, len(self.homes)) if member.straggles else 0
        spread = np.arange(count) * len(self.homes) // max(count, 1)
        return (spread + member.number) % len(self.homes)

    def divide(self, members: list[Member]) -> None:
        """Moves as few as it can."""
        homes, order, self._regret = self.homes, self._order, 0.0
        members = [member for member in members if not member.straggles] or members
        homes[~np.isin(homes, [member.number for member in members])] = -1
        if not members:
            return
        counts = quotas(len(homes), np.array([m.speed * m.threads for m in members]))
        missing = []
        for member, count in zip(members, counts.tolist(), strict=True):
            own = order[homes[order] == member.number]
            own = own[np.argsort(member.parcels[own] < 0, kind="stable")]
            homes[own[count:]] = -1
            missing.append(max(count - len(own), 0))
        for held_only in (True, False):
            for k, member in enumerate(members):
                free = (homes < 0) & (member.parcels >= 0) if held_only else homes < 0
                taken = order[free[order]][: missing[k]]
                homes[taken] = member.number
                missing[k] -= len(taken)

    def adopt_speeds(self, members: list[Member], elapsed: float) -> bool:
        """Once uneven shares have cost as much time as moving would, take the measured speeds."""
        # A first call is slow anywhere, so it is compared only with other first calls.
        warm = any(member.timing.calls[True].count for member in members)
        known = [
            m.timing.calls[warm].value * m.speed for m in members if m.timing.calls[warm].count
        ]
        if len(members) < 2 or not known:
            return False
        typical = max(float(np.median(known)), 1e-9)
        paces = np.array([max(m.timing.pace(warm, typical / m.speed), 1e-9) for m in members])
        if self._asynchronous:
            paces = paces / _hardness(members)
        threads = np.array([member.threads for member in members])
        sizes = np.bincount(self.homes + 1, minlength=max(m.number for m in members) + 2)
        now = sizes[[member.number + 1 for member in members]]
        if not now.any():
            return False

        def seconds(counts: Ints) -> Floats:
            taken: Floats = np.ceil(counts / threads) * paces
            return taken

        straggles = np.zeros(len(members), dtype=bool)
        if self._asynchronous:
            best = seconds(quotas(int(now.sum()), threads / paces, least=0)).max()
            quickest = np.minimum([member.timing.quickest() for member in members], paces)
            straggles = (1 - _GAIN) * quickest > best
        better = np.zeros_like(now)
        better[~straggles] = quotas(int(now.sum()), (threads / paces)[~straggles])
        gain = 1 - seconds(better).max() / seconds(now).max()
        holds_up = bool(members[int(np.argmax(seconds(now)))].timing.under_way)
        self._regret = self._regret + gain * elapsed * holds_up if gain > _GAIN else 0.0
        first = np.array([member.timing.calls[False].value for member in members])
        setup = np.array([member.timing.setup.value for member in members])
        start = setup + np.maximum(first - warm * paces, 0.0) / threads
        if self._regret <= max(((better - now) * start).max(), 0.0):
            return False
        for member, pace, slow in zip(members, paces.tolist(), straggles.tolist(), strict=True):
            member.speed, member.straggles = float(np.median(paces)) / pace, slow
        return True
