"""The value of a given first-stage decision."""

import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from rph import _options as checks
from rph._analysis.across.evaluation import solve_across
from rph._analysis.variants import with_first_stage
from rph._compiled import CompiledProblem
from rph._errors import ModelError
from rph._problem import Problem, as_problem, compiled_of
from rph._program.indices import indices_of, members
from rph._program.labelled import Indices
from rph._program.layout import Layout, Shape
from rph._results.result import Result
from rph._results.table import scalar_names
from rph._solvers.auto.async_solver import AsyncSolver
from rph._solvers.auto.choice import solve
from rph._solvers.finish.report import Solution, make_result
from rph._solvers.finish.verify import verified
from rph._stats import Stats
from rph._tree.inputs import as_numbers
from rph._tree.labels import WrittenAxis, has_labels, is_pandas, unlabelled
from rph._types import Floats

Decision = Result | Mapping[str, ArrayLike]


def evaluate(problem: Problem, decision: Decision, **options: Any) -> Result:
    """Solve with the first stage fixed to `decision`: values by name, or another result's.

    What the decision leaves out is optimised. The options are those of `rph.solve`. The status is
    `infeasible` if some scenario cannot go on from the decision.

    It is also `infeasible` if a constraint across scenarios cannot be met. `across`, `x` and
    `scenario_costs` are then those of the cheapest policy that comes nearest. Either way `message`
    says what is achieved, with a 95% interval.
    """
    checks.check_keywords("rph.evaluate", options, inspect.signature(AsyncSolver).parameters)
    layout = (own := compiled(problem)).risk_neutral.layout
    values = first_stage(decision, layout)
    fixed = with_first_stage(own, values)
    if isinstance(fixed, CompiledProblem):
        if layout.across:
            proof = decision if isinstance(decision, Result) else None
            if proof and not (math.isfinite(proof.objective) and is_answer_to(own, proof)):
                proof = None
            result = solve_across(own, fixed, values, proof, options)
        else:
            result = solve(as_problem(fixed), **options)
        if result.status == "infeasible" and result._outcomes is None:
            # What follows the semicolon is advice on the model, which need not be at fault.
            cause = result.message.partition(";")[0]
            return replace(result, message=f"with the first stage fixed, {cause}")
        return verified(own, replace(result, _state=result._state | {"evaluated": _digest(own)}))
    scalar, scenario = fixed
    message = (
        f"{scalar_names(layout, 0)[scalar]} = {values[scalar]:.10g} breaks that variable's bounds "
        f"or integrality in {own.title(scenario)}"
    )
    return make_result(own, Solution(None, "infeasible", message, bound=math.inf), Stats())


def is_answer_to(problem: CompiledProblem, result: Result) -> bool:
    """Whether it comes from solving the problem, or from evaluating a decision on it."""
    evaluated = result._state.get("evaluated", ())
    return result._fingerprint == problem.fingerprint or np.array_equal(evaluated, _digest(problem))


def _digest(problem: CompiledProblem) -> Floats:
    return np.frombuffer(bytes.fromhex(problem.fingerprint), np.uint8).astype(float)


def first_stage(decision: Decision, layout: Layout) -> Floats:
    """The decision as the start of a row of `Result.x`, with NaN for what it leaves open."""
    own, names = layout.places(0), scalar_names(layout, 0)
    if is_pandas(decision, "Series"):
        decision = dict(cast(Any, decision))
    if isinstance(decision, Result):
        status, given, row = decision.status, decision._layout, decision.x[0]
        decision = {
            name: row[layout.matched(name, own[name], given, places) if name in own else places]
            for name, places in given.places(0).items()
        }
        if not all(np.isfinite(value).all() for value in decision.values()):
            raise ModelError(f"the result ({status}) has no first-stage decision; solve it first")
    if not isinstance(decision, Mapping):
        raise ModelError(
            f"decision must be an rph.Result or a dict from name to value, not "
            f"{type(decision).__name__}"
        )
    values = np.full(layout.widths[0], np.nan)
    if len(values) and not decision:
        first = layout.stages[0][0][0]
        raise ModelError(f"decision lacks {first!r} and every other variable; give at least one")
    places = {name: np.array(place) for place, name in enumerate(names)} | own
    for name, entry in decision.items():
        place = places.get(name, places.get(str(name).replace(", ", ",")))
        if place is None and not (place := members(names, name, layout.pyomo_order)).size:
            hint = checks.did_you_mean(str(name), dict(layout.stages[0]))
            raise ModelError(f"the first stage has no variable {name!r}{hint}")
        if getattr(entry, "dims", ()) and name in layout.grids:
            entry = cast(Any, entry).to_series()
        if not place.size:
            continue
        scalars = [(layout.pyomo_names or names)[k] for k in place.ravel()]
        is_indexed = bool(layout.pyomo_names) or name in layout.grids or name not in own
        value = _in_order(entry, scalars if is_indexed else [], place.shape, f"decision[{name!r}]")
        if value.shape != place.shape:
            raise ModelError(
                f"decision[{name!r}] has shape {value.shape}; it must be {place.shape}"
            )
        if not np.isnan(values[place]).all():
            raise ModelError(f"decision gives {name!r} both by itself and with its variable")
        values[place] = value
    return values


def _in_order(entry: Any, scalars: list[str], shape: Shape, name: str) -> Floats:
    """Labels are matched with the indices in the scalars' names, if those tell them apart."""
    whole, varying = indices_of(scalars), indices_of(scalars, varying=True)
    if not (has_labels(entry) and shape and whole and all(whole) and len(set(whole)) == len(whole)):
        return as_numbers(unlabelled(entry, name, WrittenAxis(), WrittenAxis()), name, least=0)
    # A slice's labels may leave out the indices that it fixes, and for one scalar those are all.
    choices = [whole, varying if all(varying) else [key[-1:] for key in whole]]
    with suppress(ModelError):
        return Indices(choices[0], shape).values(entry, name)
    return Indices(choices[1], shape).values(entry, name)


def compiled(problem: Problem) -> CompiledProblem:
    """Refuse a model that has no arrays, before any time goes into solving it."""
    if not (model_class := (own := compiled_of(problem)).model_class).has_arrays:
        # The advice after the semicolon is to choose another oracle, which would not help here.
        cause = model_class.reason.partition(";")[0]
        raise ModelError(
            f"{cause}; this analysis needs a linear, quadratic or conic model, so build the "
            "variant that you want as a problem of its own, and solve that"
        )
    return own


def refuse_across(problem: Problem, method: str, remedy: str) -> None:
    """For an analysis that has no meaning with constraints across scenarios."""
    if constraints := compiled_of(problem).layout.across:
        name = constraints[0].name
        raise ModelError(f"{method}, but {name!r} holds only across the scenarios; {remedy}")


def check_shared_options(owner: str, options: Mapping[str, Any]) -> None:
    """For a function that solves several problems, which cannot share a start or a checkpoint."""
    known = set(inspect.signature(AsyncSolver).parameters) - {"start", "checkpoint"}
    checks.check_keywords(owner, options, sorted(known))


def unless_interrupted(result: Result, options: Mapping[str, Any]) -> Result:
    """A solver takes Ctrl-C as the end of its own run, but it must end the whole series."""
    if result.status == "interrupted" and options.get("callback") is None:
        raise KeyboardInterrupt
    return result
