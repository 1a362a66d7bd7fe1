"""The average at which the scenarios' proximal steps over their hulls come to rest.

Repeated averaging finds it too, but slowly once the step size is large. Since the hulls are known
here, it is one sparse quadratic program.
"""

import numpy as np

from rph._backends.clarabel import call_clarabel
from rph._backends.deadline import Deadline
from rph._program.flat import FlatProgram, sparse
from rph._solvers.hedging.integer.parameters import RELAYED
from rph._solvers.hedging.integer.scenario import ScenarioModel
from rph._solvers.hedging.integer.sharing import Sharing
from rph._types import Floats, StopCheck


def consensus_of(
    models: list[ScenarioModel],
    sharing: Sharing,
    multipliers: Floats,
    weight: Floats,
    guess: Floats,
    gap: float,
    stop: StopCheck,
) -> Floats:
    """`weight` and `guess` are tables on which the bundles agree, and `gap` is the size of the
    gains that matter. The guess is returned if the program cannot be solved.

    The columns are the average's move, a copy of that for each block of scenarios, each scenario's
    distance from it, and the shares of its points and rays. Moves and distances are in units in
    which their penalty is the gap. Without the copies, the move's long columns would make ordering
    the matrix take longer than the solve.
    """
    units = np.sqrt(gap / np.where(sharing.used, weight, 1.0))
    copies, count = len(sharing.slots), len(models)
    blocks = np.repeat(np.arange(count) // RELAYED, sharing.lengths)
    keys, relays = np.unique(blocks * sharing.count + sharing.slots, return_inverse=True)
    moves, places, links = sharing.count + len(keys), np.arange(copies), np.arange(len(keys))
    entries = [
        (-np.ones(copies), places, sharing.count + relays),
        (-np.ones(copies), places, moves + places),
        (np.ones(len(keys)), copies + count + links, sharing.count + links),
        (-np.ones(len(keys)), copies + count + links, keys % sharing.count),
    ]
    sides, costs, row, column = [], [np.zeros(moves + copies)], 0, moves + copies
    for s, (model, n) in enumerate(zip(models, sharing.lengths.tolist(), strict=True)):
        shared, values, points = model.hull.priced(sharing.cost_weights[s], multipliers[s, :n])
        is_point, best = np.arange(len(values)) < points, values[:points].argmin()
        # Measured from one of them, binary points are mostly zeros.
        offsets = (shared - np.outer(is_point, shared[best])) / units[s, :n]
        k, j = np.nonzero(offsets)
        entries.append((offsets[k, j], row + j, column + k))
        entries.append((np.ones(points), np.full(points, copies + s), column + np.arange(points)))
        costs.append(count * sharing.masses[s] * (values - is_point * values[best]) / gap)
        sides.append((guess[s, :n] - shared[best]) / units[s, :n])
        row, column = row + n, column + len(values)
    levels = np.concatenate([*sides, np.ones(count), np.zeros(len(keys))])
    curvature = count * np.repeat(sharing.masses, sharing.lengths)
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    program = FlatProgram(
        cost=np.concatenate(costs),
        constant=0.0,
        hessian=sparse(curvature, moves + places, moves + places, column, column),
        matrix=sparse(data, rows, columns, len(levels), column),
        row_lower=levels,
        row_upper=levels,
        lower=np.where(np.arange(column) < moves + copies, -np.inf, 0.0),
        upper=np.full(column, np.inf),
        integer=np.zeros(column, dtype=bool),
    )
    claim = call_clarabel(program, 1e-4, False, 1, Deadline(stop=stop))
    if claim.kind != "point" or claim.x is None or not np.isfinite(claim.x).all():
        return guess
    return guess + units * sharing.spread(claim.x[: sharing.count])
