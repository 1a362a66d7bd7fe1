"""Realizations, and the validation scenarios."""

from collections import defaultdict

import numpy as np

from rph._formats.json_item import Item
from rph._formats.model import StageModel
from rph._formats.template import NodeData, Template, check_size
from rph._frontends.smps.text import shown
from rph._graph.graph import PolicyGraph
from rph._graph.paths import ENDED, ROOT
from rph._graph.validation import Validation


def read_realizations(node: Item, model: StageModel) -> NodeData:
    realizations = node.get("realizations", [])
    rows = [_support(own["support"], model) for own in realizations]
    chances = np.array([own["probability"].probability() for own in realizations])
    if rows:
        chances /= realizations.check_sum(chances.sum())
    if not model.parameters:
        return NodeData(model, np.zeros((1, 0)), np.ones(1))
    if not rows:
        name = next(iter(model.parameters))
        raise node.error(f"{shown(name)} is random here, but there are no realizations")
    return NodeData(model, np.array(rows), chances)


def _support(item: Item, model: StageModel) -> tuple[float, ...]:
    if other := [name for name in item.mapping() if name not in model.parameters]:
        raise item.error(f"{shown(other[0])} is not among the node's random_variables")
    return item.numbers(model.parameters)


def read_validation(
    document: Item, graph: PolicyGraph, data: list[NodeData], templates: list[Template]
) -> Validation | None:
    """Version 0.1 calls them test scenarios, and gives each a probability."""
    if "test_scenarios" in document and "validation_scenarios" in document:
        raise document.error("it has both test_scenarios and validation_scenarios; keep one")
    key = "test_scenarios" if "test_scenarios" in document else "validation_scenarios"
    if not len(item := document.get(key, [])):
        return None
    paths, chances = list(item), np.full(len(item), 1 / len(item))
    if isinstance(paths[0].value, dict):
        paths = [own["scenario"] for own in item]
        chances = np.array([own["probability"].probability() for own in item])
        chances /= item.check_sum(chances.sum())
    longest = max(map(len, paths))
    check_size(item.place, size := 2 * len(paths) * longest)
    nodes, rows = np.full((len(paths), longest), ENDED), np.zeros((len(paths), longest), np.int64)
    walker, supports = _Walker(graph), defaultdict[int, list[tuple[float, ...]]](list)
    for path, steps in enumerate(paths):
        if not len(steps):
            raise steps.error("this scenario visits no node")
        place = ROOT
        for index, step in enumerate(steps):
            place = walker.after(place, step.only(("node", "support"))["node"])
            nodes[path, index], rows[path, index] = place, len(supports[place])
            check_size(item.place, size := size + templates[place].width)
            supports[place].append(_seen(step, data[place]))
    tables = {}
    for place, own in supports.items():
        numbers = templates[place].values(outcomes := np.array(own), item.place)
        tables[place] = outcomes if templates[place].is_affine else numbers
    return Validation(nodes, rows, tables, chances)


def _seen(step: Item, node: NodeData) -> tuple[float, ...]:
    """A node with one realization needs no support."""
    if not (support := step.get("support", {})).mapping() and len(node.outcomes) == 1:
        return tuple(node.outcomes[0].tolist())
    return _support(support, node.model)


class _Walker:
    def __init__(self, graph: PolicyGraph) -> None:
        self._graph, self._children = graph, dict[int, set[int]]()
        self._places = {str(node.name): place for place, node in enumerate(graph)}

    def after(self, place: int, name: Item) -> int:
        """Out of sample, a scenario may go to any node of the next stage."""
        graph, child = self._graph, name.look_up(self._places, "a node that can be reached")
        if place not in self._children:
            self._children[place] = {own for own, _ in graph._after(place)}
        stage = 0 if place == ROOT else graph._nodes[place].stage + 1
        children = self._children[place]
        if not children or (child not in children and graph._nodes[child].stage != stage):
            before = "the root" if place == ROOT else shown(str(graph._nodes[place].name))
            raise name.error(f"{shown(name.text())} cannot follow {before}")
        return child
