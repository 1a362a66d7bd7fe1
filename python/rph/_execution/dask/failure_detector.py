"""Decides from missing heartbeats that a worker is frozen, or that the cluster is lost."""

from typing import Any, TypeVar

import dask.config
from dask.utils import parse_timedelta

from rph._errors import SolveError
from rph._execution.dask.member import Member
from rph._execution.dask.parameters import HEARTBEAT, TIMEOUT

M = TypeVar("M", bound=Member)

_SETTING = "distributed.comm.timeouts.connect"
_RESUME = "run again, which resumes from the checkpoint if there is one"


class FailureDetector:
    """Time is counted in heartbeats, so that a pause of the driver is not blamed on a worker."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.limit = max(float(parse_timedelta(dask.config.get(_SETTING))), 8 * HEARTBEAT)
        """The silence of the scheduler, or of all workers, that ends the run."""
        self.timeout = min(TIMEOUT, self.limit / 2)
        """The silence after which a worker counts as frozen."""
        self.scheduler_silence = self._silence = 0.0

    def note_heartbeat(self, worker: Member) -> None:
        worker.silence = self._silence = 0.0

    def recover(self, worker: Member) -> None:
        """A frozen worker answers again. It may have been holding the GIL, so the timeout grows."""
        self.timeout = max(self.timeout, 2 * (worker.given_up_after or 0.0))
        worker.given_up_after = None

    def beat(self, workers: list[M]) -> list[M]:
        """Counts one heartbeat's time, and returns the workers that are newly frozen."""
        self.scheduler_silence += HEARTBEAT
        self._silence += HEARTBEAT
        self._check_cluster(workers)
        active = [worker for worker in workers if worker.active]
        for worker in active:
            worker.silence += HEARTBEAT
        # With nobody to take over, it is better to wait.
        if all(worker.silence > self.timeout / 2 + HEARTBEAT for worker in active):
            return []
        frozen = [worker for worker in active if worker.silence > self.timeout]
        for worker in frozen:
            worker.given_up_after = self.timeout
        return frozen

    def _check_cluster(self, workers: list[M]) -> None:
        status = self._client.status
        if status in ("closing", "closed"):
            raise SolveError(
                f"the Dask client closed during the run; connect a new one and {_RESUME}"
            )
        if self.scheduler_silence >= self.limit or (status != "running" and not workers):
            raise SolveError(f"the Dask scheduler was lost; restart the cluster and {_RESUME}")
        if self._silence < self.limit or self.scheduler_silence > self.limit / 2:
            return
        if not workers:
            raise SolveError(
                f"the cluster has had no workers for {self.limit:g} s; start some, wait until "
                f"they have joined, and {_RESUME}"
            )
        raise SolveError(
            f"none of the cluster's workers has answered for {self.limit:g} s; restart them, or "
            f"raise Dask's {_SETTING} if one solve may hold the GIL for that long, and {_RESUME}"
        )
