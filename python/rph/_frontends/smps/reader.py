"""The parsed SMPS files, from which scenarios are listed or sampled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Integral
from pathlib import Path

import numpy as np

from rph._errors import ModelError
from rph._frontends.base import ArraySource
from rph._frontends.smps.assemble import assemble
from rph._frontends.smps.chance import ChanceRows, Excesses
from rph._frontends.smps.core import Core, read_mps_core
from rph._frontends.smps.entries import Entry
from rph._frontends.smps.expand import Expansion, draw, list_all
from rph._frontends.smps.factors import Continuous, Discrete, Factor
from rph._frontends.smps.files import PathLike, locate
from rph._frontends.smps.independence import Stagewise, by_stage
from rph._frontends.smps.limits import MAX_NUMBERS, MAX_SCENARIOS
from rph._frontends.smps.lp_core import read_lp_core
from rph._frontends.smps.lp_tokens import is_lp_format
from rph._frontends.smps.outcomes import INHERIT_RULES, Inherit
from rph._frontends.smps.periods import Periods, read_periods
from rph._frontends.smps.stoch import read_stoch
from rph._frontends.smps.text import read_text
from rph._program.dual_rows import DualRows
from rph._program.layout import Layout, Shape
from rph._program.stages import revealed
from rph._tree.tree import ScenarioTree
from rph._types import Ints

Seed = int | np.random.SeedSequence | np.random.Generator | None

_SAMPLE = "sample it with read_smps(..., sample=N, seed=...) or --sample N"
_STAGEWISE = "solve it stage by stage with read_smps(..., stagewise=True) or --method sddp, or "


@dataclass(frozen=True, eq=False)
class SmpsModel:
    """The three files, parsed. Its size does not depend on the number of scenarios."""

    paths: list[Path]
    core: Core
    periods: Periods
    factors: list[Factor]
    chance_rows: Sequence[ChanceRows] = ()

    @classmethod
    def read(
        cls, core: PathLike, time: PathLike | None, stoch: PathLike | None, inherit: Inherit
    ) -> SmpsModel:
        if not isinstance(inherit, str) or inherit not in INHERIT_RULES:
            raise ModelError(f"inherit is {inherit!r}; it must be 'parent' or 'core'")
        paths = locate(core, time, stoch)
        program = _read_core(paths[0])
        periods = read_periods(paths[1], program)
        return cls(paths, program, periods, *read_stoch(paths[2], program, periods, inherit))

    @property
    def stages(self) -> int:
        return len(self.periods.stages)

    @cached_property
    def entries(self) -> list[Entry]:
        return [entry for factor in self.factors for entry in factor.entries]

    @cached_property
    def scenarios(self) -> int | None:
        """How many there are, or None where a distribution is continuous."""
        sizes = [len(f.probabilities) for f in self.factors if isinstance(f, Discrete)]
        return math.prod(sizes) if len(sizes) == len(self.factors) else None

    @property
    def inherit_line(self) -> int | None:
        """The stoch file's first line that opens an outcome whose values depend on `inherit`."""
        lines = [f.inherit_line for f in self.factors if isinstance(f, Discrete)]
        return min((line for line in lines if line is not None), default=None)

    @property
    def max_scenarios(self) -> int:
        return min(MAX_SCENARIOS, MAX_NUMBERS // (len(self.entries) + self.stages))

    @cached_property
    def layout(self) -> Layout:
        stages: list[list[tuple[str, Shape]]] = [[] for _ in range(self.stages)]
        for name, stage in zip(self.core.columns, self.periods.of_column.tolist(), strict=True):
            stages[stage].append((name, ()))
        across = self._excesses.constraints
        return Layout(tuple(map(tuple, stages)), self.core.maximize, across=across)

    @cached_property
    def _excesses(self) -> Excesses:
        return Excesses(self.chance_rows, self.core, self.entries)

    @property
    def needs_sampling(self) -> bool:
        """For a tree."""
        return self.scenarios is None or self.scenarios > self.max_scenarios

    @property
    def is_stagewise(self) -> bool:
        try:
            self.by_stage()
        except ModelError:
            return False
        return True

    @property
    def prefers_stages(self) -> bool:
        """Whether SDDP is the way to solve it. With two stages a sample is as good."""
        return self.needs_sampling and self.stages > 2 and self.is_stagewise

    def by_stage(self) -> Stagewise:
        try:
            if self.chance_rows:
                raise ModelError("its CHANCE section ties the scenarios together")
            return by_stage(self.core, self.periods, self.factors)
        except ModelError as error:
            remedy = _SAMPLE if self.needs_sampling else "solve its tree"
            raise ModelError(
                f"{self.paths[2]} is not a stage-wise problem: {error}; {remedy}"
            ) from None

    def listed(self) -> SmpsSource:
        """Every scenario."""
        if self.scenarios is None:
            factor = next(f for f in self.factors if isinstance(f, Continuous))
            raise factor.line.error(
                f"the {factor.law} distribution is continuous, so there are infinitely many "
                f"scenarios; {_SAMPLE}"
            )
        if self.scenarios > self.max_scenarios:
            raise ModelError(
                f"{self.paths[2]} describes {count_text(self.scenarios)} scenarios, too many to "
                f"list (the limit for this problem is {self.max_scenarios:,}); "
                f"{_STAGEWISE * self.prefers_stages}{_SAMPLE}"
            )
        discrete = [factor for factor in self.factors if isinstance(factor, Discrete)]
        source = self._source(list_all(discrete, self.stages))
        for names in (own.names for own in discrete):
            # Any other factor then has one outcome, so the scenarios are these, in their order.
            if len(names) == self.scenarios:
                source.tree._named(names)
        return source

    def sampled(self, count: int, seed: Seed) -> SmpsSource:
        """`count` scenarios drawn at random."""
        whole = isinstance(count, Integral) and not isinstance(count, bool)
        if not whole or not 1 <= count <= self.max_scenarios:
            raise ModelError(
                f"sample is {count!r}; it must be a whole number of scenarios from 1 to "
                f"{self.max_scenarios:,}, the limit for this problem"
            )
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ModelError(f"seed is {seed!r}; it must be a whole number >= 0") from None
        return self._source(draw(self.factors, self.stages, int(count), rng))

    def _source(self, expansion: Expansion) -> SmpsSource:
        tree = ScenarioTree(expansion.labels, expansion.probabilities)
        tree._draws = expansion.draws
        family = assemble(self.core, self.periods, self.entries, expansion.values)
        family = self._excesses.added_to(family)
        return SmpsSource(self.layout, [family], tree, self, named_rows=self._dual_rows(len(tree)))

    def _dual_rows(self, scenarios: int) -> DualRows:
        """Every row but the objective and those of chance constraints. Another row of type N has
        no row in the program."""
        core, binds = self.core, np.array(self.core.senses) != "N"
        named = np.ones(len(binds), dtype=bool)
        named[[core.objective, *(row for own in self.chance_rows for row in own.rows)]] = False
        names = tuple((name, ()) for name, row in core.rows.items() if named[row])
        rows = np.where(binds, np.cumsum(binds) - 1, -1)[None, named]
        signs, stages = np.full(rows.shape, self.layout.sign), self.periods.of_row[named].clip(0)
        return DualRows(names, np.zeros(scenarios, dtype=np.int64), rows, signs, stages)


@dataclass(eq=False)
class SmpsSource(ArraySource):
    """Compiled scenarios that remember the distribution they came from."""

    tree: ScenarioTree
    model: SmpsModel

    def trials(self, planned: object) -> SmpsSource:
        """Scenario t has other numbers than the last one in the entries that stage t or a later one
        reveals. So its arrays show which of their numbers those are."""
        model, count = self.model, self.model.stages + 1
        is_same = isinstance(planned, SmpsSource) and planned.model.paths == model.paths
        stages = [_stages(factor, model.stages, is_same) for factor in model.factors]
        known = np.concatenate([np.zeros(0, dtype=np.int64), *stages])
        before, after = np.random.default_rng(0).uniform(1, 2, (2, len(known)))
        table = np.where(known >= np.arange(count)[:, None], before, after)
        labels = np.minimum(np.arange(model.stages), 1) * np.arange(count)[:, None]
        return model._source(Expansion(labels, np.full(count, 1 / count), table))


def _stages(factor: Factor, count: int, is_planned_for: bool) -> Ints:
    """The stage that reveals each entry.

    Listed scenarios may be single paths, each of which seems to know its future once it has left
    the others. So unless they are the problem's own, an entry comes before its period only at a
    stage whose every node still branches.
    """
    if isinstance(factor, Continuous):
        return np.full(len(factor.entries), factor.stage)
    nodes = np.zeros((len(factor.values), count), dtype=np.int64)
    for stage, label in factor.labels.items():
        nodes[:, stage:] = label[:, None]
    known, is_shown = revealed(factor.values, nodes).clip(max=count - 1), np.zeros(count, bool)
    for stage in range(1, count - 1):
        parents = np.unique(nodes[:, stage : stage + 2], axis=0)[:, 0]
        is_shown[stage] = is_planned_for or np.bincount(parents).min() > 1
    return np.where(is_shown[known], known, np.maximum(known, factor.periods))


def _read_core(path: Path) -> Core:
    text = read_text(path)
    return read_lp_core(path, text) if is_lp_format(text) else read_mps_core(path, text)


def count_text(count: int) -> str:
    """A count that may be far beyond the range of a float."""
    return f"{count:,}" if count < 10**15 else f"about {Decimal(count):.2e}"
