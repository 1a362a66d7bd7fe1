"""The first cuts. A cycle needs them, as it has no last stage, and elsewhere they save passes.

Each cost to go is at least the discounted sum of the least that its stages can cost, over all
states. If that is unbounded in a cycle, the states get prices first: the duals of one linear
program over the long-run means of all decisions. Any prices give valid cuts, and those finite ones.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from rph import _core
from rph._backends.highs import run_highs
from rph._errors import ModelError, StageError
from rph._graph.program import GraphProgram
from rph._program.flat import FlatProgram, sparse
from rph._solvers.parameters import FARTHEST_FLOOR
from rph._types import Floats, StopCheck


def floors(
    program: GraphProgram, graph: _core.SddpGraph, threads: int, left: Callable[[], float]
) -> list[Floats] | None:
    """A table of cuts for each future, as in `Cuts`, or none. None if no seconds are `left`."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spsolve

    def stop() -> bool:
        return left() <= 0

    futures, count = program.graph._futures, len(program.stages)
    triples = [(p, future, child) for future, own in enumerate(futures) for child, p in own]
    chances, rows, children = map(np.array, zip(*triples, strict=True))
    edges = sparse(chances, rows, children, len(futures), count)
    steps = edges[np.array(program.graph._future_of)]
    system = (eye_array(count) - steps).tocsc()
    slopes, is_cyclic = np.zeros((count, len(program.initial))), program.graph._is_cyclic
    least = np.full(count, -np.inf)
    with suppress(StageError):
        least = np.array(graph.least_costs(None, threads, left()) or least)
    if stop():
        return None
    if not is_cyclic and not abs(least).max() < FARTHEST_FLOOR:
        return []
    if not np.isfinite(least).all():
        visits = np.atleast_1d(spsolve(system.T, edges[[0]].toarray()[0]))
        if prices := _prices(program, edges, visits, stop):
            pairs = zip(program.stages, prices, strict=True)
            slopes = np.array([stage.probabilities @ own for stage, own in pairs])
            given = [
                np.r_[after, own.ravel()].tolist()
                for after, own in zip(steps @ slopes, prices, strict=True)
            ]
            least = np.array(graph.least_costs(given, threads, left()) or least)
    if stop():
        return None
    if not np.isfinite(least).all():
        raise ModelError(
            f"node {program.graph._nodes[least.argmin()].name!r}: on this cycle the objective "
            "has no bound, as far as rph can tell; give bounds to the states and the decisions"
        )
    constants = np.atleast_1d(spsolve(system, least))
    table = np.c_[edges @ (constants - 1e-12 * abs(constants).max()), edges @ slopes]
    # The root gets its first cut from the first pass, and with it there is a policy.
    counts = [0, *(min(len(own), 1) for own in futures[1:])]
    return [np.r_[0.0, row, program.start][None][:k] for row, k in zip(table, counts, strict=True)]


def _prices(
    program: GraphProgram, edges: Any, visits: Floats, stop: StopCheck
) -> list[Floats] | None:
    """For each node, a scaled slope for each outcome. `visits` are each node's discounted ones."""
    from scipy.sparse import block_diag, diags_array, eye_array, kron, vstack

    count, blocks, owners = len(program.initial), list[FlatProgram](), []
    for place, stage in enumerate(program.stages):
        family = stage.linearised.family
        for outcome in range(len(stage.probabilities)):
            blocks.append(FlatProgram.of(family.structure, family.numbers(outcome)))
            owners.append(place)
    starts = np.cumsum([0, *(len(own.cost) for own in blocks)])
    listed = np.array([program.stages[k].family.structure.listed[: 2 * count] for k in owners])
    incoming, outgoing = (own.ravel() for own in np.split(listed + starts[:-1, None], 2, axis=1))
    # Even an outcome that cannot happen needs a price that keeps its program bounded.
    chances = np.concatenate([own.probabilities for own in program.stages]).clip(min=1e-9)
    weights, places = visits[owners] * chances, np.arange(len(blocks))
    # Every outcome of a node receives the mean of the states that lead there.
    shares = diags_array(1 / visits) @ edges[np.array(program.graph._future_of)].T
    means = (shares @ sparse(weights, np.array(owners), places, len(visits), len(blocks)))[owners]

    def picking(columns: Any) -> Any:
        return sparse(
            np.ones(len(columns)), np.arange(len(columns)), columns, len(columns), starts[-1]
        )

    links = picking(incoming) - kron(means, eye_array(count)) @ picking(outgoing)
    sides = np.outer((edges[[0]].toarray()[0] / visits)[owners], program.initial).ravel()

    def whole(name: str) -> Floats:
        return np.concatenate([getattr(own, name) for own in blocks])

    units, none = np.concatenate([program.units[k] for k in owners]), np.zeros(0, dtype=int)
    matrix = vstack([links, block_diag([own.matrix for own in blocks])]) @ diags_array(units)
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    sizes[sizes == 0] = 1.0
    lp = FlatProgram(
        cost=whole("cost") * np.repeat(weights, np.diff(starts)) * units / program.cost_unit,
        constant=0.0,
        hessian=sparse(np.zeros(0), none, none, len(units), len(units)),
        matrix=(diags_array(1 / sizes) @ matrix).tocsr(),
        row_lower=np.r_[sides, whole("row_lower")] / sizes,
        row_upper=np.r_[sides, whole("row_upper")] / sizes,
        lower=whole("lower") / units,
        upper=whole("upper") / units,
        integer=np.zeros(len(units), dtype=bool),
    ).normalised()
    # If the problem is infeasible, the passes will say why. The cone has duals all the same.
    for attempt in lp, lp.recession():
        options = {"threads": 1, "dual_feasibility_tolerance": 1e-10}
        if (duals := run_highs(attempt, options, stop).duals) is not None:
            prices = (duals / sizes)[: len(sides)].reshape(len(blocks), count) / weights[:, None]
            ends = np.cumsum([len(own.probabilities) for own in program.stages])
            return np.split(prices * program.state_units, ends[:-1])
    return None
