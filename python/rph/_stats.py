"""What a user can see of a run's inside: the log, and the timers and counts of `Result.stats`."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger("rph")


class Stats:
    """One run's clock. Every second belongs to the innermost phase that is open, or to setup."""

    def __init__(self) -> None:
        self._start = self._since = time.monotonic()
        self._phase, self._seconds = "setup", defaultdict[str, float](float)
        self.solves = self.certificate_solves = self.fallbacks = self.lost_workers = 0
        self.within_steps: dict[str, float] = {}
        """The seconds of the phases that the Rust core timed while "steps" was open."""
        self.contestants: dict[str, float] = {}

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def summary(self) -> dict[str, Any]:
        self._switch(self._phase)
        seconds = self._seconds.copy()
        for phase, spent in self.within_steps.items():
            seconds[phase] += spent
            seconds["steps"] = max(seconds["steps"] - spent, 0.0)
        counts = ("solves", "certificate_solves", "fallbacks", "lost_workers")
        raced = {"contestants": self.contestants} if self.contestants else {}
        return {"seconds": dict(seconds)} | {name: getattr(self, name) for name in counts} | raced

    def _switch(self, phase: str) -> str:
        now, before = time.monotonic(), self._phase
        self._seconds[before] += now - self._since
        self._phase, self._since = phase, now
        return before
