"""Duals from the extensive form."""

import numpy as np

from rph._backends.deadline import Deadline
from rph._backends.direct import solve_program
from rph._compiled import CompiledProblem
from rph._errors import SolveError
from rph._solvers.duals.elements import Elements
from rph._solvers.forms.coupled import capped
from rph._solvers.forms.recourse import Recourse, unlikely_scenarios
from rph._solvers.parameters import FORM_DUALS_TOL
from rph._solvers.race.control import Control
from rph._types import Floats


def duals_by_form(
    problem: CompiledProblem, elements: Elements, tol: float, control: Control
) -> Floats:
    """Scenarios by elements, by the solver that `control` is named after. Very unlikely nodes,
    which it barely sees, are solved again with the decisions before them fixed."""
    tree, values = problem.tree, elements.blank()
    x, none = np.zeros((len(tree), problem.layout.size)), np.zeros_like(tree._parents, bool)
    deadline = Deadline(stop=control.is_stopped, on_work=control.count_work)
    try:
        for scenarios, weights, fixed in (
            (problem.scenarios, tree.probabilities, none),
            *(() if elements.are_whole else unlikely_scenarios(problem)),
        ):
            recourse = Recourse.of(problem, x, scenarios, weights, fixed)
            form, program, live = recourse.program(
                (capped(problem, x) if fixed.any() else problem).families
            )
            if problem.layout.coupling and not fixed.any():
                form = form.with_coupling(problem.layout, weights)
                program, live = form.program, np.ones(len(form.program.row_lower), dtype=bool)
            accuracy = min(tol, FORM_DUALS_TOL)
            answer = solve_program(program, oracle=control.name, tol=accuracy, deadline=deadline)
            control.wait()
            # A scenario whose cost does not count may be unbounded.
            if answer.status == "unbounded" and fixed.any():
                continue
            if answer.x is None or answer.duals is None or not answer.gap <= tol:
                raise SolveError(
                    f"no duals passed rph's checks ({answer.message or answer.status})"
                )
            x[scenarios], duals = answer.x[form.listed], np.zeros(len(live))
            duals[live] = answer.duals
            parts = form.scenario_duals(duals, recourse.weights)
            elements.share_parts(values, scenarios, parts, recourse.weights)
    finally:
        if control.is_dropped:
            deadline.join()
    return values
