"""The driver's thread for all that is said to the cluster, so that no solve holds that up."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rph._execution.dask.membership import Membership

_CLOSING = 0.4


class Background:
    def __init__(self, membership: Membership[Any]) -> None:
        self._membership = membership
        self.loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._serve, name="rph-cluster", daemon=True)
        self._thread.start()

    def call(self, function: Callable[..., None], *arguments: Any) -> None:
        """Has the thread call it soon, unless that has ended."""
        with suppress(RuntimeError):
            self.loop.call_soon_threadsafe(function, *arguments)

    def check(self) -> None:
        if self._membership.failure is not None:
            raise self._membership.failure

    def close(self) -> None:
        self.call(self._closing.set)
        self._thread.join(_CLOSING)

    def _serve(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self.loop) as runner:
                runner.run(self._membership.serve(self._closing))
        except Exception as error:
            self._membership.failure = error
