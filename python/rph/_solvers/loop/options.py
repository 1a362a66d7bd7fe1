"""The keywords that the iterative solvers share. `rph.solve` describes them."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from rph._results.progress import Progress
from rph._results.result import Result
from rph._solvers.loop.settings import Method, Settings

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False, kw_only=True)
class Iterative:
    tol: float = 1e-4
    max_time: float | None = None
    max_passes: int | None = None
    seed: int | None = None
    callback: Callable[[Progress], object] | None = None
    progress: bool | None = None
    start: Result | None = None
    checkpoint: str | os.PathLike[str] | None = None
    _method: ClassVar[Method]
    _settings: Settings = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self)["_settings"] = Settings.checked(self._method, vars(self))


@dataclass(frozen=True, eq=False, kw_only=True)
class Concurrent:
    threads: int | None = None
    client: Client | None = None
