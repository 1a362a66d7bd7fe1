"""A problem from mpi-sppy's `scenario_creator`. It reads the attributes that the creator attaches
to each model, and so needs no part of mpi-sppy or MPI."""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Var, value

from rph._errors import ModelError, ModelWarning, in_scenario
from rph._frontends.consistency import ROUNDING
from rph._frontends.global_state import LOCK
from rph._frontends.pyomo.collection import Collection, as_source
from rph._frontends.pyomo.components import check_model
from rph._program.alignment import common_names
from rph._program.family import Family, is_own
from rph._program.layout import Layout
from rph._program.source import ArraySource
from rph._tree.tree import ScenarioTree
from rph._types import Floats


class _Node(NamedTuple):
    number: int
    parent: str | None
    scenario: str
    """The first through it, which gives the names."""
    names: tuple[str, ...]
    """Of the non-anticipative variables that no earlier node has."""
    repeats: list[tuple[int, int]]
    """For each of the others, its place in the node's lists, and its first place on the path."""
    chance: float
    """Given the parent; NaN if the node does not say."""


def read_scenarios(
    creator: Callable[..., Any], scenario_names: Iterable[str], keywords: Mapping[str, Any]
) -> tuple[ScenarioTree, ArraySource]:
    if not callable(creator):
        raise ModelError(
            f"scenario_creator must be a function, not {type(creator).__name__}; from a module, "
            "give module.scenario_creator"
        )
    names = _checked_names(scenario_names)
    reader = _Reader(len(names))
    with LOCK:
        for name in names:
            with in_scenario(repr(name)):
                reader.add(name, creator(name, **keywords))
    return reader.finish()


def _checked_names(names: Any) -> list[str]:
    if isinstance(names, str) or not isinstance(names, Iterable) or not (names := list(names)):
        raise ModelError(
            f"scenario_names is {names!r}; give a list with at least one, as in ['scen0', 'scen1']"
        )
    name, uses = Counter(map(str, names)).most_common(1)[0]
    if uses > 1:
        raise ModelError(f"scenario_names has {name!r} {uses} times; give each name once")
    return [str(name) if isinstance(name, str) else name for name in names]


class _Reader:
    def __init__(self, scenarios: int) -> None:
        self._collection, self._count = Collection(scenarios), scenarios
        self._nodes: dict[str, _Node] = {}
        self._paths: list[list[_Node]] = []
        self._chances: list[float] = []

    def add(self, scenario: str, model: Any) -> None:
        check_model(model)
        nodes = getattr(model, "_mpisppy_node_list", None)
        if not isinstance(nodes, list | tuple) or not nodes:
            raise ModelError(
                "the model has no _mpisppy_node_list; call sputils.attach_root_node on it, or "
                "attach a list of ScenarioNode"
            )
        path, listed, firsts, parent = [], [], dict[int, int](), None
        for given in nodes:
            own, repeats = [], []
            for place, variable in enumerate(_tied_variables(given)):
                if id(variable) in firsts:
                    repeats.append((place, firsts[id(variable)]))
                else:
                    firsts[id(variable)] = len(firsts)
                    own.append(variable)
            listed += own
            names, chance = tuple(self._collection.names(own)), _conditional_chance(given)
            found = _Node(len(self._nodes), parent, scenario, names, repeats, chance)
            path.append(self._known(parent := str(given.name), found))
        chance = _probability(model, self._count)
        family = self._collection.compile(model, listed)
        self._collection.add(_with_names(family, [name for node in path for name in node.names]))
        self._paths.append(path)
        self._chances.append(chance)

    def _known(self, name: str, own: _Node) -> _Node:
        """mpi-sppy ties variables by their places in a node's lists, whatever their names."""
        if own.parent is None and self._nodes and name != (root := next(iter(self._nodes))):
            raise ModelError(
                f"its first node is {name!r}, not {root!r}; all must start at the root"
            )
        node = self._nodes.setdefault(name, own)
        if node.parent != own.parent:
            raise ModelError(
                f"node {name!r} follows {own.parent!r}, but in scenario {node.scenario!r} it "
                f"follows {node.parent!r}; give each node a name of its own"
            )
        if len(node.names) != len(own.names):
            raise ModelError(
                f"node {name!r} has {len(own.names)} new non-anticipative variables, but "
                f"{len(node.names)} in scenario {node.scenario!r}; list the same ones in both"
            )
        if node.repeats != own.repeats:
            raise ModelError(
                f"node {name!r} repeats other variables than in scenario {node.scenario!r}; list "
                "each variable once"
            )
        return node

    def finish(self) -> tuple[ScenarioTree, ArraySource]:
        """The last stage is the scenario itself, and lists the variables that no node does."""
        paths, depth = self._paths, max(map(len, self._paths))
        alone = len(self._nodes) + np.arange(len(paths))
        labels = np.repeat(alone[:, None], depth + 1, axis=1)
        for row, path in zip(labels, paths, strict=True):
            row[: len(path)] = [node.number for node in path]
        tree = ScenarioTree(labels, self._probabilities())
        self._check_conditional_chances(tree.probabilities)

        parts: list[tuple[Family, list[tuple[str, ...]]]] = []
        for family in self._collection.families():
            alike, shape = defaultdict(list), family.structure
            for scenario in family.scenarios.tolist():
                alike[tuple(node.names for node in paths[scenario])].append(scenario)
            for tied, scenarios in alike.items():
                rest = tuple(filter(is_own, np.delete(shape.column_names, shape.listed).tolist()))
                stages = [*tied, *[()] * (depth - len(tied)), rest]
                parts.append((family.select(np.array(scenarios)), stages))
        names = [common_names((own[t] for _, own in parts), math.inf) for t in range(depth)]
        names.append(common_names(own[-1] for _, own in parts))
        scalars = tuple(tuple((name, ()) for name in stage) for stage in names)
        layout = Layout(scalars, self._collection.maximize)
        return tree, as_source(layout, [_relisted(*part, names) for part in parts])

    def _probabilities(self) -> Floats:
        if abs((total := math.fsum(self._chances)) - 1) > ROUNDING:
            raise ModelError(
                f"the scenarios' _mpisppy_probability sum to {total:.6g}, not 1; give all the "
                "scenarios' names, and tell the creator their number if it takes that"
            )
        return np.array([chance / total for chance in self._chances])

    def _check_conditional_chances(self, chances: Floats) -> None:
        mass = np.zeros(len(self._nodes))
        for path, chance in zip(self._paths, chances.tolist(), strict=True):
            mass[[node.number for node in path]] += chance
        for name, node in self._nodes.items():
            before = 0.0 if node.parent is None else mass[self._nodes[node.parent].number]
            if before and abs((implied := mass[node.number] / before) - node.chance) > ROUNDING:
                warnings.warn(
                    f"node {name!r} has the cond_prob {node.chance:.6g}, but the scenarios' "
                    f"_mpisppy_probability make it {implied:.6g}; rph goes by the scenarios', as "
                    "mpi-sppy's extensive form does",
                    ModelWarning,
                    stacklevel=5,
                )
                return


