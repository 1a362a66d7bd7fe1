"""A problem as the solvers and the analyses see it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rph._frontends.base import Source
from rph._frontends.risk import RiskSource
from rph._program.extensive_form import ExtensiveForm, assemble
from rph._program.family import Family
from rph._program.fingerprint import combine_models, fingerprint
from rph._program.layout import Layout
from rph._program.model_class import ModelClass
from rph._tree.tree import ScenarioTree
from rph._types import Ints, StopCheck, never


class CompiledProblem:
    """A tree and its scenarios' programs, whatever the front end. They are compiled once, when
    first needed, so that a time limit covers that and a cluster's driver can do without."""

    def __init__(self, tree: ScenarioTree, source: Source) -> None:
        self.tree, self.source = tree, source

    @property
    def layout(self) -> Layout:
        """With any risk measure's variables."""
        return self.source.layout

    @property
    def scenarios(self) -> Ints:
        return np.arange(len(self.tree))

    @property
    def front_end(self) -> Source:
        """It may have to build scenario 0."""
        return self.source.front_end

    @property
    def risk(self) -> RiskSource | None:
        return self.source if isinstance(self.source, RiskSource) else None

    @property
    def risk_neutral(self) -> CompiledProblem:
        return self if self.risk is None else CompiledProblem(self.tree, self.risk.inner)

    def title(self, scenario: int) -> str:
        """For a message. It has the name where a result's tables do."""
        if not (self.layout.origin and (names := self.tree._name_texts)):
            return f"scenario {scenario}"
        return f"scenario {names[scenario]!r}"

    def with_source(self, source: Source) -> CompiledProblem:
        """With the same tree and risk measure. The source has none."""
        risk = self.risk and self.risk.around(source)
        return CompiledProblem(self.tree, risk or source)

    def classify(self, stop: StopCheck) -> ModelClass | None:
        """Compiles every scenario. None if `stop()` comes first; what is done by then is kept."""
        found = self.source.classify(self.scenarios, stop)
        if found and found.has_arrays:
            self.families  # noqa: B018
        return found

    @cached_property
    def model_class(self) -> ModelClass:
        found = self.classify(never)
        assert found is not None
        return found

    @cached_property
    def families(self) -> list[Family]:
        """Every scenario as arrays."""
        return self.source.families(self.scenarios)

    def extensive_form(self) -> ExtensiveForm:
        """Constraints across scenarios must have been coupled."""
        tree, layout = self.tree, self.layout
        assert not layout.across
        form = assemble(self.families, layout.widths, tree.probabilities, tree._nodes)
        return form.with_coupling(layout, tree.probabilities)

    @property
    def has_families(self) -> bool:
        """Whether those are here already."""
        return "families" in vars(self)

    @property
    def is_linear(self) -> bool:
        """Whatever its integers."""
        return all(family.is_linear for family in self.families)

    @property
    def has_integers(self) -> bool:
        return any(family.structure.integer.any() for family in self.families)

    @cached_property
    def fingerprint(self) -> str:
        """A hex digest of the tree, the layout and all the numbers."""
        if self.model_class.kind == "nonconvex":
            from rph._frontends.cvxpy.pickled import models_of

            digests = [own.digest for own in models_of(self.front_end, self.scenarios)]
            return combine_models(self.tree, self.layout, self.risk and self.risk.measure, digests)
        # A user's functions cannot be compared, so their problem's digest covers no numbers.
        families = self.families if self.model_class.has_arrays else []
        return fingerprint(self.tree, self.layout, families)
