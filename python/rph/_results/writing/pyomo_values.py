"""A value for each variable of a scenario's Pyomo model.

A result has only the listed ones. The others belong to the scenario alone, so they are found by
solving it with the listed ones fixed, and with no more excess over any constraint across scenarios
than the policy has there.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rph._backends.deadline import Deadline
from rph._backends.direct import solve_auxiliary
from rph._errors import SolveError
from rph._frontends.pyomo.across import hidden_names
from rph._frontends.pyomo.scenario import Compiler
from rph._program.flat import FlatProgram, whole_bounds
from rph._results.writing.pyomo_target import Target
from rph._types import Bools, Floats

_TOL = 1e-7
_ROOMS = 0.0, 1e-8, 1e-6, 1e-5
"""A policy meets the rows only to a tolerance, so the listed variables may have to move by such a
share before the others have values."""
_SAME = 1e-5
"""By this share two costs may differ, or a value may miss its bounds, and count as the same."""


def values_of(target: Target, compiled: Compiler) -> list[tuple[Any, float]]:
    """Fixed variables keep theirs, as do unlisted ones that have a value and are not used."""
    variables, names = compiled.form.variables, compiled.column_names
    x = np.array([target.known.get(name, math.nan) for name in names])
    is_listed, is_used = ~np.isnan(x), compiled.used_by(np.ones(len(compiled.form.sources), bool))
    is_integer = np.array([own[2] for own in compiled.domains], dtype=bool)
    lower, upper = compiled.bounds
    lower, upper = whole_bounds(lower, upper, is_integer)
    # The signature leaves out the bounds of variables that are not used.
    for k in np.flatnonzero(~is_used & (abs(x - x.clip(lower, upper)) > _SAME * (1 + abs(x)))):
        raise target.refusal(
            f"{names[k]!r} cannot be {x[k]:g} in it; give it the bounds that it had in the solve"
        )

    def proper(values: Floats) -> Floats:
        return np.asarray(np.where(is_integer, values.round(), values).clip(lower, upper) + 0.0)

    x = proper(np.where(is_listed, x, 0.0))
    if (is_open := is_used & ~is_listed).any():
        x = proper(np.where(is_open, _completed(target, compiled, x, is_listed), x))
    is_wanted = is_listed | is_used | np.array([own.value is None for own in variables], dtype=bool)
    values = [(variables[k], float(x[k])) for k in np.flatnonzero(is_wanted)]
    values += [(target.variable(n), target.known[n]) for n in target.known.keys() - names]
    return [(variable, number) for variable, number in values if not variable.fixed]


def _completed(target: Target, compiled: Compiler, x: Floats, is_listed: Bools) -> Floats:
    family = compiled.family(0, compiled.needs_centring, {})
    program = FlatProgram.of(family.structure, family.numbers(0))
    places = {name: column for column, name in enumerate(family.structure.column_names)}
    limits = list(_excess_limits(target))
    excesses = np.array([places[name] for name, *_ in limits], dtype=np.int64)
    most, least, exact = np.reshape([own[1:] for own in limits], (-1, 3)).T
    cost = compiled.sign * target.result.scenario_costs[target.scenario]
    held = np.flatnonzero(is_listed)
    for room in _ROOMS:
        near = program.with_columns_near(held, x[held], room)
        for floor in (exact, least) if (exact != least).any() else (least,):
            lower, upper = near.lower.copy(), near.upper.copy()
            lower[excesses] = floor - room * (1 + abs(floor.clip(-1e20)))
            upper[excesses] = most + room * (1 + abs(most.clip(max=1e20)))
            deadline = Deadline()
            answer = solve_auxiliary(replace(near, lower=lower, upper=upper), deadline, tol=_TOL)
            if deadline.interrupted:
                raise KeyboardInterrupt
            if answer.x is not None and answer.objective <= cost + _SAME * (1 + answer.size):
                return answer.x[: len(x)]
    raise SolveError(
        f"scenario {target.scenario}: no values were found for its unlisted variables that give "
        "the result's cost, so nothing was written; list them in the last stage, and solve again"
    )


def _excess_limits(target: Target) -> Iterator[tuple[str, float, float, float]]:
    """Each excess's column, with the most and the least that it may be; and then the least with
    which the model shows just what `Result.across` does."""
    tables = {own.name: (own.kind, table) for own, table in target.result._tables()}
    for own in target.excesses:
        (kind, table), name = tables[own.name], hidden_names(own.name, own.place)[0]
        if kind == "chance":
            yield name, 0.0 if table[target.scenario, 0] > 0 else math.inf, -math.inf, -math.inf
        else:
            excess = float(table[target.scenario, own.place])
            yield name, excess, excess if kind == "equation" else -math.inf, excess