def _tied_variables(node: Any) -> list[Any]:
    """Those that mpi-sppy's extensive form ties. A surrogate follows from the others."""
    if not (hasattr(node, "name") and hasattr(node, "nonant_vardata_list")):
        raise ModelError(f"_mpisppy_node_list holds a {type(node).__name__}, not a ScenarioNode")
    surrogates = {id(variable) for variable in getattr(node, "surrogate_vardatas", ())}
    tied = [variable for variable in node.nonant_vardata_list if id(variable) not in surrogates]
    tied += getattr(node, "nonant_ef_suppl_vardata_list", ())
    for variable in tied:
        if getattr(variable, "ctype", None) is not Var or variable.is_indexed():
            name = getattr(variable, "name", variable)
            raise ModelError(f"node {node.name!r} lists {name!r}, which is no scalar of a Var")
    return tied


def _conditional_chance(node: Any) -> float:
    try:
        return float(value(node.cond_prob))
    except (AttributeError, TypeError, ValueError):
        return math.nan


def _probability(model: Any, scenarios: int) -> float:
    given = getattr(model, "_mpisppy_probability", None)
    if given is None or (isinstance(given, str) and given == "uniform"):
        return 1 / scenarios
    try:
        chance = float(value(given))
    except (TypeError, ValueError):
        chance = math.nan
    if not 0 <= chance <= 1 + ROUNDING:
        raise ModelError(f"_mpisppy_probability is {given!r}; give one from 0 to 1, or 'uniform'")
    return chance


def _with_names(family: Family, listed: list[str]) -> Family:
    """With the names that its nodes' first scenarios have for the listed variables."""
    shape = family.structure
    names = list(shape.column_names)
    for column, name in zip(shape.listed.tolist(), listed, strict=True):
        if names[column] != name and name in shape.column_names:
            raise ModelError(
                f"a node lists {names[column]!r} where an earlier scenario has {name!r}; list the "
                "same variables in the same order"
            )
        names[column] = name
    return family.with_structure(column_names=tuple(names))


def _relisted(family: Family, own: list[tuple[str, ...]], stages: list[list[str]]) -> Family:
    """With -1 for a variable that only other scenarios have in that stage."""
    columns = {name: column for column, name in enumerate(family.structure.column_names)}
    listed = [
        columns[name] if name in present else -1
        for present, stage in zip(map(set, own), stages, strict=True)
        for name in stage
    ]
    return family.with_structure(listed=np.array(listed, np.int64), reported=len(stages[-1]))
