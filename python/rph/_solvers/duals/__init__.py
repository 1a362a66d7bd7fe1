"""The duals of a solved problem. docs/guides/prices.md describes them.

No method's own multipliers will do. A step's belong to a penalised program, and a scenario's at
fixed decisions are one choice among many, which need not fit the other scenarios'. So the duals
come from a solve of their own, which starts from the result, unless the extensive form was solved
to their accuracy.
"""

import math
from functools import partial

import numpy as np

from rph._backends.answer import ScenarioDuals
from rph._compiled import CompiledProblem
from rph._errors import ModelError, SolveError
from rph._results.data import ResultData
from rph._results.duals import Duals, DualTable
from rph._solvers.duals.by_cuts import duals_by_cuts
from rph._solvers.duals.by_form import duals_by_form
from rph._solvers.duals.elements import Elements
from rph._solvers.duals.held import with_integers_held
from rph._solvers.forms.coupled import prepared_as
from rph._solvers.forms.derived import rebased
from rph._solvers.forms.recourse import unlikely_scenarios
from rph._solvers.parameters import EXACT_DUALS
from rph._solvers.race.control import Control
from rph._solvers.race.field import form_solvers
from rph._solvers.race.scheduler import Contestant, Race
from rph._solvers.race.size import Size
from rph._stats import log
from rph._types import Floats

_SETTLED = ("optimal", "converged", "stalled")


def duals_of(problem: CompiledProblem, known: ScenarioDuals = ()) -> Duals | None:
    """To be computed when they are first asked for. None if the problem names none."""
    names = problem.front_end.dual_names
    return Duals(names, find=partial(_find, problem, known)) if names else None


def _find(problem: CompiledProblem, known: ScenarioDuals, result: ResultData) -> DualTable:
    if not (model_class := problem.model_class).has_arrays:
        cause = model_class.reason.partition(";")[0]
        raise ModelError(f"only a convex model has duals that are prices, and in {cause}")
    if result._fingerprint not in ("", problem.fingerprint):
        raise ModelError(
            "the duals need the scenarios here, but `build` has given other data than it gave the "
            "cluster's workers; make it depend on the scenario alone"
        )
    if not math.isfinite(result.objective) or not np.isfinite(result.x).all():
        raise ModelError(f"the result ({result.status}) has no policy, and so no duals")
    elements = Elements.of(problem)
    if known:
        values = elements.blank()
        elements.share_parts(values, problem.scenarios, known, problem.tree.probabilities)
        return DualTable(elements.stages, values)
    if (ready := prepared_as(problem, result)) is None:
        raise KeyboardInterrupt
    problem, result = ready, rebased(result, ready)
    if problem.has_integers:
        problem = with_integers_held(problem, result.x)
    elif result.status not in _SETTLED:
        raise ModelError(
            f"the run has not reached the optimum ({result.status}), and so has no duals; go on "
            "with start=result"
        )
    return DualTable(elements.stages, _race(problem, result, elements))


def _race(problem: CompiledProblem, result: ResultData, elements: Elements) -> Floats:
    """The extensive form gives exact duals, and decomposition is for one that is too large."""
    size, tol = Size.of(problem), float(result._state.get("bound", (0, 1e-4))[1])
    contestants = form_solvers(problem, size, partial(duals_by_form, problem, elements, tol))
    needs_form = problem.layout.coupling or (
        elements.are_whole and any(unlikely_scenarios(problem))
    )
    if problem.is_linear and size.entries <= EXACT_DUALS:
        # A vertex has the prices that users know from other solvers.
        contestants.sort(key=lambda each: each.control.name != "highs")
        contestants[0].head_start = math.inf
    elif problem.is_linear and not needs_form:
        cuts = Contestant(
            Control("benders"), partial(duals_by_cuts, problem, elements, result, tol)
        )
        if result.method != "extensive":
            cuts.head_start, cuts.share = result.seconds, 1.0
        contestants.insert(1, cuts)
    log.info("computing the duals by %s", ", ".join(each.control.name for each in contestants))
    race = Race(contestants, lambda _: True, math.inf)
    if answers := race.run():
        return answers[-1]
    raise KeyboardInterrupt if race.was_interrupted else SolveError("no duals could be computed")
