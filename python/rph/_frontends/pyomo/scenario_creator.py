"""A problem from mpi-sppy's `scenario_creator`. It reads the attributes that the creator attaches
to each model, and so needs no part of mpi-sppy or MPI."""

import inspect
import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Var, value

from rph._errors import ModelError, ModelWarning, in_scenario
from rph._frontends.base import ArraySource
from rph._frontends.consistency import ROUNDING
from rph._frontends.global_state import LOCK
from rph._frontends.pyomo.across import Stated, excess_rows, indicated
from rph._frontends.pyomo.blocks import is_block
from rph._frontends.pyomo.collection import Collection, as_source
from rph._frontends.pyomo.components import check_model
from rph._frontends.pyomo.unsupported import StandIns, check_supported
from rph._program.across import Across
from rph._program.alignment import common_names
from rph._program.family import SIDES, Family, is_own
from rph._program.layout import Layout
from rph._program.risk import is_number
from rph._tree.tree import ScenarioTree
from rph._types import Floats

Place = tuple[bool, int]
"""Whether it is in a node's supplementary list, and where."""


class _Tie(NamedTuple):
    """What a node has at one place, as the first scenario that ties it there has it."""

    scenario: int
    name: str
    first: tuple[int, Place] | None
    """If the variable is listed before, the node's number and the place at which it first is."""


class _Node(NamedTuple):
    number: int
    parent: str | None
    scenario: str
    """The first through it."""
    length: int
    """Of its list of non-anticipative variables, with the surrogates."""
    ties: dict[Place, _Tie]
    names: dict[str, int]
    """Of the tied variables that are not listed before, each with its tie's scenario."""
    chance: float
    """Given the parent; NaN if the node does not say."""


def read_scenarios(
    creator: Callable[..., Any],
    scenario_names: Iterable[str],
    keywords: Mapping[str, Any],
    indicator: str | None,
    alpha: float | None,
) -> tuple[ScenarioTree, ArraySource]:
    if not callable(creator):
        raise ModelError(
            f"scenario_creator must be a function, not {type(creator).__name__}; from a module, "
            "give module.scenario_creator"
        )
    names = _checked_names(scenario_names)
    reader = _Reader(len(names), indicator, _required_probability(indicator, alpha))
    options = {"cc_indicator_var": indicator, "cc_alpha": alpha}
    if given := {name: own for name, own in options.items() if own is not None}:
        named = inspect.signature(creator).parameters
        keywords = {**keywords, **{name: own for name, own in given.items() if name in named}}
    with LOCK:
        for name in names:
            with in_scenario(repr(name)):
                reader.add(name, creator(name, **keywords))
    tree, source = reader.finish()
    return tree._named(names), source


