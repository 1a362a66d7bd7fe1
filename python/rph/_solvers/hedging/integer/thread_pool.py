"""Threads for a round's solves. The caller's thread stays free to handle Ctrl-C."""

import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait

from rph._backends.mip import MipResult
from rph._types import StopCheck


class ThreadPool:
    def __init__(self, size: Callable[[], int], stop: StopCheck) -> None:
        self._stop = stop
        self.size, self._threads = size, size()
        self.deadline = math.inf
        self.work, self.solves = 0.0, 0
        """Of all solves so far."""
        self._pool = ThreadPoolExecutor(self._threads, "rph-integer")

    def is_stopped(self) -> bool:
        return self._stop() or time.monotonic() >= self.deadline

    @property
    def time_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def each(self, solve: Callable[[int], MipResult], items: Iterable[int]) -> list[MipResult]:
        def attempt(item: int) -> MipResult:
            return MipResult("failed") if self.is_stopped() else solve(item)

        if (size := self.size()) > self._threads:
            self._pool.shutdown()
            self._threads, self._pool = size, ThreadPoolExecutor(size, "rph-integer")
        try:
            futures = [self._pool.submit(attempt, item) for item in items]
            while wait(futures, 0.1).not_done:
                pass
            answers = [future.result() for future in futures]
        except BaseException:
            self.deadline = -math.inf
            raise
        self.solves += sum(found.work > 0 for found in answers)
        self.work += sum(found.work for found in answers)
        return answers

    def one(self, solve: Callable[[], MipResult]) -> MipResult:
        return self.each(lambda _: solve(), [0])[0]

    def close(self) -> None:
        self.deadline = -math.inf
        self._pool.shutdown(cancel_futures=True)
