"""A result in a PyPSA network. PyPSA itself moves the values from its model to its tables."""

from contextlib import suppress
from typing import Any

import numpy as np

from rph._frontends.linopy.matrices import Matrices
from rph._frontends.linopy.scenarios import Scenarios
from rph._frontends.pypsa.model import DIMENSION, build_model, is_outdated, risk_preference
from rph._frontends.pypsa.risk import Tail, with_mean_constant
from rph._program.coordinates import Coordinate
from rph._results.data import ResultData
from rph._results.writing.linopy import Answer, MisfitError


def write_pypsa(result: ResultData, network: Any) -> None:
    """The model that was solved is built again if the network lacks it, as a new one does."""
    if (origin := result._layout.origin) is None:
        raise MisfitError("it is not from Problem.from_pypsa")
    # A file does not keep the preference, so a network may have lost it.
    is_other = risk_preference(network) not in (None, origin.risk_preference)
    if is_other and origin.pypsa_options is not None:
        raise MisfitError("the network has another risk preference")
    options, snapshots, answer = origin.pypsa_options or {}, _snapshots(result, network), None
    if network.model is not None and not is_outdated(network):
        with suppress(MisfitError):
            answer = _fitted(result, network)
    if answer is None:
        has_constant, before = "objective_constant" in result._layout.grids, dict(vars(network))
        known = {"snapshots": snapshots, "include_objective_constant": has_constant}
        try:
            build_model(network, options | known)
            answer = _fitted(result, network)
        except BaseException:
            # It gets back any model that it had, with that one's solution.
            vars(network).update(before)
            raise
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
    matrices = with_mean_constant(Matrices.of(network.model))
    tail = None if "CVaR" in result._layout.grids else Tail.of(network, matrices)
    plain = tail and tail.taken_from(matrices, Scenarios(DIMENSION, network.scenarios.tolist()))
    answer = Answer(result, plain or matrices)
    if tail:
        tail.complete(matrices, answer.x)
    answer.check(matrices)
    return answer


def _forget_prices(network: Any, snapshots: Any) -> None:
    """Those of an earlier solve would pass for this one's."""
    for component in network.components:
        for name, table in component.dynamic.items():
            if (name == "marginal_price" or name.startswith("mu_")) and not table.empty:
                table.loc[snapshots] = np.nan
        if "mu" in component.static:
            component.static["mu"] = np.nan
