"""The states of a model that declares none: the variables that a later stage uses."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rph._errors import ModelError
from rph._export.names import distinct
from rph._formats import limits
from rph._formats.model import NO_LOWER, NO_UPPER, ONE, ZERO, Column, StageModel
from rph._program.dual_rows import Names


class Variable(NamedTuple):
    stage: int
    column: int


class Chain:
    """A model for each stage, in which the variables of any earlier stage may be used."""

    def __init__(self, stages: int) -> None:
        self.models = [StageModel() for _ in range(stages)]
        self._incoming: list[dict[Variable, int]] = [{} for _ in range(stages)]
        self._last_use: dict[Variable, int] = {}

    def add(self, stage: int, column: Column) -> Variable:
        return Variable(stage, self.models[stage].add(column))

    def column(self, variable: Variable, stage: int) -> int:
        """The variable's column in the model of its own stage or a later one."""
        if stage == variable.stage:
            return variable.column
        if variable not in (known := self._incoming[stage]):
            name = f"{self._name(variable)}[t-{stage - variable.stage}]"
            known[variable] = self.models[stage].add(Column(name))
            self._last_use[variable] = max(stage, self._last_use.get(variable, 0))
        return known[variable]

    def link(self, path: Path) -> Names:
        """Gives all models the same states, and returns those.

        A state is a variable's name and age, so that `level` serves every stage. Where that would
        make many more states than any stage passes on, they share the entries of one array.
        """
        self._check_size(path, sum(last - own.stage for own, last in self._last_use.items()))
        passed: list[list[Variable]] = [[] for _ in self.models]
        for variable in sorted(self._last_use, key=lambda own: (-own.stage, own.column)):
            for stage in range(variable.stage, self._last_use[variable]):
                passed[stage].append(variable)
        uses = Counter(own.name for model in self.models for own in model.columns)

        def key(variable: Variable, stage: int) -> tuple[str, int]:
            name = self._name(variable)
            return name, stage - variable.stage if uses[name] > 1 else 0

        keyed = [{key(own, stage): own for own in live} for stage, live in enumerate(passed)]
        keys, widest = list({own: 0 for live in keyed for own in live}), max(map(len, passed))
        is_named = len(keys) <= 2 * widest
        self._check_size(path, len(self.models) * (len(keys) if is_named else widest))
        slots: list[list[Variable | None]]
        if is_named:
            names = [f"{name}[t-{age}]" if age else name for name, age in keys]
            states: Names = tuple((name, ()) for name in distinct(names))
            slots = [self._by_name(stage, live, keys) for stage, live in enumerate(keyed)]
        else:
            states = ((distinct([*uses, "state"])[-1], (widest,)),)
            slots = [[*live, *[None] * (widest - len(live))] for live in passed]
        for stage, model in enumerate(self.models):
            before = set(passed[stage - 1]) if stage else set()
            model.incoming = [
                self.column(own, stage) if own in before else model.add(Column("<unused>"))
                for own in slots[stage - 1]
            ]
            model.outgoing = [self._outgoing(own, stage, is_named) for own in slots[stage]]
        return states

    def _by_name(
        self, stage: int, live: dict[tuple[str, int], Variable], keys: list[tuple[str, int]]
    ) -> list[Variable | None]:
        """A variable with a state's name is that state even where no later stage uses it."""
        columns = enumerate(self.models[stage].columns)
        incoming = set(self._incoming[stage].values())
        own = {(column.name, 0): Variable(stage, k) for k, column in columns if k not in incoming}
        return [*map((own | live).get, keys)]

    def _outgoing(self, variable: Variable | None, stage: int, is_named: bool) -> int:
        model = self.models[stage]
        if variable is None:
            return model.add(Column("<unused>", ZERO, ZERO))
        if is_named and variable.stage == stage:
            return variable.column
        origin = self.models[variable.stage].columns[variable.column]
        copy = replace(
            origin,
            name=f"<{origin.name} passed on>",
            lower=NO_LOWER if origin.lower.slopes else origin.lower,
            upper=NO_UPPER if origin.upper.slopes else origin.upper,
        )
        return model.add_equal(copy, [(self.column(variable, stage), ONE)])

    def _name(self, variable: Variable) -> str:
        return self.models[variable.stage].columns[variable.column].name

    @staticmethod
    def _check_size(path: Path, count: int) -> None:
        if count > limits.MAX_STATES:
            raise ModelError(
                f"{path}: the variables that later stages use come to more than the limit of "
                f"{limits.MAX_STATES:,} states over all stages; sum them up in fewer variables"
            )
