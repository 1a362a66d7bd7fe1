"""The policy graph: `successors` in each node, or in version 0.1 one list of `edges`."""

import math
import warnings

from rph._errors import ModelError, ModelWarning
from rph._formats.json_item import Item
from rph._frontends.smps.text import shown
from rph._graph.graph import MAX_NODES, PolicyGraph

NODE = "one of the nodes"

Successors = dict[str | None, dict[str, float]]
"""By node, with None for the root."""


def read_graph(document: Item) -> PolicyGraph:
    """Without the nodes that cannot be reached, which count for nothing."""
    nodes = dict(document["nodes"].members())
    if len(nodes) > MAX_NODES:
        raise document["nodes"].error(f"there are more than the limit of {MAX_NODES:,}")
    holders: dict[str | None, Item] = {None: document["root"], **nodes}  # type: ignore[dict-item]
    has_list = len(document.get("edges", [])) > 0
    successors = (_from_list if has_list else _from_nodes)(document, holders)
    for name, own in successors.items():
        if (total := math.fsum(own.values())) > 1 + 1e-6:
            raise holders[name].error(f"the edges from here sum to {total:.9g}; the most is 1")
    if len(reached := _reached(successors, 0.0)) == 1:
        raise document["root"].error("no edge with a probability above 0 leaves the root")
    connected = _reached(successors, -1.0)
    if lost := [name for name in nodes if name not in connected]:
        others = f" and {len(lost) - 1:,} more" * (len(lost) > 1)
        message = f"no path leads to {shown(lost[0])}{others}, which rph leaves out"
        warnings.warn(f"{document['nodes'].place}: {message}", ModelWarning, stacklevel=3)
    try:
        return PolicyGraph.from_edges(
            {(name, child): p for name in reached for child, p in successors[name].items()}
        )
    except ModelError as error:
        raise document.error(str(error)) from None


def _from_nodes(document: Item, holders: dict[str | None, Item]) -> Successors:
    successors: Successors = {name: {} for name in holders}
    for name, holder in holders.items():
        for child, chance in holder.get("successors", {}).members():
            if child not in holders:
                raise chance.error(f"{shown(child)} is not {NODE}")
            successors[name][child] = chance.probability()
    return successors


def _from_list(document: Item, holders: dict[str | None, Item]) -> Successors:
    for holder in holders.values():
        if "successors" in holder:
            raise holder.error("the file has both 'edges' and 'successors'; keep one kind")
    if (root := document["root"]["name"]).text() in holders:
        raise root.error("a node has the root's name; rename one")
    children = {name: name for name in holders if name is not None}
    parents: dict[str, str | None] = {root.text(): None, **children}
    successors: Successors = {name: {} for name in holders}
    for edge in document["edges"]:
        own = successors[edge["from"].look_up(parents, f"the root or {NODE}")]
        if (child := edge["to"].look_up(children, NODE)) in own:
            raise edge.error("an earlier edge joins the same nodes; give one, with their sum")
        own[child] = edge["probability"].probability()
    return successors


def _reached(successors: Successors, above: float) -> dict[str | None, None]:
    """From the root, by edges whose probability is above this."""
    order: list[str | None] = [None]
    known = dict.fromkeys(order)
    for name in order:
        fresh = [own for own, p in successors[name].items() if p > above and own not in known]
        order += fresh
        known.update(dict.fromkeys(fresh))
    return known
