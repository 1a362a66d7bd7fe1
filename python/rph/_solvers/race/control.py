"""The race's control of one contestant: when it may run, and how far it has come."""

import math
import threading
import time
from collections.abc import Callable
from typing import Literal

from rph._results.progress import Progress
from rph._solvers.parameters import FIRST_PASS_SHARE, INTERIOR_ITERATIONS, OPERATION


class Dropped(BaseException):
    """Unwinds a contestant that has lost."""


class Control:
    """The contestant calls `wait` or `is_stopped` often, and those wait while it has no turn."""

    def __init__(self, name: str, forecast: float = 0.0) -> None:
        self.name, self.forecast = name, forecast
        """The seconds that it is expected to take in all, or 0 if that cannot be foreseen."""
        self.progress = 0.0
        """The share of the digits of `tol` that it has proved, and some for a first pass."""
        self.is_finishing = self._has_ended = False
        self.on_report: Callable[[Control, Progress], float] = lambda *_: -math.inf
        self._turn, self._lock = threading.Event(), threading.Lock()
        self._order: Literal["interrupt", "drop"] | None = None
        self._spent, self._since, self._analysed = 0.0, math.inf, 0.0

    @property
    def spent(self) -> float:
        return self._spent + max(time.monotonic() - self._since, 0.0)

    @property
    def is_dropped(self) -> bool:
        return self._order == "drop"

    @property
    def has_order(self) -> bool:
        """Whether it is to end."""
        return self._order is not None

    def resume(self) -> None:
        with self._lock:
            self._since = min(self._since, math.inf if self._has_ended else time.monotonic())
            self._turn.set()

    def pause(self) -> None:
        """Its clock runs on until it has noticed."""
        self._turn.clear()

    def stop_clock(self) -> None:
        with self._lock:
            self._spent, self._since, self._has_ended = self.spent, math.inf, True

    def end(self, order: Literal["interrupt", "drop"]) -> None:
        self._order = order
        self.resume()

    def is_over(self) -> bool:
        """Whether `wait` has anything to do."""
        return self.has_order or not self._turn.is_set()

    def is_stopped(self) -> bool:
        """Waits for a turn, and returns whether the race is over."""
        if not self._turn.is_set():
            with self._lock:
                if not self._turn.is_set():
                    self._spent, self._since = self.spent, math.inf
            self._turn.wait()
        return self.has_order

    def wait(self) -> None:
        """As `is_stopped`, but it raises: `KeyboardInterrupt` once, if a result is still wanted."""
        if self.is_stopped():
            if self.is_dropped:
                raise Dropped
            self._order = None
            raise KeyboardInterrupt

    def report(self, progress: Progress, tol: float) -> float:
        """Takes the end of a pass, and returns the best bound of all controls."""
        digits = math.log(progress.gap) / math.log(tol) if tol < progress.gap < 1 else 0.0
        self.progress, self.is_finishing = max(digits, FIRST_PASS_SHARE), progress.gap <= tol
        return self.on_report(self, progress)

    def count_work(self, operations: float, iterations: int) -> None:
        """Of an interior-point method, after its analysis and after each iteration."""
        self._analysed = self._analysed if iterations else self.spent
        # The first iteration also pays for fresh memory.
        is_timed = iterations > 2
        each = (self.spent - self._analysed) / iterations if is_timed else OPERATION * operations
        self.forecast = self.spent + each * max(INTERIOR_ITERATIONS - iterations, 0)

    def finish_soon(self) -> None:
        self.is_finishing = True
