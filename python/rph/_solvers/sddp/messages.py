"""What a run of SDDP has and has not shown, in words."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rph._errors import ModelError
from rph._graph.problem import StagewiseProblem
from rph._graph.program import GraphProgram, split
from rph._graph.stage import Stage
from rph._program.layout import element_names
from rph._program.risk import CVaR
from rph._types import Bools, Ints

_MOST_NAMED = 8
NO_CAUSE = (
    "no policy is feasible on every path; the cluster has proved that, but the search for the "
    "cause ended without one. Solve without client, with higher limits or another seed"
)

Cause = tuple[int, int, list[int] | None]
"""A node's place, an outcome, and the columns and then rows of its family that conflict. Those are
None if only whole numbers fail."""


class Estimate(NamedTuple):
    objective: float = math.inf
    error: float = math.inf
    paths: int = 0
    """0 if the value is exact, or a proved bound."""
    gap: float = math.inf
    is_inner: bool = False
    """Whether it is that bound, of the policy that decides by an inner approximation."""


def evidence(estimate: Estimate | None, proved: float | None, tol: float, is_nested: bool) -> str:
    """`proved` is the inner approximation's bound, in the user's terms."""
    if estimate is None:
        other = "" if proved is None else f"; the optimum is proved no worse than {proved:.6g}"
        if is_nested:
            return (
                "the bound is valid, but this policy's gap is unknown: under nested risk a "
                f"simulation bounds nothing, and the whole tree was not walked{other}"
            )
        return f"the bound is valid, but the policy was not valued{other}"
    gap, missed = estimate.gap, f", not tol = {tol:g}" if estimate.gap > tol else ""
    if not math.isfinite(estimate.objective):
        return "the bound is valid, but the policy can still reach a state that is infeasible"
    if estimate.is_inner:
        return f"an inner approximation proves the policy's gap within {gap:.2g}{missed}"
    if not estimate.paths:
        return f"the policy was valued on the whole tree, and the gap is {gap:.2g}"
    return (
        f"the bound is valid, and {estimate.paths:,} fresh paths put the gap within "
        f"{gap:.2g}{missed}, with 95% confidence; that is not a proof, and can miss rare paths"
    )


def unboundedness(program: GraphProgram, place: int, measure: CVaR | None) -> str:
    """Raises if the objective may give that node no weight, and so be finite all the same."""
    text = f"node {program.graph._nodes[place].name!r} can improve its objective without limit"
    is_certain = all(stage.probabilities.all() for stage in program.stages)
    if not is_certain or (measure and measure.level and measure.weight == 1):
        raise ModelError(
            f"{text}, though perhaps only on paths of probability 0 or outside the measure's tail; "
            "SDDP needs every node bounded, so look for a missing bound"
        )
    return f"{text}, or beyond 1e11 times its variables' size; look for a missing or huge bound"


def infeasibility(problem: StagewiseProblem, program: GraphProgram, chain: list[Cause]) -> str:
    """Each cause in the chain rests on the next."""
    place, outcome, _ = chain[-1]
    stage = program.stages[place]
    seen = split(stage.outcomes[outcome], stage.parameters)
    values = ", ".join(
        f"{name} = {np.array2string(own, threshold=8, precision=6)}" for name, own in seen.items()
    )
    text = f"{_where(program, chain[-1])}{f' ({values})' * bool(values)} is infeasible"
    text += " from the initial state" if len(chain) == 1 else " from every state that can reach it"
    text += f": it cannot meet {_constraints(problem, program, chain[-1]) or 'what follows it'}"
    if len(chain) > 1:
        path = [_where(program, own) for own in chain[:-1]]
        path[2:-2] = ["..."] if len(path) > 5 else path[2:-2]
        text += f". The path is {'; '.join(path)}"
        if own := _constraints(problem, program, chain[-2]):
            text += f", where the state is limited by {own}"
    return text


def _where(program: GraphProgram, cause: Cause) -> str:
    place, outcome, _ = cause
    is_random = len(program.stages[place].probabilities) > 1
    return f"node {program.graph._nodes[place].name!r}{f' under outcome {outcome}' * is_random}"


def _constraints(problem: StagewiseProblem, program: GraphProgram, cause: Cause) -> str:
    place, _, indices = cause
    if indices is None:
        return "its constraints in whole numbers, or what follows it"
    stage = program.stages[place]
    structure = stage.linearised.family.structure
    used = np.isin(np.arange(structure.columns + structure.rows), indices)
    columns, rows = np.split(used, [structure.columns])
    states = element_names(program.states)
    listed = [*(f"the incoming {own}" for own in states), *states, *element_names(stage.decisions)]
    names = dict(enumerate(structure.column_names))
    names |= zip(structure.listed.tolist(), listed, strict=True)
    bounded = [name for column, name in names.items() if columns[column]]
    bounded += ["unnamed variables"] * bool(columns.sum() > len(bounded))
    if structure.column_names or problem._build is None:
        found = [repr(name) for name, own in zip(structure.row_names, rows, strict=False) if own]
    else:
        found = _as_written(problem._build(program.graph._nodes[place]), structure.origins, rows)
    return " with ".join(
        filter(None, [_few(found), f"the bounds of {_few(bounded)}" * bool(bounded)])
    )


def _as_written(stage: Stage, origins: Ints, rows: Bools) -> list[str]:
    """The CVXPY constraints that have any of these rows."""
    from rph._frontends.cvxpy.checks import describe

    constraints = stage.model.constraints
    names, found = {id(own): name for name, own in stage.duals.items()}, []
    for index, (first, count, _) in enumerate(origins[: len(constraints)].tolist()):
        if rows[first : first + count].any():
            name = names.get(id(own := constraints[index]))
            found.append(f"constraint {index}, {describe(own)}" if name is None else repr(name))
    return found


def _few(names: list[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest
