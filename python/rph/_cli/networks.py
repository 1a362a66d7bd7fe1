"""A PyPSA network in a netCDF file, and the solved network in another."""

import logging
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import rph
from rph._cli.settings import parsed
from rph._results.atomic import replacing

_TRUTHS = (
    "multi_investment_periods",
    "linearized_unit_commitment",
    "include_objective_constant",
    "assign_all_duals",
    "consistency_check",
)


def read_network(path: Path, is_quiet: bool) -> Any:
    if not path.is_file():
        raise rph.ModelError(f"{path} does not exist")
    if find_spec("pypsa") is None:
        raise rph.ModelError(f"{path} needs PyPSA; install rph with its extra 'pypsa'")
    # Otherwise PyPSA sets the level at which every library reports its progress.
    logging.basicConfig(level=logging.ERROR if is_quiet else logging.WARNING, format="%(message)s")
    # They are for those who call PyPSA, and a user of the command can do nothing about them.
    warnings.simplefilter("ignore", FutureWarning)
    import pypsa

    network = pypsa.Network()
    try:
        # A file from an older version would make PyPSA ask a server for the newest.
        with pypsa.option_context("general.allow_network_requests", False):
            network.import_from_netcdf(path.resolve())
    except (OSError, ValueError, LookupError, AttributeError, TypeError) as error:
        cause = " ".join(str(error).split()).partition(". ")[0]
        raise rph.ModelError(
            f"cannot read {path} ({cause}); give a file that PyPSA's export_to_netcdf wrote"
        ) from error
    return network


def problem_of(network: Any, settings: dict[str, str]) -> rph.Problem:
    options = {n: parsed(n, text, bool if n in _TRUTHS else None) for n, text in settings.items()}
    if network.has_periods and "multi_investment_periods" not in options:
        raise rph.ModelError(
            "the network has investment periods, and its file does not say whether to invest in "
            "each; add --set multi_investment_periods=true, or false to ignore years of building "
            "and lifetimes, as PyPSA does by default"
        )
    return rph.Problem.from_pypsa(network, **options)


def write_network(result: rph.Result, path: Path, network: Any) -> None:
    result.write_to(network)
    with replacing(path) as draft:
        network.export_to_netcdf(draft.name)
