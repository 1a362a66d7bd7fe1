"""One line of progress on standard error, rewritten as the run goes."""

import math
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress

from rph._results.progress import Progress

_COLUMNS = "  pass  seconds        objective            bound       gap  residual"


class StatusLine:
    """By default it shows only on a terminal. Elsewhere it writes a whole line every 2 s."""

    def __init__(self, wanted: bool | None, header: str = "") -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self.shown = sys.stderr is not None and (self._terminal if wanted is None else wanted)
        self._header, self._due, self._written = header, 0.0, ""
        self._latest: Callable[[], str] | None = None

    def show(self, seconds: float, text: Callable[[], str]) -> None:
        self._latest = text
        if self.shown and seconds >= self._due:
            self._due = seconds + (0.1 if self._terminal else 2.0)
            self._draw(text())

    def close(self) -> None:
        if self.shown and self._latest is not None:
            self._draw(self._latest())
            self._write("\n" if self._terminal else "")

    def _draw(self, line: str) -> None:
        if line == self._written:
            return
        # A line that wraps cannot be rewritten.
        width = shutil.get_terminal_size().columns - 1 if self._terminal else None
        header = self._header[:width] + "\n" if self._header and not self._written else ""
        self._write(header + (f"\r{line[:width]}" if self._terminal else line + "\n"))
        self._written = line

    def _write(self, text: str) -> None:
        # A closed pipe is no reason to lose a run.
        with suppress(OSError, ValueError):
            print(text, end="", file=sys.stderr, flush=True)


class Display:
    """A run's passes."""

    def __init__(self, wanted: bool | None, has_residuals: bool = True) -> None:
        self._width = None if has_residuals else -len("  residual")
        self._line = StatusLine(wanted, f"{_COLUMNS[: self._width]}  method")
        self.shown = self._line.shown

    def close(self) -> None:
        self._line.close()

    def show(self, now: Progress | None, seconds: float, doing: str) -> None:
        """`now` is the latest pass, if there has been one."""
        self._line.show(seconds, lambda: f"{_row(now, seconds)[: self._width]}  {doing:17}")


def _row(now: Progress | None, seconds: float) -> str:
    if now is None:
        return f"{0:6d} {seconds:8.2f} {'-':>16} {'-':>16} {'-':>9} {'-':>9}"
    objective = now.incumbent if math.isfinite(now.incumbent) else now.objective
    return (
        f"{now.passes:6d} {seconds:8.2f} {_cell(objective, '.9g'):>16} "
        f"{_cell(now.bound, '.9g'):>16} {_cell(now.gap, '.1e'):>9} "
        f"{max(now.primal_residual, now.dual_residual):9.1e}"
    )


def _cell(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else "-"
