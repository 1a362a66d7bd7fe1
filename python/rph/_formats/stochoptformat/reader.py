"""`read_stochoptformat`."""

import numpy as np

from rph._formats.json_file import input_path, read_json
from rph._formats.json_item import Item
from rph._formats.stochoptformat.edges import read_graph
from rph._formats.stochoptformat.scenarios import read_realizations, read_validation
from rph._formats.stochoptformat.subproblem import KEYS, Subproblem, read_subproblem
from rph._formats.template import graph_program
from rph._frontends.smps.files import PathLike
from rph._graph.problem import StagewiseProblem

_REMARKS = "name", "author", "date", "description", "historical_scenarios"
_SECTIONS = "version", "root", "nodes", "edges", "subproblems"
_SCENARIOS = "validation_scenarios", "test_scenarios"
_NODE_KEYS = "subproblem", "realizations", "successors"


def read_stochoptformat(path: PathLike) -> StagewiseProblem:
    """Read a problem in StochOptFormat, from version 0.1 to 1.x. The file may be gzipped.

    Its nodes, states, random variables and other variables keep their names.
    `rph.simulate(problem, policy, "validation")` follows its validation scenarios.
    """
    document = read_json(file := input_path(path))
    _check_outline(document)
    states = {
        name: (own["initial_value"] if isinstance(own.value, dict) else own).number()
        for name, own in document["root"]["state_variables"].members()
    }
    graph, shared = read_graph(document), dict(document.get("subproblems", {}).members())
    subproblems, nodes = dict[tuple[bool, str], Subproblem](), []
    keys: tuple[str, ...]
    for node in graph:
        item = document["nodes"][str(node.name)]
        if is_shared := isinstance(item["subproblem"].value, str):
            source = item.only(_NODE_KEYS)["subproblem"].look_up(shared, "one of the subproblems")
            name, keys = item["subproblem"].text(), KEYS
        else:
            source, name, keys = item, str(node.name), (*KEYS, *_NODE_KEYS)
        if (is_shared, name) not in subproblems:
            subproblems[is_shared, name] = read_subproblem(source.only(keys), states)
        nodes.append(read_realizations(item, subproblems[is_shared, name].model))
    if not any(own.model.columns for own in subproblems.values()):
        raise document["nodes"].error("no node has a variable to decide")
    names, initial = tuple((name, ()) for name in states), np.array(list(states.values()))
    maximize = _maximizes(list(subproblems.values()))
    program, templates = graph_program(file, graph, nodes, names, initial, maximize)
    return StagewiseProblem._of(program, read_validation(document, graph, nodes, templates))


def _check_outline(document: Item) -> None:
    if "root" not in document and "nodes" not in document:
        raise document.error(
            "it has no 'root' and no 'nodes', so it is not in StochOptFormat; an MSPFormat problem "
            "is called NAME.problem.json, or comes with its lattice"
        )
    version = document["version"]
    major, minor = (version[key].whole(0, 9999) for key in ("major", "minor"))
    if not (0, 1) <= (major, minor) < (2, 0):
        raise version.error(f"rph reads versions 0.1 to 1.x, and not {major}.{minor}")
    document.only((*_SECTIONS, *_SCENARIOS, *_REMARKS), allows_text=True)
    document["root"].only(("name", "state_variables", "successors"))


def _maximizes(subproblems: list[Subproblem]) -> bool:
    senses = [own.sense for own in subproblems if own.has_objective]
    for sense in senses:
        if sense.value != senses[0].value:
            raise sense.error(
                f"this is {sense.value!r} and an earlier node's is {senses[0].value!r}; use one "
                "sense, negating an objective where needed"
            )
    return any(own.value == "max" for own in senses or [own.sense for own in subproblems])
