"""What a solver is asked about one program, and what it says."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from rph._arrays import Floats
from rph._oracles.single import Outcome


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise scale f(x) + linear x + diagonal x² / 2, with f the program's own objective."""

    scale: float
    linear: Floats
    diagonal: Floats
    accuracy: float
    stop: Callable[[], bool]
    start: Any = None
    """From an earlier `Attempt`."""


@dataclass(frozen=True, eq=False)
class Attempt:
    outcome: Outcome
    words: str
    x: Floats | None = None
    duals: Floats | None = None
    """One a row, positive where the lower side binds."""
    start: Any = None
    work: float = 1e6
    gap: float = math.inf
    """What branch and bound has left open."""


class Engine(Protocol):
    def attempt(self, task: Task) -> Attempt: ...
