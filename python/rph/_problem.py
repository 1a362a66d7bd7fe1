"""A stochastic program: a tree, and a model for each of its scenarios."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rph._errors import ModelError
from rph._frontends.build_source import BuildSource
from rph._frontends.cvxpy.nonconvex import AnyRiskSource, model_digests
from rph._frontends.own import Bound, OwnSource, Prox, ProxFixed, Stages, layout_of
from rph._frontends.smps.files import PathLike
from rph._frontends.smps.outcomes import Inherit
from rph._frontends.smps.reader import SmpsModel
from rph._frontends.subproblem import Subproblem
from rph._program.dual_rows import DualRows, Names
from rph._program.family import Family
from rph._program.fingerprint import combine_models, fingerprint
from rph._program.risk import CVaR
from rph._program.risk_source import RiskSource
from rph._program.source import ModelClass, Source, front_end_of
from rph._tree.tree import Scenario, ScenarioTree
from rph._types import Ints, StopCheck, never

if TYPE_CHECKING:
    from rph._frontends.cvxpy.reference import ReferenceModel


class Problem:
    """Optimise the expected objective over decisions that use only what is known at their stage.

    `build(scenario)` returns that scenario's `Subproblem`. It is called once for each scenario,
    when a solver first needs it.
    """

    tree: ScenarioTree
    _source: Source

    def __init__(self, tree: ScenarioTree, build: Callable[[Scenario], Subproblem]) -> None:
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
        cls, tree: ScenarioTree, subproblem: Subproblem, values: Mapping[Any, ArrayLike]
    ) -> Problem:
        """One model for all scenarios, in which `values[parameter][s]` is scenario s's value."""
        _checked(tree)
        if not isinstance(subproblem, Subproblem):
            raise ModelError(
                f"the second argument must be an rph.Subproblem, not {type(subproblem).__name__}; "
                "wrap the model as rph.Subproblem(model, stages)"
            )
        if model := subproblem._pyomo:
            from rph._frontends.pyomo.parameters import MutableSource

            return cls._from_source(tree, MutableSource(tree, model, _checked_values(values)))
        from rph._frontends.cvxpy.parameter_source import ParameterSource

        return cls._from_source(tree, ParameterSource(tree, subproblem, _checked_values(values)))

    @classmethod
    def from_mpisppy(
        cls, /, scenario_creator: Callable[..., Any], scenario_names: Iterable[str], **kwargs: Any
    ) -> Problem:
        """A model that was written for mpi-sppy, as it stands. `kwargs` go to the creator.

        Every scenario is built now, in the order of the names. Results use Pyomo's names.
        """
        if find_spec("pyomo") is None:
            raise ImportError("from_mpisppy needs Pyomo; install it with: pip install pyomo")
        from rph._frontends.pyomo.scenario_creator import read_scenarios

        return cls._from_source(*read_scenarios(scenario_creator, scenario_names, kwargs))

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
        if isinstance(self._source, OwnSource):
            raise ModelError(
                "with_risk needs a model, since it constrains the cost; with your own oracle, make "
                "the threshold a first-stage variable and put the measure into the cost"
            )
        return self._from_source(self.tree, AnyRiskSource(self._risk_neutral._source, risk))

    def with_values(self, values: Mapping[Any, ArrayLike]) -> Problem:
        """A problem from `from_parameters` with new values for some parameters, one a scenario.

        The tree, the other values and any risk measure stay. A CVXPY model is not compiled again.
        """
        if not hasattr(source := self._risk_neutral._source, "with_values"):
            raise ModelError(
                "with_values needs a problem from Problem.from_parameters that has not been "
                "pickled; make any other problem again, and give the earlier result as start="
            )
        return self._with_source(source.with_values(self.tree, _checked_values(values)))

    def __repr__(self) -> str:
        risk = "" if self._risk is None else f", {self._risk.measure}"
        return f"<Problem: {self.tree.num_stages} stages, {len(self.tree)} scenarios{risk}>"

    @classmethod
    def _from_source(cls, tree: ScenarioTree, source: Source) -> Problem:
        problem = cls.__new__(cls)
        problem.tree, problem._source = tree, source
        return problem

    def _with_source(self, source: Source) -> Problem:
        """With the same tree and risk measure. The source has none."""
        plain = self._from_source(self.tree, source)
        return plain if self._risk is None else plain.with_risk(self._risk.measure)

    @property
    def _scenarios(self) -> Ints:
        return np.arange(len(self.tree))

    @property
    def _risk(self) -> RiskSource | None:
        return self._source if isinstance(self._source, RiskSource) else None

    @cached_property
    def _families(self) -> list[Family]:
        """Every scenario as arrays, compiled once."""
        return self._source.families(self._scenarios)

    @property
    def _risk_neutral(self) -> Problem:
        """The problem without its risk measure."""
        return self if self._risk is None else self._from_source(self.tree, self._risk.inner)

    @property
    def _front_end(self) -> Any:
        """The source that holds the models. It may have to build scenario 0."""
        return front_end_of(self._risk_neutral._source)

    @property
    def _is_built_by_workers(self) -> bool:
        """On a cluster."""
        return hasattr(self._front_end, "builder")

    @property
    def _has_cvxpy_models(self) -> bool:
        return hasattr(self._front_end, "references")

    @property
    def _references(self) -> dict[int, ReferenceModel]:
        """The CVXPY models of a few scenarios that were compiled here, by scenario."""
        return getattr(self._front_end, "references", {})

    @property
    def _dual_names(self) -> Names:
        return getattr(self._front_end, "dual_names", ())

    @property
    def _dual_rows(self) -> DualRows | None:
        """It compiles every scenario."""
        return self._front_end.dual_rows if self._dual_names else None

    @property
    def _is_compiled(self) -> bool:
        return "_families" in vars(self)

    def _classify(self, stop: StopCheck) -> ModelClass | None:
        """Compiles every scenario. None if `stop()` comes first; what is done by then is kept."""
        found = self._source.classify(self._scenarios, stop)
        if found and found.has_arrays:
            self._families  # noqa: B018
        return found

    @cached_property
    def _class(self) -> ModelClass:
        found = self._classify(never)
        assert found is not None
        return found

    @cached_property
    def _fingerprint(self) -> str:
        """A hex digest of the tree, the layout and all the numbers."""
        tree, layout = self.tree, self._source.layout
        if self._class.kind == "nonconvex":
            digests = model_digests(self._source, self._scenarios)
            return combine_models(tree, layout, self._risk and self._risk.measure, digests)
        # A user's functions cannot be compared, so their problem's digest covers no numbers.
        return fingerprint(tree, layout, self._families if self._class.has_arrays else [])


