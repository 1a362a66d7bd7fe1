"""A run's fleet on a thread of its own, and the blocking calls by which other threads use it."""

from __future__ import annotations

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

from rph._oracles.cluster.catalogue import Catalogue
from rph._oracles.cluster.fleet import Answers, Batch, Fleet
from rph._oracles.cluster.link import RemoteError
from rph._oracles.cluster.shares import Shares

_POLL = 0.05
_CLOSING = 0.4


class Session:
    def __init__(self, client: Any, catalogue: Catalogue, shares: Shares) -> None:
        self._catalogue, self.fleet = catalogue, Fleet(client, catalogue, shares)
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._serve, name="rph-cluster", daemon=True)
        self._thread.start()

    def wait_until_built(self, stop: Callable[[], bool]) -> bool:
        while not self._catalogue.built.all():
            self.check()
            if stop():
                return False
            time.sleep(_POLL / 10)
        return True

    def answer(self, batch: Batch, stop: Callable[[], bool]) -> Answers:
        """Waits for the whole batch, wherever it is answered. Empty if `stop()` comes first."""
        self.check()
        answering = asyncio.run_coroutine_threadsafe(self.fleet.answer(batch), self._loop)
        try:
            while not futures.wait([answering], _POLL).done:
                self.check()
                if stop():
                    return []
            if isinstance(failure := answering.exception(), RemoteError):
                raise failure.error
            return answering.result()
        finally:
            answering.cancel()

    def check(self) -> None:
        if self.fleet.failure is not None:
            raise self.fleet.failure

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(_CLOSING)

    def _serve(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self.fleet.serve(self._closing))
        except Exception as error:
            self.fleet.failure = error
