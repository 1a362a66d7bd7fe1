"""The stoch file: INDEP, BLOCKS and SCENARIOS sections, as independent factors; and CHANCE."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from rph._errors import ModelError
from rph._frontends.smps.chance import ChanceRows, read_chance
from rph._frontends.smps.core import Core
from rph._frontends.smps.entries import MODES, Entries, Entry, Mode, sides
from rph._frontends.smps.factors import LAWS, Continuous, Factor
from rph._frontends.smps.outcomes import FIRST_PERIOD, Inherit, Outcome, block, scenarios
from rph._frontends.smps.period_names import PeriodNames
from rph._frontends.smps.periods import Periods
from rph._frontends.smps.text import Line, has_end_line, parse_file, read_text, shown

_OPENERS = {"BL": "BLOCKS", "SC": "SCENARIOS"}

Stoch = tuple[list[Factor], list[ChanceRows]]


def read_stoch(path: Path, core: Core, periods: Periods, inherit: Inherit) -> Stoch:
    text = read_text(path)

    def parse(allow_alias: bool, lines: Iterator[Line]) -> Stoch:
        parser = _Parser(Entries(core, periods), PeriodNames(core, periods, allow_alias))
        return parser.parse(lines, inherit), read_chance(parser.chance_lines, core, periods)

    # Exact names go first: in fixed format, what looks like an alias may be half of another name.
    try:
        factors, chance_rows = parse_file(path, text, partial(parse, False))
    except ModelError:
        if len(periods.stages) != 2:
            raise
        factors, chance_rows = parse_file(path, text, partial(parse, True))
    if not factors and not has_end_line(text):
        raise ModelError(
            f"{path} gives no distribution; is it the stoch file, and complete? "
            "If nothing is random, end it with ENDATA"
        )
    return factors, chance_rows


class _Parser:
    def __init__(self, entries: Entries, period_names: PeriodNames) -> None:
        self.entries = entries
        self.period_names = period_names
        self.stages = entries.periods.stages
        self.section = ""
        self.law = "DISCRETE"
        self.mode: Mode = "REPLACE"
        self.blocks: dict[str | Entry, list[Outcome]] = {}
        """By a block's name, or by the entry for INDEP, which is a block of one."""
        self.continuous: list[Continuous] = []
        self.scenarios: list[Outcome] = []
        self.scenario_names: dict[str, int] = {}
        self.outcome: Outcome | None = None
        self.chance_lines: list[Line] = []

    def parse(self, lines: Iterator[Line], inherit: Inherit) -> list[Factor]:
        for line in lines:
            word = line.fields[0].upper()
            if (line.header or self.section) == "CHANCE":
                self.section = "CHANCE"
                self.chance_lines.append(line)
            elif line.header:
                self.open_section(line)
            elif self.section == "INDEP":
                self.independent(line)
            elif word in _OPENERS and not self.entries.is_coefficient(line.fields):
                self.section = self.section or _OPENERS[word]
                if self.section != _OPENERS[word]:
                    raise line.error(f"a {word} line belongs in a {_OPENERS[word]} section")
                self.outcome = self.open_block(line) if word == "BL" else self.open_scenario(line)
            else:
                self.values(line)
        found: list[tuple[Line, Factor]] = [(factor.line, factor) for factor in self.continuous]
        found += [
            (each[0].line, block(each, self.entries, inherit)) for each in self.blocks.values()
        ]
        if self.scenarios:
            paths = scenarios(self.scenarios, self.entries, inherit)
            found.append((self.scenarios[0].line, replace(paths, names=tuple(self.scenario_names))))
        found.sort(key=lambda pair: pair[0].number)
        _check_disjoint(found)
        return [factor for _, factor in found]

    def open_section(self, line: Line) -> None:
        if line.header == "ICC":
            raise line.error(
                "the ICC section is not supported, since its limit may be on the mean shortfall or "
                "on the mean in the tail; write the model with rph.Expectation, which states either"
            )
        if line.header in ("ROWS", "COLUMNS", "PERIODS"):
            raise line.error("this is not a stoch file; the order is core, time, stoch")
        if line.header not in ("INDEP", "BLOCKS", "SCENARIOS"):
            raise line.error(
                f"the {line.header} section is not supported; use INDEP, BLOCKS, SCENARIOS or "
                "CHANCE"
            )
        words = [word.upper() for word in line.fields[1:]]
        self.section, self.outcome = line.header, None
        self.mode = next((mode for mode in MODES if mode in words), "REPLACE")
        self.law = " ".join(word for word in words if word != self.mode) or "DISCRETE"
        laws = ["DISCRETE", *LAWS] if self.section == "INDEP" else ["DISCRETE"]
        if self.law not in laws:
            raise line.error(
                f"{self.section} {self.law} is not supported; use {', '.join(laws)}, "
                f"optionally followed by one of {', '.join(MODES)}"
            )

    def independent(self, line: Line) -> None:
        entry, rest = self.entries.first(line)
        if len(rest) < 2:
            last = "probability" if self.law == "DISCRETE" else "second parameter"
            raise line.expected(f"a column, a row, a value, a period and a {last}")
        stage = self.period_names.stage(line, rest[1:-1])
        if self.law == "DISCRETE":
            outcome = Outcome(line, _probability(line, rest[-1]), -1, stage)
            outcome.set(line, entry, self.entries.value(line, entry, rest[0], self.mode))
            self.blocks.setdefault(entry, []).append(outcome)
            return
        parameters = line.finite(rest[0]), line.finite(rest[-1])
        if not LAWS[self.law].accepts(*parameters):
            raise line.error(f"{self.law} takes {LAWS[self.law].parameters}")
        stage = self.entries.stage(entry) if stage is None else stage
        if stage == 0:
            raise line.error(FIRST_PERIOD)
        offset, factor = self.entries.affine(line, entry, self.mode)
        self.continuous.append(
            Continuous(list(sides(entry)), stage, self.law, parameters, offset, factor, line)
        )

    def open_block(self, line: Line) -> Outcome:
        fields = line.fields
        if len(fields) < 3:
            raise line.expected("BL, the block's name, its period and a probability")
        outcomes = self.blocks.setdefault(fields[1], [])
        parent = 0 if outcomes else -1
        stage = self.period_names.stage(line, fields[2:-1])
        outcomes.append(Outcome(line, _probability(line, fields[-1]), parent, stage))
        return outcomes[-1]

    def open_scenario(self, line: Line) -> Outcome:
        fields, names = line.fields, self.scenario_names
        # With two stages there is only one period to branch in.
        if len(fields) < (5 if len(self.stages) > 2 else 4):
            raise line.expected("SC, the scenario's name, its parent, a probability and a period")
        name, parent_name = (field.strip("'\"") for field in fields[1:3])
        if name in names:
            raise line.error(f"scenario {shown(name)} is declared twice")
        if parent_name.upper() == "ROOT" and fields[2] not in names:
            parent = -1
        else:
            parent = line.look_up(parent_name, names, "ROOT or a scenario on an earlier line")
        stage = self.period_names.branching_stage(line, fields[4:])
        names[name] = len(names)
        self.scenarios.append(Outcome(line, _probability(line, fields[3]), parent, stage))
        return self.scenarios[-1]

    def values(self, line: Line) -> None:
        if self.outcome is None:
            openers = {"BLOCKS": "a BL line", "SCENARIOS": "an SC line"}
            raise line.expected(openers.get(self.section, "INDEP, BLOCKS or SCENARIOS"))
        entry, rest = self.entries.first(line)
        is_typed_bound = entry.row < 0 and line.fields[0] not in self.entries.core.columns
        if len(rest) % 2 == 0 or (len(rest) > 1 and is_typed_bound):
            raise line.expected("a column, then pairs of a row and a value")
        self.outcome.set(line, entry, self.entries.value(line, entry, rest[0], self.mode))
        for row, text in zip(rest[1::2], rest[2::2], strict=True):
            entry = self.entries.named(line, line.fields[0], row)
            self.outcome.set(line, entry, self.entries.value(line, entry, text, self.mode))


def _probability(line: Line, text: str) -> float:
    probability = line.limit(text)
    if not 0 <= probability <= 1 + 1e-9:
        raise line.error(f"the probability {shown(text)} is not between 0 and 1")
    return probability


def _check_disjoint(found: list[tuple[Line, Factor]]) -> None:
    owners: dict[Entry, int] = {}
    for line, factor in found:
        for entry in factor.entries:
            if owners.setdefault(entry, line.number) != line.number:
                raise line.error(
                    "the distribution that starts here sets an entry that the one on line "
                    f"{owners[entry]} sets too; give each entry one distribution"
                )
