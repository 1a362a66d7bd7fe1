"""A time limit and Ctrl-C, which both take effect while a native solver runs."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Literal, TypeVar

from rph._backends.base import Claim
from rph._types import StopCheck, never

T = TypeVar("T")

_POLL = 0.05
_GRACE = 0.5
"""How long a solver that was told to stop has to hand over what it found."""


class Deadline:
    """The clock of one run. It counts as interrupted once `stop()` is true, and calls `tick` while
    it waits. The interior-point method tells `on_work` an iteration's operations, and how many
    iterations it has taken."""

    def __init__(
        self,
        max_time: float = math.inf,
        stop: StopCheck = never,
        tick: Callable[[], object] = never,
        on_work: Callable[[float, int], object] = lambda *_: None,
    ) -> None:
        self._start, self._max_time = time.monotonic(), max_time
        self.stop, self._tick, self.on_work = stop, tick, on_work
        self._late: list[threading.Thread] = []
        self.interrupted = False
        self.so_far: Claim | None = None
        """Where a search leaves its best point and bound, in case it is too late to return them."""

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        return max(self._max_time - self.seconds, 0.0)

    @property
    def stopped(self) -> Literal["interrupted", "time_limit"] | None:
        if self.interrupted or self.stop():
            return "interrupted"
        return None if self.remaining else "time_limit"

    def has_passed(self) -> bool:
        return self.stopped is not None

    def run(self, job: Callable[[], T], waits: bool = False) -> T | None:
        """The job's value, or None if it did not stop in time. It should poll `stopped`.

        Python handles Ctrl-C only between the main thread's instructions, so the job gets a thread
        of its own. A job that is late ends by itself at its next poll. With `waits`, none is late.
        """
        if self.stopped:
            return None
        future: Future[T] = Future()

        def work() -> None:
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)

        thread = threading.Thread(target=work, name="rph-direct")
        try:
            thread.start()
            while not self.stopped and not wait([future], _POLL).done:
                self._tick()
        except KeyboardInterrupt:
            self.interrupted = True
        except BaseException:
            self.interrupted = True
            raise
        if not wait([future], None if waits else _GRACE).done:
            self._late.append(thread)
            return None
        thread.join()
        return future.result()

    def join(self) -> None:
        """Waits for the jobs that were late."""
        for thread in self._late:
            thread.join()
