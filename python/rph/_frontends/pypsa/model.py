"""A network's linopy model, built as `network.optimize()` builds it."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import linopy
import numpy as np
import pypsa

from rph._errors import ModelError
from rph._options import check_keywords

DIMENSION = "scenario"

_STRICT_CHECKS = ["unknown_buses", "maintenance", "phase_shift_bounds"]
"""Those of `network.optimize()`, where `create_model` only logs a warning."""
_OF_SOLVERS = "solver_name", "solver_options", "log_to_console", "compute_infeasibilities"
_STORED = (
    "multi_investment_periods",
    "transmission_losses",
    "linearized_unit_commitment",
    "committable_big_m",
    "meshed_thresholds",
    "cycle_basis_method",
    "assign_all_duals",
)

_INPUTS: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
"""By model, a digest of the numbers of the network from which it was built."""


def build_model(network: Any, options: Mapping[str, Any]) -> Any:
    """It becomes `network.model`."""
    if own := next((name for name in _OF_SOLVERS if name in options), None):
        raise ModelError(
            f"{own} is for PyPSA's own solve; leave it out, and see rph.solve's options"
        )
    known = [*_keywords(network.optimize.create_model), *_keywords(linopy.Model)]
    known += ["extra_functionality", "assign_all_duals", "model_kwargs"]
    check_keywords("Problem.from_pypsa", options, known)
    options = dict(options)
    wants_all_duals = options.pop("assign_all_duals", False)
    if not callable(extra := options.pop("extra_functionality", None)) and extra is not None:
        raise ModelError("extra_functionality must be a function of the network and the snapshots")
    if (of_model := options.pop("model_kwargs", None)) is None:
        of_model = pypsa.options.params.optimize.model_kwargs
    try:
        if options.pop("consistency_check", True):
            network.consistency_check(strict=_STRICT_CHECKS)
        model = network.optimize.create_model(consistency_check=False, **(of_model | options))
    except (ValueError, NotImplementedError) as error:
        raise ModelError(f"PyPSA cannot build the network's model: {error}") from error
    if extra is not None:
        timed = (own for _, own in model.variables.items() if "snapshot" in own.dims)
        extra(network, next((own.indexes["snapshot"] for own in timed), network.snapshots))
    for name in network.model.constraints if wants_all_duals and network.has_scenarios else ():
        if name.startswith("GlobalConstraint-"):
            raise ModelError(
                f"PyPSA cannot assign the duals of {name!r} in a network with scenarios; leave out "
                "assign_all_duals, and read any dual with result.dual"
            )
    _INPUTS[network.model] = _inputs(network)
    return network.model


def is_outdated(network: Any) -> bool:
    """Whether it is known to have other numbers than when its model was built."""
    return network.model in _INPUTS and _INPUTS[network.model] != _inputs(network)


def risk_preference(network: Any) -> list[float] | None:
    own = network.risk_preference
    return [float(own["alpha"]), float(own["omega"])] if own and own["omega"] else None


def _inputs(network: Any) -> str:
    tables = [network.snapshot_weightings, network.investment_period_weightings]
    tables += [network.scenario_weightings] if network.has_scenarios else []
    for own in network.components:
        names = own.defaults.index[own.defaults["status"].str.startswith("Input")]
        tables += [own.static[names.intersection(own.static.columns)]]
        tables += [own.dynamic[name] for name in names if name in own.dynamic]
    digest = hashlib.sha256(repr(risk_preference(network)).encode())
    for table in (own for own in tables if own.size):
        digest.update(table.select_dtypes(["number", "bool"]).to_numpy(float).tobytes())
    return digest.hexdigest()


def storable(options: Mapping[str, Any]) -> dict[str, Any]:
    """A result's coordinates have the snapshots, and its variables tell of a constant."""
    own = {name: options[name] for name in _STORED if name in options}
    return dict(json.loads(json.dumps(own, default=lambda value: np.asarray(value).tolist())))


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters
    return [name for name, own in parameters.items() if own.kind != own.VAR_KEYWORD]
