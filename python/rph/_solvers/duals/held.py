"""A problem with its integer variables held at a policy's values."""

from dataclasses import replace

import numpy as np

from rph._backends.deadline import Deadline
from rph._compiled import CompiledProblem
from rph._errors import SolveError
from rph._frontends.base import ArraySource
from rph._program.family import Family
from rph._solvers.forms.fixed import solve_fixed
from rph._types import Floats


def with_integers_held(problem: CompiledProblem, x: Floats) -> CompiledProblem:
    plain = problem.risk_neutral
    families = [_held(family, x[family.scenarios]) for family in plain.families]
    return problem.with_source(ArraySource(plain.layout, families))


def _held(family: Family, listed: Floats) -> Family:
    structure, spans = family.structure, family.structure.spans
    whole = np.flatnonzero(structure.integer)
    if np.isin(whole, structure.listed).all():
        order = np.argsort(structure.listed)
        values = listed[:, order[np.searchsorted(structure.listed[order], whole)]]
    else:
        values = np.array([_completed(family, k, own)[whole] for k, own in enumerate(listed)])
    places = np.r_[spans["lower"].start + whole, spans["upper"].start + whole]
    continuous = replace(structure, integer=np.zeros_like(structure.integer))
    return replace(family, structure=continuous).with_numbers(places, np.tile(values.round(), 2))


def _completed(family: Family, member: int, listed: Floats) -> Floats:
    """A result holds only the listed variables, so the others are solved for again."""
    x = solve_fixed(family, member, listed, deadline := Deadline(), room=1e-6).x
    if deadline.interrupted:
        raise KeyboardInterrupt
    if x is not None:
        return x
    raise SolveError(
        f"scenario {family.scenarios[member]}: its unlisted integer variables could not be "
        "recovered for the duals; list them in a stage"
    )
