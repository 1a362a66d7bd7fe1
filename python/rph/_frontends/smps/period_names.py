"""The period that a stoch file's line means by a name."""

import re

from rph._errors import ModelError
from rph._frontends.smps.core import Core
from rph._frontends.smps.periods import PERIOD, Periods, period_name
from rph._frontends.smps.text import Line, is_number, shown


class PeriodNames:
    """Looks names up in the time file.

    With two periods only the second can be random, so `allow_alias` lets the stoch file have a
    name of its own for it. With more periods a name decides who knows what, and must match.
    """

    def __init__(self, core: Core, periods: Periods, allow_alias: bool) -> None:
        self.core, self.stages = core, periods.stages
        self.allow_alias = allow_alias
        self._second: tuple[str, int] | None = None
        """The name that the stoch file first gave the second period, and on which line."""

    def stage(self, line: Line, fields: list[str]) -> int | None:
        """None if there are no fields. A name with blanks may take several."""
        if not fields:
            return None
        name = period_name(fields)
        stage = self.stages.get(name)
        if stage is None:
            if not self.allow_alias or len(fields) > 1:
                raise self._unknown(line, name)
            stage = self._alias(line, name)
        if self.allow_alias and stage == 1:
            self._second = earlier, number = self._second or (name, line.number)
            if earlier.upper() != name.upper():
                raise line.error(
                    f"{shown(name)} and {shown(earlier)} on line {number} cannot both be the time "
                    f"file's second period; {self._advice()}"
                )
        return stage

    def branching_stage(self, line: Line, fields: list[str]) -> int:
        """From an SC line's last fields. SCIP adds a bound on the scenario's cost, as a hint."""
        name = period_name(fields)
        *words, last = name.split(" ")
        if words and name not in self.stages and is_number(last):
            fields = words
        stage = self.stage(line, fields)
        return len(self.stages) - 1 if stage is None else stage

    def _alias(self, line: Line, name: str) -> int:
        first, second = self.stages
        number = _number(name)
        # A row, a column or a value in the period's place is the sign of a malformed line.
        if name in self.core.rows or name in self.core.columns or (is_number(name) and name != "2"):
            raise self._unknown(line, name)
        if name.upper() in (first.upper(), "ROOT") or (
            number != _number(second) and number is not None and number in (0, 1, _number(first))
        ):
            # A scenario may start in the first period, but nothing else may name it.
            if line.fields[0].upper() != "SC":
                raise self._unknown(line, name, ", and looks like a name for the first")
            return 0
        if number not in (None, 2, _number(second)):
            raise self._unknown(line, name)
        return 1

    def _unknown(self, line: Line, name: str, remark: str = "") -> ModelError:
        return line.error(f"{shown(name)} is not {PERIOD}{remark}; {self._advice()}")

    def _advice(self) -> str:
        names = [shown(name) for name in list(self.stages)[:8]] + ["..."] * (len(self.stages) > 8)
        return f"use the time file's names, which are case-sensitive: {', '.join(names)}"


def _number(name: str) -> int | None:
    """The last number in a name such as PERIOD2 or 2ND."""
    numbers = re.findall("[0-9]{1,9}", name)
    return int(numbers[-1]) if numbers else None
