"""A PyPSA network as a tree and its scenarios' programs."""

from collections.abc import Mapping
from typing import Any

import pypsa

from rph._errors import ModelError
from rph._frontends.base import Source
from rph._frontends.linopy.reader import checked_matrices, split
from rph._frontends.linopy.scenarios import Scenarios
from rph._frontends.nested_risk import averse
from rph._frontends.pypsa.model import DIMENSION, build_model, risk_preference, storable
from rph._frontends.pypsa.risk import Tail, with_mean_constant
from rph._program.layout import Origin
from rph._tree.tree import ScenarioTree


def read_network(network: Any, options: Mapping[str, Any]) -> tuple[ScenarioTree, Source]:
    """One without scenarios is a single scenario, which has the variables that have snapshots."""
    if not isinstance(network, pypsa.Network):
        raise ModelError(
            f"from_pypsa takes a pypsa.Network, not {type(network).__name__}; read a file with "
            "pypsa.Network(path), and give a linopy model to Problem.from_linopy"
        )
    matrices = with_mean_constant(checked_matrices(build_model(network, options)))
    origin = Origin(DIMENSION, matrices.digest(), storable(options), risk_preference(network))
    if not network.has_scenarios:
        if own := next((v for v in matrices.variables if v.axis(DIMENSION) is not None), None):
            raise ModelError(
                f"{own.name!r} has scenarios, but the network has none; call set_scenarios, or "
                "give network.model to Problem.from_linopy"
            )
        tree = (scenarios := Scenarios(DIMENSION, [0])).tree(None)
        later = {own.name for own in matrices.variables if own.axis("snapshot") is not None}
        return tree, split(matrices, scenarios, tree.probabilities, origin, later)

    scenarios = Scenarios(DIMENSION, network.scenarios.tolist())
    tree = scenarios.tree(network.scenario_weightings["weight"].to_numpy())
    if (tail := Tail.of(network, matrices)) and (plain := tail.taken_from(matrices, scenarios)):
        source = split(plain, scenarios, tree.probabilities, origin)
        return tree, averse(tree, source, tail.measure) if tail.measure.weight else source
    return tree, split(matrices, scenarios, tree.probabilities, origin)
