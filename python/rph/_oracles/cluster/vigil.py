"""When to give up on a worker, and when on the cluster."""

from __future__ import annotations

import time
from typing import Any

import dask.config
import numpy as np
from dask.utils import parse_timedelta

from rph._arrays import Ints
from rph._errors import SolveError
from rph._oracles.cluster.host import BEAT
from rph._oracles.cluster.member import Member

_SETTING = "distributed.comm.timeouts.connect"
_PATIENCE = 5.0
_DEATHS = 5
"""How many workers in a row may die with a scenario in hand before it counts as the cause."""
_RESUME = "run again, which resumes from the checkpoint if there is one"


class Vigil:
    """Time is counted in beats, so that the driver's own pauses are held against nobody."""

    def __init__(self, client: Any, scenarios: int) -> None:
        self._client = client
        self.limit = max(float(parse_timedelta(dask.config.get(_SETTING))), 8 * BEAT)
        """The silence of the scheduler, or of all workers, that ends the run."""
        self.patience = min(_PATIENCE, self.limit / 2)
        """The silence after which a worker's scenarios move."""
        self.scheduler_silence = self._silence = 0.0
        self._deaths, self._blamed = np.zeros(scenarios, dtype=np.int8), 0.0

    def hear(self, member: Member) -> None:
        member.silence = self._silence = 0.0

    def pardon(self, member: Member) -> None:
        """It may only have been in a long solve that holds the GIL, so allow longer ones."""
        self.patience = max(self.patience, 2 * (member.given_up_after or 0.0))
        member.given_up_after = None

    def beat(self, members: list[Member]) -> list[Member]:
        """Returns the workers that count as frozen from now on."""
        self.scheduler_silence += BEAT
        self._silence += BEAT
        self._check_cluster(members)
        active = [member for member in members if member.active]
        for member in active:
            member.silence += BEAT
        # With nobody to take over, it is better to wait.
        if all(member.silence > self.patience / 2 + BEAT for member in active):
            return []
        frozen = [member for member in active if member.silence > self.patience]
        for member in frozen:
            member.given_up_after = self.patience
        return frozen

    def blame(self, dead: Member) -> None:
        """Without this, a scenario that crashes its process would go round the cluster for ever."""
        # Workers that go together have one cause.
        if not dead.flights or time.monotonic() < self._blamed + BEAT:
            return
        self._blamed = time.monotonic()
        scenarios = np.concatenate(list(dead.flights.values()))
        self._deaths[scenarios] += 1
        if self._deaths.max() >= _DEATHS:
            suspects = np.flatnonzero(self._deaths >= _DEATHS)
            named = f"scenario {suspects[0]}"
            if len(suspects) > 1:
                named = f"a batch of {len(suspects)} scenarios from {suspects[0]} to {suspects[-1]}"
            raise SolveError(
                f"{_DEATHS} workers in a row died while building or solving {named}; look in "
                "their logs for a crash or a lack of memory"
            )

    def acquit(self, scenarios: Ints) -> None:
        self._deaths[scenarios] = 0

    def _check_cluster(self, members: list[Member]) -> None:
        status = self._client.status
        if status in ("closing", "closed"):
            raise SolveError(
                f"the Dask client closed during the run; connect a new one and {_RESUME}"
            )
        if self.scheduler_silence >= self.limit or (status != "running" and not members):
            raise SolveError(f"the Dask scheduler was lost; restart the cluster and {_RESUME}")
        if self._silence < self.limit or self.scheduler_silence > self.limit / 2:
            return
        if not members:
            raise SolveError(
                f"the cluster has had no workers for {self.limit:g} s; start some, wait until "
                f"they have joined, and {_RESUME}"
            )
        raise SolveError(
            f"none of the cluster's workers has answered for {self.limit:g} s; restart them, or "
            f"raise Dask's {_SETTING} if one solve may hold the GIL for that long, and {_RESUME}"
        )
