"""The race's control of one contestant: when it may run, and how long it is likely to need."""

import math
import threading
import time
from collections.abc import Callable
from typing import Literal

from rph._results.progress import Progress
from rph._solvers.parameters import BEST_TREND, INTERIOR_ITERATIONS


class Dropped(BaseException):
    """Unwinds a contestant that has lost."""


class Control:
    """The contestant calls `wait` or `is_stopped` often, and those wait while it has no turn."""

    def __init__(self, name: str, prior: float, doubts: tuple[float, float]) -> None:
        """`prior` is the seconds that the problem's size suggests. `doubts` is from `DOUBTS`."""
        self.name, self.prior, (self._doubt, self._worst_trend) = name, prior, doubts
        self.on_report: Callable[[Control, Progress], float] = lambda *_: -math.inf
        self._turn, self._lock = threading.Event(), threading.Lock()
        self._order: Literal["interrupt", "drop"] | None = None
        self._spent, self._since = 0.0, math.inf
        self._gaps: list[tuple[float, float]] = []
        """The time spent, and the logarithm of the absolute gap then."""
        self.distance = math.inf
        """The logarithm of the latest relative gap over the tolerance."""
        self._iterations: list[float] = []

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
            self._since = min(self._since, time.monotonic())
            self._turn.set()

    def pause(self) -> None:
        """Its clock runs on until it has noticed."""
        self._turn.clear()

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
        if progress.gap <= tol:
            self.finish_soon()
        elif math.isfinite(progress.gap) and progress.incumbent > progress.bound:
            # A relative gap stays near 1 until the bound has the right size, so it shows no trend.
            self._gaps.append((self.spent, math.log(progress.incumbent - progress.bound)))
            self.distance = math.log(progress.gap / tol)
        return self.on_report(self, progress)

    def count_iteration(self) -> None:
        """Of an interior-point method, whose iterations are alike in cost and in number."""
        self._iterations.append(self.spent)

    def finish_soon(self) -> None:
        self.distance = 0.0

    def forecast(self) -> float:
        """The seconds that it is likely to need yet."""
        spent, gaps, iterations = self.spent, self._gaps, self._iterations
        if self.distance == 0:
            return 1e-3 * (spent + 1e-3)
        if len(iterations) > 1:
            count = len(iterations)
            each = (spent - iterations[0]) / (count - 1)
            return max(each * max(INTERIOR_ITERATIONS - count, count / 1.5), 1e-6)
        guess = max(self.prior - spent, self._doubt * spent, 1e-6)
        if len(gaps) < 2:
            return guess
        # The gap may go on shrinking as it has in the latter half of the time. But it often moves
        # in jumps, so the guess counts as much.
        then, before = ([entry for entry in gaps[:-1] if entry[0] <= spent / 2] or gaps[:1])[-1]
        trend = self.distance * (spent - then) / max(before - gaps[-1][1], 1e-9)
        return guess * min(max(math.sqrt(trend / guess), BEST_TREND), self._worst_trend)
