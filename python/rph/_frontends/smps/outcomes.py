"""The outcomes of one discrete distribution as a stoch file lists them, and their table."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from rph._frontends.consistency import ROUNDING
from rph._frontends.smps.entries import Entries, Entry, sides
from rph._frontends.smps.factors import Discrete
from rph._frontends.smps.limits import MAX_NUMBERS
from rph._frontends.smps.text import Line
from rph._types import Floats, Ints

Inherit = Literal["parent", "core"]
"""Where the entries that an outcome omits come from."""
INHERIT_RULES: tuple[Inherit, ...] = ("parent", "core")

FIRST_PERIOD = (
    "the first period cannot be random, since its decisions are one for all scenarios; "
    "name the later period in which the value becomes known"
)


@dataclass
class Outcome:
    line: Line
    probability: float
    parent: int
    """The outcome whose values this one starts from, or -1 for the core file's."""
    stage: int | None
    """When it can be told from its parent, if the file says."""
    values: dict[Entry, float] = field(default_factory=dict)

    @property
    def first_own_stage(self) -> int:
        """The first stage in which a scenario has a node of its own. All share the root."""
        return max(self.stage or 0, 1)

    def set(self, line: Line, entry: Entry, value: float) -> None:
        for side in sides(entry):
            if self.values.setdefault(side, value) != value:
                raise line.error("this entry has two values in one outcome")


def block(outcomes: list[Outcome], entries: Entries, inherit: Inherit) -> Discrete:
    """Outcomes that are all revealed in one stage."""
    used, values, inherit_line = _table(outcomes, entries, inherit, [-1] * len(outcomes))
    stage = next((outcome.stage for outcome in outcomes if outcome.stage is not None), None)
    for outcome in outcomes:
        if outcome.stage not in (None, stage):
            raise outcome.line.error("this outcome names another period than the earlier ones")
    if stage is None:
        stages = np.array([entries.stage(entry) for entry in used], dtype=np.int64)
        stage = int(stages.min()) if used else 0
        first, whole = (len(np.unique(v, axis=0)) for v in (values[:, stages == stage], values))
        if stage and first < whole and stages.max() > stage:
            raise outcomes[0].line.error(
                "this block names no period, and its earliest entries do not tell its outcomes "
                "apart; name the period in which all of it is known, or use SCENARIOS"
            )
    if stage == 0 and (values != values[0]).any():
        raise outcomes[0].line.error(FIRST_PERIOD)
    labels = {stage: np.arange(len(outcomes))} if stage and len(outcomes) > 1 else {}
    periods = np.full(len(used), stage)
    return Discrete(used, values, _probabilities(outcomes), labels, periods, inherit_line)


def scenarios(outcomes: list[Outcome], entries: Entries, inherit: Inherit) -> Discrete:
    """Outcomes that each follow their parent up to the stage where they branch."""
    used, values, inherit_line = _table(outcomes, entries, inherit, _histories(outcomes))
    first_stage = values[:, [entries.stage(entry) == 0 for entry in used]]
    stages = len(entries.periods.stages)
    # The extra last row is the core file's path, which a parent of -1 selects.
    paths = np.full((len(outcomes) + 1, stages), -1)
    for index, outcome in enumerate(outcomes):
        if outcome.stage == 0 and (first_stage[index] != first_stage[0]).any():
            raise outcome.line.error(FIRST_PERIOD)
        paths[index] = paths[outcome.parent]
        paths[index, outcome.first_own_stage :] = index
    labels: dict[int, Ints] = {}
    nodes = 1
    for stage in range(1, stages):
        distinct, label = np.unique(paths[:-1, stage], return_inverse=True)
        if len(distinct) > nodes:
            labels[stage], nodes = label, len(distinct)
    first: dict[Entry, int] = {}
    for outcome in sorted(outcomes, key=lambda outcome: -(outcome.stage or 0)):
        first |= dict.fromkeys(outcome.values, outcome.stage or 0)
    periods = np.array([max(entries.stage(entry), first[entry]) for entry in used], dtype=np.int64)
    return Discrete(used, values, _probabilities(outcomes), labels, periods, inherit_line)


def _histories(outcomes: list[Outcome]) -> list[int]:
    """For each scenario, the ancestor that owns the last node before it branches, or -1."""
    owners: list[int] = []
    for outcome in outcomes:
        owner = outcome.parent
        while owner >= 0 and (outcomes[owner].stage or 0) >= outcome.first_own_stage:
            owner = owners[owner]
        owners.append(owner)
    return owners


def _table(
    outcomes: list[Outcome], entries: Entries, inherit: Inherit, histories: list[int]
) -> tuple[list[Entry], Floats, int | None]:
    """The entries, their values by outcome, and the first line where the two rules differ.

    Scenarios that share a node share its data. So even under the rule "core", the entries of the
    stages before an outcome branches come from the outcome that `histories` gives for it.
    """
    places: dict[Entry, int] = {}
    changed = [[places.setdefault(entry, len(places)) for entry in o.values] for o in outcomes]
    if len(outcomes) * (len(places) + len(entries.periods.stages)) > MAX_NUMBERS:
        raise outcomes[0].line.error(
            f"{len(outcomes):,} outcomes of {len(places):,} random entries are more than "
            f"the limit of {MAX_NUMBERS:,} numbers"
        )
    table = np.empty((len(outcomes) + 1, len(places)))
    table[-1] = [entries.core_value(entry) for entry in places]
    stages = np.array([entries.stage(entry) for entry in places])
    inherit_line = None
    for index, outcome in enumerate(outcomes):
        given = list(outcome.values.values())
        table[index] = table[outcome.parent]
        table[index, changed[index]] = given
        if outcome.parent < 0:
            continue
        shared = stages < outcome.first_own_stage
        from_core = np.where(shared, table[histories[index]], table[-1])
        from_core[changed[index]] = given
        if inherit_line is None and not np.array_equal(from_core, table[index], equal_nan=True):
            inherit_line = outcome.line.number
        if inherit == "core":
            table[index] = from_core
    return list(places), table[:-1], inherit_line


def _probabilities(outcomes: list[Outcome]) -> Floats:
    probabilities: Floats = np.array([outcome.probability for outcome in outcomes])
    total = float(probabilities.sum())
    if abs(total - 1) > ROUNDING:
        raise outcomes[0].line.error(
            f"the probabilities of the distribution that starts here sum to {total:.6g}, not 1; "
            f"it has {len(outcomes):,} outcome(s), the last on line {outcomes[-1].line.number}"
        )
    return probabilities / total
