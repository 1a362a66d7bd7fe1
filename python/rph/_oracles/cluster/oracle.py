"""The cluster as the master's threads see it.

Each of those threads is a lane to one worker. It blocks until its calls are answered, wherever
that turns out to be, so the master sees a lost worker as nothing but a long delay.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from rph import _core
from rph._arrays import Ints
from rph._oracles.base import Placement
from rph._oracles.cluster.fleet import Batch
from rph._oracles.cluster.member import Member
from rph._oracles.cluster.session import Session

_MESSAGE_WORK = 1e6
"""Certificates take many small batches, and their budget has to know."""
_STRAY = 64
"""The batch of a lane whose scenarios are between workers, for the rest of the pass."""


class _Lane(NamedTuple):
    member: int = -1
    share: int = 0
    """How many scenarios it owns."""
    copies: frozenset[int] = frozenset()


class ClusterOracle:
    def __init__(self, session: Session) -> None:
        self._session, self._fleet = session, session.fleet
        self._lanes: list[_Lane] = []
        self._routes: Ints | None = None
        self._placement: Placement = [], {}

    def workers(self) -> int:
        return max(len(self._lanes), 1)

    def placement(self) -> Placement:
        self._session.check()
        # The fleet replaces this array and never changes it.
        routes, members = self._fleet.routes, self._fleet.members.copy()
        if routes is not self._routes:
            lanes = [_Lane() for _ in self._lanes]
            owners, copies = np.full(len(routes), -1), {}
            for number, places in self._places(members).items():
                own, spare = np.flatnonzero(routes == number), self._fleet.copies(members[number])
                places = places[: len(own) + len(spare)]
                lanes += [_Lane()] * (max(places, default=0) + 1 - len(lanes))
                for k, place in enumerate(places):
                    part, copied = np.array_split(own, len(places))[k], spare[k :: len(places)]
                    owners[part], copies[place] = place, copied.tolist()
                    lanes[place] = _Lane(number, len(part), frozenset(copies[place]))
            owners[owners < 0] = len(lanes)
            self._routes, self._placement, self._lanes = routes, (owners.tolist(), copies), lanes
        return self._placement

    def batch(self, worker: int) -> int:
        lane = self._lane(worker)
        member = self._fleet.members.get(lane.member)
        return member.timing.batch(lane.share) if member else _STRAY

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        lane, scenarios = self._lane(worker), calls.scenarios()
        batch = Batch(
            np.array(scenarios),
            lambda places: calls.questions(places).astype("<f8").tobytes(),
            -1 if lane.copies.isdisjoint(scenarios) else lane.member,
        )
        for places, answers in self._session.answer(batch, stop.__bool__):
            calls.set_answers(np.frombuffer(answers, "<f8").astype(float), places)
            calls.add_work(_MESSAGE_WORK)

    def _lane(self, worker: int) -> _Lane:
        lanes = self._lanes
        return lanes[worker] if worker < len(lanes) else _Lane()

    def _places(self, members: dict[int, Member]) -> dict[int, list[int]]:
        """A lane for each thread of each member. It keeps those that it has: they may be busy."""
        places: dict[int, list[int]] = {number: [] for number in members}
        spare: list[int] = []
        for place, lane in enumerate(self._lanes):
            places.get(lane.member, spare).append(place)
        free = itertools.chain(spare, itertools.count(len(self._lanes)))
        for number, member in members.items():
            kept = places[number][: member.threads]
            places[number] = kept + list(itertools.islice(free, member.threads - len(kept)))
        return places
