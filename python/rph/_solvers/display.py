"""One line of progress on standard error, rewritten as the run goes."""

from __future__ import annotations

import math
import shutil
import sys
from contextlib import suppress

from rph._results.progress import Progress

_COLUMNS = "  pass  seconds        objective            bound       gap  residual"


class Display:
    """By default it shows only on a terminal. Elsewhere it writes a whole line every 2 s."""

    def __init__(self, wanted: bool | None) -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self.shown = sys.stderr is not None and (self._terminal if wanted is None else wanted)
        self._due = 0.0
        self._latest: Progress | None = None
        self._written: Progress | None = None

    def show(self, progress: Progress) -> None:
        self._latest = progress
        if self.shown and progress.seconds >= self._due:
            self._due = progress.seconds + (0.1 if self._terminal else 2.0)
            self._draw(progress)

    def close(self) -> None:
        if self.shown and self._latest is not None:
            if self._latest is not self._written:
                self._draw(self._latest)
            self._write("\n" if self._terminal else "")

    def _draw(self, now: Progress) -> None:
        objective = now.incumbent if math.isfinite(now.incumbent) else now.objective
        line = (
            f"{now.passes:6d} {now.seconds:8.2f} {objective:16.9g} {_cell(now.bound, '.9g'):>16} "
            f"{_cell(now.gap, '.1e'):>9} {max(now.primal_residual, now.dual_residual):9.1e}"
        )
        # A line that wraps cannot be rewritten.
        width = shutil.get_terminal_size().columns - 1 if self._terminal else None
        header = _COLUMNS[:width] + "\n" if self._written is None else ""
        self._write(header + (f"\r{line[:width]}" if self._terminal else line + "\n"))
        self._written = now

    def _write(self, text: str) -> None:
        # A closed pipe is no reason to lose a run.
        with suppress(OSError, ValueError):
            print(text, end="", file=sys.stderr, flush=True)


def _cell(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else "-"