def read_smps(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    *,
    sample: int | None = None,
    seed: int | None = 0,
    inherit: Inherit = "parent",
) -> Problem:
    """Read a problem in SMPS format, from three paths or one stem, folder or `.smps` file.

    With `sample=N` the problem has N scenarios drawn from the files' distribution, in a tree that
    branches about equally in each random stage. The same `seed` gives the same sample, and
    `seed=None` a new one each time.

    An entry that a scenario omits has its parent's value, as the standard says; for an outcome of
    a block, the parent is the block's first outcome. With `inherit="core"` it has the core file's
    value, except in the periods before the scenario branches.
    """
    model = SmpsModel.read(core, time, stoch, inherit)
    source = model.listed() if sample is None else model.sampled(sample, seed)
    return Problem._from_source(source.tree, source)


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        kind = f"{type(problem).__module__}.{type(problem).__qualname__}"
        raise ModelError(
            f"expected an rph.Problem, not {kind.removeprefix('builtins.')}; make one with "
            "rph.Problem(tree, build), rph.Problem.from_parameters or rph.read_smps"
        )
    return problem


def _checked_values(values: object) -> Mapping[Any, Any]:
    if not isinstance(values, Mapping):
        raise ModelError("the values must be a dict from parameter to one value a scenario")
    return values


def _checked(tree: object) -> ScenarioTree:
    if not isinstance(tree, ScenarioTree):
        raise ModelError(
            f"the first argument must be an rph.ScenarioTree, not {type(tree).__name__}; "
            "make one with ScenarioTree.from_branching, from_partitions or from_paths"
        )
    return tree
