"""The quadratic part of the core file's objective."""

import math

from rph._frontends.smps.text import Line
from rph._program.quadratic import Triangle, is_semidefinite


class Quadratic:
    """Collects Q: QUADOBJ lists one triangle, QMATRIX both, and QSECTION either."""

    def __init__(self) -> None:
        self._entries: dict[tuple[int, int], tuple[float, str, Line]] = {}

    def add(self, line: Line, section: str, first: int, second: int, value: float) -> None:
        if (first, second) in self._entries:
            raise line.error("this pair of columns is given twice")
        if section == "QUADOBJ" and (second, first) in self._entries:
            raise line.error("QUADOBJ takes one triangle; call the section QMATRIX to give both")
        self._entries[first, second] = value, section, line

    def triangle(self, maximize: bool) -> Triangle:
        """The upper triangle, once it is known to give a convex problem."""
        upper = {}
        for (first, second), (value, section, line) in self._entries.items():
            absent = 0.0 if section == "QMATRIX" else value
            mirror = self._entries.get((second, first), (absent,))[0]
            if not math.isclose(value, mirror, rel_tol=1e-9):
                raise line.error(
                    f"{section} must be symmetric, but this entry's mirror image is {mirror:g}; "
                    "call the section QUADOBJ to give one triangle"
                )
            if value:
                upper[min(first, second), max(first, second)] = value
        if upper and not is_semidefinite(upper, -1.0 if maximize else 1.0):
            shape, sign = ("concave", "negative") if maximize else ("convex", "positive")
            start = next(iter(self._entries.values()))[2]
            raise start.error(f"the objective is not {shape}: Q must be {sign} semidefinite")
        return upper
