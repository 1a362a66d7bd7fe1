"""Threads for the solves between passes. The caller's thread stays free to hear Ctrl-C."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait

from rph._oracles.integer.highs import Found


class Crew:
    def __init__(self, size: Callable[[], int]) -> None:
        self.size, self._threads = size, size()
        self.deadline = math.inf
        self.work = 0.0
        """Of all solves so far."""
        self._pool = ThreadPoolExecutor(self._threads, "rph-integer")

    def halted(self) -> bool:
        return time.monotonic() >= self.deadline

    def each(self, solve: Callable[[int], Found], items: Iterable[int]) -> list[Found]:
        def attempt(item: int) -> Found:
            return Found("failed") if self.halted() else solve(item)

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
        self.work += sum(found.work for found in answers)
        return answers

    def one(self, solve: Callable[[], Found]) -> Found:
        return self.each(lambda _: solve(), [0])[0]

    def close(self) -> None:
        self.deadline = -math.inf
        self._pool.shutdown(cancel_futures=True)
