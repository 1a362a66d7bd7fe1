"""One compilation for scenarios that differ only in their numbers."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from rph._frontends.cvxpy.conditions import Conditions
from rph._frontends.cvxpy.conic import Conic, Entries, Input
from rph._frontends.cvxpy.expressions import listed_expressions, listed_variables
from rph._frontends.cvxpy.snapshot import Datum, Prototype
from rph._frontends.cvxpy.tape import Tape
from rph._frontends.cvxpy.template import make_template, picked_columns
from rph._frontends.cvxpy.traced_form import traced_form
from rph._frontends.cvxpy.variation import Folder, Variation
from rph._program.family import Family, Pattern
from rph._types import Bools, Floats, Ints

_SPARE = 1 / 3
"""The share of stored zeros beyond which `merge` would not have joined the scenarios."""


def compile_batch(prototype: Prototype, conditions: Conditions, variation: Variation) -> Family:
    """The variation's members, numbered from 0.

    Each has exactly the numbers that `compile_scenario` gives it, or else a NaN among them. Any
    exception means that they must be compiled one by one.
    """
    own = [(datum, variation.within(datum.span)) for datum in prototype.data]
    constants = [(datum, part) for datum, part in own if len(part.places) and datum.side is None]
    bounds = [(datum, part) for datum, part in own if len(part.places) and datum.side is not None]

    # A reduction that computes with numbers that vary gets NaN, and so cannot mislead. Each NaN
    # has its own bits, or CVXPY would take different constants for equal.
    numbers = variation.first.copy()
    numbers[variation.places] = (np.array(np.nan).view(np.int64) + variation.places).view(float)
    for datum, _ in bounds:
        numbers[datum.span] = np.inf if datum.side else -np.inf
    subproblem, nodes = prototype.copy(numbers)
    conditions.declare(nodes, [datum for datum, _ in constants])

    members = len(variation.table)
    tape, folder = Tape(members), Folder(members)
    for datum, part in constants:
        folder.add_datum(nodes[datum.node], datum, part)
    conic = traced_form(subproblem.model, listed_variables(subproblem), folder, tape)
    exponents = [cone.exponent for cone in conic.cones]
    if np.isnan(np.r_[conic.entries.value, conic.hessian.value, exponents]).any():
        raise NotImplementedError("a reduction needs numbers that vary")

    conic, tables = _with_inputs(conic, tape)
    expressions = listed_expressions(subproblem)
    family = make_template(conic, expressions).family(np.arange(members), tables)
    if bounds:
        named = [(nodes[datum.node].id, datum, part) for datum, part in bounds]
        family = _with_bounds(family, conic, expressions, named)
    return family


def _with_inputs(conic: Conic, tape: Tape) -> tuple[Conic, dict[int, Floats]]:
    """With the entries of one parameter in place of the tape's slots; and that one's values."""
    slots = np.setdiff1d(np.r_[conic.entries.slot, conic.hessian.slot], [0])
    if not len(slots):
        return conic, {}
    parameter, table = cp.Parameter(len(slots)), tape.run(slots)
    is_used = np.append(table.any(axis=0), True)

    def renumbered(entries: Entries) -> Entries:
        slot = np.where(entries.slot == 0, len(slots), np.searchsorted(slots, entries.slot))
        return entries._replace(slot=slot).where(is_used[slot])

    entries, hessian = renumbered(conic.entries), renumbered(conic.hessian)
    conic = replace(conic, entries=entries, hessian=hessian, inputs=[Input(parameter, 0)])
    return conic, {parameter.id: table}


def _with_bounds(
    family: Family, conic: Conic, listed: list[Any], bounds: list[tuple[int, Datum, Variation]]
) -> Family:
    """The family, compiled without these bounds, with them. Each has its variable's id."""
    structure, base = family.structure, family.base.copy()
    picked = [picked_columns(item, conic.columns).ravel() for item in listed if item.size]
    # A scalar that is listed twice has a second column, with the bounds of the first.
    originals: Ints = np.arange(structure.columns)
    originals[structure.listed] = np.concatenate([np.zeros(0, int), *picked])
    positions, values = [family.positions], [family.values]
    for key, datum, variation in bounds:
        own = conic.columns[key].real
        # For each column, the place of its bound among the datum's numbers. The last is for -1.
        places = np.full(structure.columns + 1, -1)
        places[own] = np.arange(len(variation.first)).reshape(datum.shape, order=datum.order)
        columns = np.flatnonzero(places[originals] >= 0)
        places = places[originals[columns]]
        where = structure.spans["upper" if datum.side else "lower"].start + columns
        tighter = np.minimum if datum.side else np.maximum
        varies = np.isin(places, variation.places)
        table = variation.table[:, np.searchsorted(variation.places, places[varies])]
        positions.append(where[varies])
        values.append(tighter(base[where[varies]], table))
        base[where] = tighter(base[where], variation.first[places])
    order = np.argsort(joined := np.concatenate(positions))
    table = np.hstack(values).take(order, axis=1)
    return replace(family, base=base, positions=joined[order], values=table)


def without_spare_zeros(family: Family) -> list[Family]:
    """Its members apart, if each stores many zeros only for the sake of the others' entries."""
    structure, spans = family.structure, family.structure.spans
    stored = slice(spans["hessian"].start, spans["matrix"].stop)
    inside = (family.positions >= stored.start) & (family.positions < stored.stop)
    if np.count_nonzero((family.values == 0) & inside, axis=1).min() <= _SPARE * len(family.base):
        return [family]
    members = []
    for member in range(len(family.scenarios)):
        numbers, keep = family.numbers(member), np.ones(len(family.base), dtype=bool)
        keep[stored] = numbers[stored] != 0
        hessian = _thinned(structure.hessian, keep[spans["hessian"]])
        matrix = _thinned(structure.matrix, keep[spans["matrix"]])
        own = replace(structure, hessian=hessian, matrix=matrix)
        scenario = family.scenarios[[member]]
        members.append(Family(own, numbers[keep], scenario, scenario[:0], np.zeros((1, 0))))
    return members


def _thinned(pattern: Pattern, keep: Bools) -> Pattern:
    return Pattern(np.append(0, np.cumsum(keep))[pattern.indptr], pattern.indices[keep])
