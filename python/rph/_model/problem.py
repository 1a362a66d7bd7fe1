"""A stochastic program: a tree, and a model for each of its scenarios."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from rph._compile.errors import NotConic
from rph._compile.nonconvex import AnyRiskSource, plain_models
from rph._compile.own import Bound, OwnSource, Prox, ProxFixed, Stages, layout_of
from rph._errors import ModelError
from rph._model.fingerprint import combine_models, fingerprint
from rph._model.program import Family
from rph._model.risk import CVaR
from rph._model.risk_source import RiskSource
from rph._model.source import Gradual, Source
from rph._model.subproblem import Subproblem
from rph._model.tree import Scenario, ScenarioTree

if TYPE_CHECKING:
    import cvxpy as cp

    from rph._compile.witness import Witness


class Problem:
    """Optimise the expected objective over decisions that use only what is known at their stage.

    `build(scenario)` returns that scenario's `Subproblem`. It is called once for each scenario,
    when a solver first needs it.
    """

    tree: ScenarioTree
    _source: Source

    def __init__(self, tree: ScenarioTree, build: Callable[[Scenario], Subproblem]) -> None:
        from rph._compile.sources import BuildSource

        self.tree = _checked(tree)
        if not callable(build):
            raise ModelError(
                f"build must be a function from a scenario to an rph.Subproblem, not "
                f"{type(build).__name__}; for one model with parameters, use "
                "Problem.from_parameters"
            )
        self._source = BuildSource(tree, build)

    @classmethod
    def from_parameters(
        cls, tree: ScenarioTree, subproblem: Subproblem, values: Mapping[cp.Parameter, ArrayLike]
    ) -> Problem:
        """One model for all scenarios, in which `values[parameter][s]` is scenario s's value."""
        from rph._compile.sources import ParameterSource

        return cls._from_source(_checked(tree), ParameterSource(tree, subproblem, values))

    @classmethod
    def from_oracle(
        cls,
        tree: ScenarioTree,
        stages: Stages,
        prox: Prox,
        *,
        prox_fixed: ProxFixed | None = None,
        bound: Bound | None = None,
        run_in: Literal["processes", "threads"] = "processes",
    ) -> Problem:
        """Scenarios that your own functions solve. docs/oracles.md has the protocol.

        `stages` gives each stage's number of variables, or a dict from name to shape. With f the
        scenario's cost, `prox(scenario, center, weight)` returns `(y, f(y))` for the feasible y
        that minimises `f(y) + sum(weight * (y - center) ** 2) / 2`. To prove an answer optimal,
        add `prox_fixed(scenario, center, weight, fixed)`, the same for a y that begins with
        `fixed`, and `bound(scenario, price)`, the least `f(y) + price @ y`.
        """
        if run_in not in ("processes", "threads"):
            raise ModelError(f"run_in is {run_in!r}; it must be 'processes' or 'threads'")
        layout = layout_of(stages, _checked(tree).num_stages)
        source = OwnSource(tree, layout, prox, prox_fixed, bound, run_in == "threads")
        return cls._from_source(tree, source)

    def with_risk(self, risk: CVaR) -> Problem:
        """The same model judged by `risk`, which replaces the mean or any earlier measure."""
        if not isinstance(risk, CVaR):
            raise ModelError(f"risk is {risk!r}; give a measure such as rph.CVaR(level=0.9)")
        if self._has_own_oracle:
            raise ModelError(
                "with_risk needs a model, since it constrains the cost; with your own oracle, make "
                "the threshold a first-stage variable and put the measure into the cost"
            )
        return self._from_source(self.tree, AnyRiskSource(self._risk_neutral._source, risk))

    def __repr__(self) -> str:
        risk = "" if self._risk is None else f", {self._risk.measure}"
        return f"<Problem: {self.tree.num_stages} stages, {len(self.tree)} scenarios{risk}>"

    @classmethod
    def _from_source(cls, tree: ScenarioTree, source: Source) -> Problem:
        problem = cls.__new__(cls)
        problem.tree, problem._source = tree, source
        return problem

    @property
    def _risk(self) -> RiskSource | None:
        return self._source if isinstance(self._source, RiskSource) else None

    @cached_property
    def _families(self) -> list[Family]:
        """Every scenario as arrays, compiled once."""
        return self._source.families(np.arange(len(self.tree)))

    @property
    def _risk_neutral(self) -> Problem:
        """The problem without its risk measure."""
        return self if self._risk is None else self._from_source(self.tree, self._risk.inner)

    @property
    def _has_own_oracle(self) -> bool:
        """If so only the iterative solvers can take it."""
        return isinstance(self._source, OwnSource)

    @property
    def _has_cvxpy_models(self) -> bool:
        return hasattr(self._risk_neutral._source, "witnesses")

    @property
    def _witnesses(self) -> dict[int, Witness]:
        """The CVXPY models of a few scenarios that were compiled here, by scenario."""
        return getattr(self._risk_neutral._source, "witnesses", {})

    @property
    def _is_compiled(self) -> bool:
        return "_families" in vars(self)

    def _compile(self, stop: Callable[[], bool]) -> bool:
        """Work towards `_families` until `stop()`, and say whether it is done. Nothing is lost."""
        source = self._risk_neutral._source
        everyone = np.arange(len(self.tree))
        if isinstance(source, Gradual) and not source.prepare(everyone, stop):
            return False
        return bool(self._families)

    @cached_property
    def _fingerprint(self) -> str:
        """A hex digest of the tree, the layout and all the numbers."""
        if self._has_own_oracle:
            # Functions cannot be compared, so this one does not vouch for the numbers.
            return fingerprint(self.tree, self._source.layout, [])
        try:
            return fingerprint(self.tree, self._source.layout, self._families)
        except NotConic:
            everyone = np.arange(len(self.tree))
            frozen = plain_models(self._risk_neutral._source, everyone, lambda: False)
        assert frozen is not None
        digests = [frozen.models[scenario].digest for scenario in everyone.tolist()]
        measure = self._risk and self._risk.measure
        return combine_models(self.tree, self._source.layout, measure, digests)


def _checked(tree: object) -> ScenarioTree:
    if not isinstance(tree, ScenarioTree):
        raise ModelError(
            f"the first argument must be an rph.ScenarioTree, not {type(tree).__name__}; "
            "make one with ScenarioTree.from_branching, from_partitions or from_paths"
        )
    return tree
