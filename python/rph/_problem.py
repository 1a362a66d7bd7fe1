"""A stochastic program: a tree, and a model for each of its scenarios."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from importlib.util import find_spec
from typing import Any, Literal

from numpy.typing import ArrayLike

from rph._compiled import CompiledProblem
from rph._errors import ModelError
from rph._frontends.base import Source
from rph._frontends.custom import Bound, CustomSource, Prox, ProxFixed, Stages, layout_of
from rph._frontends.dispatch import BuildSource, parametric_source
from rph._frontends.nested_risk import averse
from rph._frontends.subproblem import Subproblem
from rph._program.risk import CVaR, Nested
from rph._tree.tree import Scenario, ScenarioTree


class Problem:
    """Optimise the expected objective over decisions that use only what is known at their stage.

    `build(scenario)` returns that scenario's `Subproblem`. It is called once for each scenario,
    when a solver first needs it.
    """

    tree: ScenarioTree
    _compiled: CompiledProblem

    def __init__(self, tree: ScenarioTree, build: Callable[[Scenario], Subproblem]) -> None:
        self.tree = _checked(tree)
        if not callable(build):
            raise ModelError(
                f"build must be a function from a scenario to an rph.Subproblem, not "
                f"{type(build).__name__}; for one model with parameters, use "
                "Problem.from_parameters"
            )
        self._compiled = CompiledProblem(tree, BuildSource(tree, build))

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
        return cls._of(tree, parametric_source(tree, subproblem, _checked_values(values)))

    @classmethod
    def from_mpisppy(
        cls,
        /,
        scenario_creator: Callable[..., Any],
        scenario_names: Iterable[str],
        *,
        cc_indicator_var: str | None = None,
        cc_alpha: float | None = None,
        **kwargs: Any,
    ) -> Problem:
        """A model that was written for mpi-sppy, as it stands. `kwargs` go to the creator.

        Every scenario is built now, in the order of the names. Results use Pyomo's names.

        As in mpi-sppy, each scalar of the binary variable `cc_indicator_var` must be 1 with a
        probability of at least `1 - cc_alpha`. The creator gets these two only if it names them.
        """
        if find_spec("pyomo") is None:
            raise ImportError("from_mpisppy needs Pyomo; install it with: pip install pyomo")
        from rph._frontends.pyomo.scenario_creator import read_scenarios

        read = read_scenarios(scenario_creator, scenario_names, kwargs, cc_indicator_var, cc_alpha)
        return cls._of(*read)

    @classmethod
    def from_linopy(
        cls, model: Any, dimension: str = "scenario", probabilities: ArrayLike | None = None
    ) -> Problem:
        """An extensive form in linopy, split along `dimension`. Variables without it are the first
        stage, and a constraint over several scenarios becomes one across them.

        The objective must already be the mean. `probabilities`, by name or in order, say with which
        weights it was taken; they are equal by default. They do not move the optimum, but set each
        scenario's own cost and prices.
        """
        _check_installed("linopy")
        from rph._frontends.linopy.reader import read_model

        return cls._of(*read_model(model, dimension, probabilities))

    @classmethod
    def from_pypsa(cls, network: Any, **options: Any) -> Problem:
        """What `network.optimize(**options)` would solve, with the network's risk preference.

        The options are those of `network.optimize.create_model`, which this calls, with
        `extra_functionality` and `assign_all_duals`. The capacities are the first stage.
        """
        _check_installed("pypsa")
        from rph._frontends.pypsa.reader import read_network

        return cls._of(*read_network(network, options))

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
        """Scenarios that your own functions solve, with no model.

        `stages` has each stage's number of variables, or a dict from name to shape. A scenario's
        variables are one vector y, stage after stage, and f(y) is its cost, which is minimised.

        - `prox(scenario, center, weight)` returns `(y, f(y))` for the feasible y that minimises
          `f(y) + sum(weight * (y - center)**2) / 2`; None if there is none, or a cost of -inf if
          that is unbounded. A weight may be 0.
        - `prox_fixed(scenario, center, weight, fixed)` does so for a y that begins with `fixed`.
        - `bound(scenario, price)` returns the least `f(y) + price @ y`, or any lower number.

        Only with all three can a run end `optimal`, and `bound` must then hold globally.
        Functions that are thread-safe and release the GIL may `run_in="threads"`.
        """
        if run_in not in ("processes", "threads"):
            raise ModelError(f"run_in is {run_in!r}; it must be 'processes' or 'threads'")
        layout = layout_of(stages, _checked(tree).num_stages)
        source = CustomSource(tree, layout, prox, prox_fixed, bound, run_in == "threads")
        return cls._of(tree, source)

    def with_risk(self, risk: CVaR | Nested) -> Problem:
        """The same model judged by `risk`, which replaces the mean or any earlier measure."""
        if not isinstance(risk, CVaR | Nested):
            raise ModelError(f"risk is {risk!r}; give a measure such as rph.CVaR(level=0.9)")
        if isinstance(self._compiled.source, CustomSource):
            raise ModelError(
                "with_risk needs a model, since it constrains the cost; with your own oracle, make "
                "the threshold a first-stage variable and put the measure into the cost"
            )
        return self._of(self.tree, averse(self.tree, self._compiled.risk_neutral.source, risk))

    def with_values(self, values: Mapping[Any, ArrayLike]) -> Problem:
        """A problem from `from_parameters` with new values for some parameters, one a scenario.

        The tree, the other values and any risk measure stay. A compiled CVXPY model is reused.
        """
        source = self._compiled.risk_neutral.source.with_values(self.tree, _checked_values(values))
        return as_problem(self._compiled.with_source(source), type(self))

    def __repr__(self) -> str:
        risk = f", {own}" if (own := self._compiled.risk) else ""
        return f"<Problem: {self.tree.num_stages} stages, {len(self.tree)} scenarios{risk}>"

    @classmethod
    def _of(cls, tree: ScenarioTree, source: Source) -> Problem:
        return as_problem(CompiledProblem(tree, source), cls)


def as_problem(compiled: CompiledProblem, kind: type[Problem] = Problem) -> Problem:
    """For a public function to take."""
    problem = kind.__new__(kind)
    problem.tree, problem._compiled = compiled.tree, compiled
    return problem


def compiled_of(problem: object) -> CompiledProblem:
    """Of what a user gave as a problem."""
    if hasattr(problem, "to_tree"):
        raise ModelError(
            "this takes a problem on a tree; give it problem.to_tree(), or give the stage-wise "
            "problem itself to rph.solve or SDDPSolver"
        )
    if not isinstance(problem, Problem):
        kind = f"{type(problem).__module__}.{type(problem).__qualname__}"
        raise ModelError(
            f"expected an rph.Problem, not {kind.removeprefix('builtins.')}; make one with "
            "rph.Problem(tree, build), rph.Problem.from_parameters or rph.read_smps"
        )
    return problem._compiled


def _check_installed(package: str) -> None:
    if find_spec(package) is None:
        raise ImportError(f"from_{package} needs {package}; install rph with its extra {package!r}")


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
