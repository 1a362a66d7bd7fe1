"""A result in a PyPSA network. PyPSA itself moves the values from its model to its tables."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rph._frontends.linopy.matrices import Matrices
from rph._frontends.pypsa.model import build_model
from rph._frontends.pypsa.risk import Tail
from rph._program.coordinates import Coordinate
from rph._results.data import ResultData
from rph._results.writing.linopy import Answer, MisfitError


def write_pypsa(result: ResultData, network: Any) -> None:
    """A network that lacks the model that was solved, as a copy or one from a file does, gets it."""
    origin, answer = result._layout.origin, None
    if origin is None or (options := origin.pypsa_options) is None:
        options = {}
    snapshots = _snapshots(result, network)
    if network.model is not None:
        with suppress(MisfitError):
            answer = _fitted(result, network)
    if answer is None:
        has_constant = "objective_constant" in result._layout.grids
        build_model(
            network, options | {"snapshots": snapshots, "include_objective_constant": has_constant}
        )
        answer = _fitted(result, network)
    if not answer.assign(network.model):
        _forget_prices(network, snapshots)
    network.optimize.assign_solution()
    network.optimize.assign_duals(options.get("assign_all_duals", False))
    network.optimize.post_processing()


def _snapshots(result: ResultData, network: Any) -> Any:
    """The network's that were solved."""
    axes = (axis for grid in result._layout.grids.values() for axis in grid.axes)
    if (solved := next((own for own in axes if own.dimension == "snapshot"), None)) is None:
        raise MisfitError("it is not from a PyPSA network")
    keys = Coordinate.of("snapshot", network.snapshots).keys
    places = {key: place for place, key in enumerate(keys)}
    if not places.keys() >= set(solved.keys):
        raise MisfitError("the network lacks some of its snapshots")
    return network.snapshots[[places[key] for key in solved.keys]]


def _fitted(result: ResultData, network: Any) -> Answer:
    matrices = Matrices.of(network.model)
    if (tail := Tail.of(network, matrices)) is None or "CVaR" in result._layout.grids:
        (answer := Answer(result, matrices)).check_objective()
    else:
        answer = Answer(result, tail.left_out_of(matrices))
        tail.complete(matrices, answer.x)
        answer.matrices = replace(matrices)
    answer.check_rows()
    return answer


def _forget_prices(network: Any, snapshots: Any) -> None:
    """Those of an earlier solve would pass for this one's."""
    for component in network.components:
        for name, table in component.dynamic.items():
            if (name == "marginal_price" or name.startswith("mu_")) and not table.empty:
                table.loc[snapshots] = np.nan
        if "mu" in component.static:
            component.static["mu"] = np.nan
