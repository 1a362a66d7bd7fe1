"""The cluster as the master's threads see it.

Each of those threads is a lane to one worker. It blocks until its calls are answered, wherever
that turns out to be, so the master sees a lost worker as nothing but a long delay.
"""

from __future__ import annotations

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import numpy as np

from rph import _core
from rph._oracles.cluster.catalogue import Catalogue
from rph._oracles.cluster.fleet import Fleet
from rph._oracles.cluster.link import RemoteError

_POLL = 0.05
_CLOSING = 0.4
_STRAY = 64
"""The batch of a lane whose scenarios are between workers, for the rest of the pass."""


class ClusterOracle:
    def __init__(self, client: Any, catalogue: Catalogue) -> None:
        self._catalogue, self._fleet = catalogue, Fleet(client, catalogue)
        self._lanes: list[int] = []
        """The member to which each lane leads."""
        self._routes, self._owners = np.zeros(0, dtype=np.int64), [0] * len(catalogue.built)
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._serve, name="rph-cluster", daemon=True)
        self._thread.start()

    def wait_until_built(self, stop: Callable[[], bool]) -> bool:
        while not self._catalogue.built.all():
            self._check()
            if stop():
                return False
            time.sleep(_POLL / 10)
        return True

    def workers(self) -> int:
        return max(len(self._lanes), 1)

    def owners(self) -> list[int]:
        self._check()
        # The fleet replaces this array and never changes it.
        routes, members = self._fleet.routes, self._fleet.members.copy()
        if not np.array_equal(routes, self._routes):
            owners = np.zeros(len(routes), dtype=np.int64)
            lanes: list[int] = []
            for number, member in members.items():
                own = np.flatnonzero(routes == number)
                # With spare lanes, a thread finds its next batch waiting.
                count = min(member.threads + 1 + member.threads // 8, len(own))
                owners[own] = len(lanes) + np.arange(len(own)) * count // max(len(own), 1)
                lanes += [number] * count
            owners[routes < 0] = len(lanes)
            self._routes, self._owners, self._lanes = routes, owners.tolist(), lanes
        return self._owners

    def batch(self, worker: int) -> int:
        lanes = self._lanes
        member = self._fleet.members.get(lanes[worker]) if worker < len(lanes) else None
        return member.batch if member else _STRAY

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        self._check()
        answering = asyncio.run_coroutine_threadsafe(self._fleet.answer(calls), self._loop)
        try:
            while not futures.wait([answering], _POLL).done:
                self._check()
                if stop:
                    return
            if isinstance(failure := answering.exception(), RemoteError):
                raise failure.error
            for places, answers in answering.result():
                calls.set_answers(answers, places)
        finally:
            answering.cancel()

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(_CLOSING)

    def _check(self) -> None:
        if self._fleet.failure is not None:
            raise self._fleet.failure

    def _serve(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._fleet.serve(self._closing))
        except Exception as error:
            self._fleet.failure = error
