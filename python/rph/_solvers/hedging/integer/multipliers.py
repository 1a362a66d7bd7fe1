"""Multipliers that give a valid bound: centred in every bundle, and finite along known rays."""

import numpy as np

from rph._backends.mip import MipLimits, solve_mip
from rph._program.flat import FlatProgram, sparse
from rph._program.scaling import natural_scaling
from rph._solvers.hedging.integer.scenario import ScenarioModel
from rph._solvers.hedging.integer.sharing import Sharing
from rph._solvers.hedging.integer.thread_pool import ThreadPool
from rph._types import Floats


def admissible(
    slopes: Floats, sharing: Sharing, models: list[ScenarioModel], pool: ThreadPool
) -> Floats:
    """Centred multipliers near `slopes`.

    The best ones often lie on the edge of those for which a scenario is bounded, as with CVaR's
    threshold, and centring alone would push them over it.
    """
    centred = slopes - sharing.average(slopes)
    rays = [(s, ray) for s, model in enumerate(models) for ray in model.hull.rays]
    rates = np.array([sharing.cost_weights[s] * (models[s].summary.cost @ ray) for s, ray in rays])
    moves = [ray[models[s].shared] for s, ray in rays]
    rates += [centred[s, : len(move)] @ move for (s, _), move in zip(rays, moves, strict=True)]
    if not (rates < 0).any():
        return centred

    # The least change, as a rise and a fall of each entry, that keeps the averages at zero.
    count, variables = len(sharing.slots), sharing.count
    weights = np.repeat(sharing.masses, sharing.lengths)
    firsts = np.r_[0, np.cumsum(sharing.lengths)]
    shares = weights / np.bincount(sharing.slots, weights)[sharing.slots]
    rows = np.concatenate(
        [sharing.slots, *(np.full(len(move), variables + k) for k, move in enumerate(moves))]
    )
    columns = np.concatenate([np.arange(count), *(np.arange(*firsts[s : s + 2]) for s, _ in rays)])
    entries = np.concatenate([shares, *moves])
    sizes = np.concatenate([model.scales for model in models])
    program = FlatProgram(
        cost=np.tile(weights * sizes, 2),
        constant=0.0,
        hessian=sparse(entries[:0], rows[:0], rows[:0], 2 * count, 2 * count),
        matrix=sparse(
            np.r_[entries, -entries],
            np.tile(rows, 2),
            np.r_[columns, columns + count],
            variables + len(rays),
            2 * count,
        ),
        # Scaled by the worst violation, so that the solver's tolerance cannot hide it.
        row_lower=np.r_[np.zeros(variables), np.maximum(rates / rates.min(), -1e6)],
        row_upper=np.r_[np.zeros(variables), np.full(len(rays), np.inf)],
        lower=np.zeros(2 * count),
        upper=np.full(2 * count, np.inf),
        integer=np.zeros(2 * count, dtype=bool),
    )
    found = pool.one(
        lambda: solve_mip(program, natural_scaling(program), MipLimits(), pool.is_stopped)
    )
    for change in found.points:
        centred[sharing.used] -= rates.min() * (change[:count] - change[count:])
    centred -= sharing.average(centred)
    # Along a ray that costs nothing, even a rounding error would make a scenario unbounded.
    return np.where(abs(centred) <= 1e-13 * abs(slopes).max(axis=0), 0.0, centred)