def _required_probability(indicator: object, alpha: Any) -> float:
    """mpi-sppy's default for alpha is 0."""
    if indicator is None and alpha is not None:
        raise ModelError(
            "cc_alpha needs cc_indicator_var; name the binary variable that is 1 where the "
            "scenario's requirement is met"
        )
    if not isinstance(indicator, str | None):
        raise ModelError(f"cc_indicator_var is of type {type(indicator).__name__}; give its name")
    if alpha is not None and not (is_number(alpha) and 0 <= alpha < 1):
        raise ModelError(
            f"cc_alpha is {alpha!r}; it is the probability that may be given up, and must be at "
            "least 0 and below 1"
        )
    return 1.0 - float(alpha or 0)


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
    def __init__(self, scenarios: int, indicator: str | None, probability: float) -> None:
        self._indicator, self._required = indicator, probability
        self._across: tuple[Across, ...] = ()
        self._collection, self._count = Collection(scenarios), scenarios
        self._nodes: dict[str, _Node] = {}
        self._paths: list[list[_Node]] = []
        self._chances: list[float] = []
        self._tied: list[tuple[tuple[str, ...], ...]] = []
        """For each scenario and each of its nodes, the names of the variables that it ties."""
        self._stand_ins = StandIns()

    def add(self, scenario: str, model: Any) -> None:
        check_model(model)
        check_supported(model)
        nodes = getattr(model, "_mpisppy_node_list", None)
        if not isinstance(nodes, list | tuple) or not nodes:
            raise ModelError(
                "the model has no _mpisppy_node_list; call sputils.attach_root_node on it, or "
                "attach a list of ScenarioNode"
            )
        path: list[_Node] = []
        listed: list[dict[str, Any]] = []
        firsts: dict[int, tuple[int, Place]] = {}
        parent = None
        for given in nodes:
            variables, chance = _tied_variables(given), _conditional_chance(given)
            length = len(given.nonant_vardata_list)
            found = _Node(len(self._nodes), parent, scenario, length, {}, {}, chance)
            path.append(node := self._known(parent := str(given.name), found))
            listed.append(self._tie(node, parent, variables, firsts))
            self._stand_ins.add(parent, model, listed[-1])
        chance, names = _probability(model, self._count), [name for own in listed for name in own]
        members = [variable for own in listed for variable in own.values()]
        rename, excesses = partial(_with_names, listed=names), excess_rows(self._indicated(model))
        self._collection.add(model, members, len(listed[0]), rename, excesses)
        tied = tuple(map(tuple, listed))
        self._tied.append(self._tied[-1] if self._tied[-1:] == [tied] else tied)
        self._paths.append(path)
        self._chances.append(chance)

    def _indicated(self, model: Any) -> Stated:
        found = {} if self._indicator is None else indicated(model, self._indicator, self._required)
        self._across = self._across or tuple(found)
        if odd := {own.name for own in found.keys() ^ set(self._across)}:
            raise ModelError(
                f"only some scenarios have the indicator {min(odd)!r}; give it the same indices in "
                "all"
            )
        return found

    def _tie(
        self,
        node: _Node,
        title: str,
        variables: dict[Place, Any],
        firsts: dict[int, tuple[int, Place]],
    ) -> dict[str, Any]:
        """The variables that are new on the path, under the node's names for their places."""
        own, names = {}, self._collection.names(variables.values())
        for (place, variable), name in zip(variables.items(), names, strict=True):
            first = firsts.get(id(variable))
            firsts.setdefault(id(variable), (node.number, place))
            if (tie := node.ties.get(place)) is None:
                name = f"{name}#{len(node.ties)}" if name in node.names else name
                tie = node.ties[place] = _Tie(len(self._paths), name, first)
            if tie.first != first:
                raise ModelError(
                    f"node {title!r} repeats other variables than in scenario {node.scenario!r}; "
                    "list each variable once"
                )
            if first is None:
                own[tie.name] = variable
                node.names.setdefault(tie.name, tie.scenario)
        return own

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
        if node.length != own.length:
            raise ModelError(
                f"node {name!r} has {own.length} non-anticipative variables, but {node.length} in "
                f"scenario {node.scenario!r}; list the same ones in both"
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
                alike[self._tied[scenario]].append(scenario)
            for tied, scenarios in alike.items():
                rest = tuple(filter(is_own, np.delete(shape.column_names, shape.listed).tolist()))
                stages = [*tied, *[()] * (depth - len(tied)), rest]
                parts.append((family.select(np.array(scenarios)), stages))
        names = [common_names((own[t] for _, own in parts), math.inf) for t in range(depth)]
        names.append(common_names(own[-1] for _, own in parts))
        order = self._collection.order
        if self._collection.is_hashed:
            names = [order.sorted(sorted(stage)) for stage in names]
        scalars = tuple(tuple((name, ()) for name in stage) for stage in names)
        in_sets = tuple(order.sorted(dict.fromkeys(name for stage in names for name in stage)))
        layout = Layout(
            scalars,
            self._collection.maximize,
            pyomo_order=in_sets,
            across=self._across,
            pyomo_models=self._collection.recording.models(self._own_names(parts, names)),
        )
        source = as_source(layout, [_relisted(*part, names) for part in parts], order)
        return tree, replace(source, compiled=self._with_untied_free(source.compiled, layout))

    def _own_names(
        self, parts: list[tuple[Family, list[tuple[str, ...]]]], stages: list[list[str]]
    ) -> list[tuple[str, ...]]:
        """Each scenario's for the listed scalars, which go by the names of their nodes."""
        names: list[tuple[str, ...]] = [()] * self._count
        for family, (*tied, rest) in parts:
            places = [(t, name) for t, own in enumerate(tied) for name in own]
            known: dict[int, tuple[str, ...]] = {}
            for scenario in family.scenarios.tolist():
                if id(listed := self._collection.recording.listed[scenario]) not in known:
                    own = dict(zip(places, listed, strict=True))
                    own |= {(len(tied), name): name for name in rest}
                    known[id(listed)] = tuple(
                        own.get((t, name), "") for t, stage in enumerate(stages) for name in stage
                    )
                names[scenario] = known[id(listed)]
        return names

    def _with_untied_free(self, families: list[Family], layout: Layout) -> list[Family]:
        """A scenario that has a surrogate where others tie a variable must leave that to them. Its
        column for it is in no row, and gets the bounds that one of them has."""
        untied: dict[int, list[tuple[int, int]]] = defaultdict(list)
        columns = [layout.places(stage) for stage in range(len(layout.stages) - 1)]
        for scenario, (path, tied) in enumerate(zip(self._paths, self._tied, strict=True)):
            for node, own, places in zip(path, tied, columns, strict=False):
                for name in node.names.keys() - own if len(own) < len(node.names) else ():
                    untied[scenario].append((int(places[name]), node.names[name]))
        if not untied:
            return families
        bounds = np.zeros((2, self._count, layout.size))
        spans = [
            np.array([own.structure.spans[side].start + own.structure.listed for side in SIDES])
            for own in families
        ]
        for family, span in zip(families, spans, strict=True):
            for side, places in zip(bounds, span, strict=True):
                side[family.scenarios] = family.read(places)
        for scenario, pairs in untied.items():
            for column, owner in pairs:
                bounds[:, scenario, column] = bounds[:, owner, column]
        return [
            family.with_numbers(span.ravel(), np.hstack(list(bounds[:, family.scenarios])))
            for family, span in zip(families, spans, strict=True)
        ]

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


def _tied_variables(node: Any) -> dict[Place, Any]:
    """Those that mpi-sppy's extensive form ties. A surrogate is not tied, but keeps its place."""
    if not (hasattr(node, "name") and hasattr(node, "nonant_vardata_list")):
        raise ModelError(f"_mpisppy_node_list holds a {type(node).__name__}, not a ScenarioNode")
    surrogates = {id(variable) for variable in getattr(node, "surrogate_vardatas", ())}
    main = enumerate(node.nonant_vardata_list)
    tied = {(False, k): variable for k, variable in main if id(variable) not in surrogates}
    tied |= {(True, k): v for k, v in enumerate(getattr(node, "nonant_ef_suppl_vardata_list", ()))}
    for variable in tied.values():
        if getattr(variable, "ctype", None) is not Var or variable.is_indexed():
            name = getattr(variable, "name", variable)
            remedy = f"; as mpi-sppy needs, list *{name}.component_data_objects(pyo.Var)"
            raise ModelError(
                f"node {node.name!r} lists {name!r}, which is no scalar of a Var"
                + remedy * is_block(variable)
            )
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
