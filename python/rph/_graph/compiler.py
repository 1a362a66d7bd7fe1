"""From `build` to arrays. Each front end is imported only when a stage needs it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rph._errors import ModelError, in_node
from rph._frontends.global_state import LOCK
from rph._graph.graph import Node, PolicyGraph
from rph._graph.program import GraphProgram, StageProgram, joined
from rph._graph.stage import Stage
from rph._program.dual_rows import Names
from rph._tree.labels import WrittenAxis
from rph._types import StopCheck

if TYPE_CHECKING:
    from rph._graph.cvxpy_compiler import CvxpyCompiler
    from rph._graph.pyomo_compiler import PyomoCompiler


def compile_graph(
    graph: PolicyGraph, build: Callable[[Node], Stage], initial: Mapping[str, Any], stop: StopCheck
) -> GraphProgram | None:
    """Not yet scaled. None if `stop()` comes first."""
    with LOCK:
        compiler = _Compiler(graph, list(initial))
        for place, node in enumerate(graph):
            if stop():
                return None
            with in_node(node.name):
                stage = compiler.checked(build(node), place)
            compiler.add(stage, place)
        if len(compiler.stages) < len(graph) and not compiler.cvxpy.finish(stop):
            return None
    stages, states = [compiler.stages[place] for place in range(len(graph))], compiler.states
    units = [np.ones(stage.family.structure.columns) for stage in stages]
    start = joined(initial, states, "initial", compiler.axis)
    # A file can hold no other labels.
    orders = compiler.axis.orders
    labels = tuple(own for own in orders if all(type(label) in (str, int) for label in own))
    return GraphProgram(graph, states, start, compiler.maximize, labels, stages, units, 1.0)


class _Compiler:
    def __init__(self, graph: PolicyGraph, names: list[str]) -> None:
        self._nodes, self._names = graph._nodes, names
        self.axis = WrittenAxis(graph._fit.labels if graph._fit else ())
        self.stages: dict[int, StageProgram] = {}
        self.states: Names = ()
        self.maximize = False
        """These two are the first node's."""

    @cached_property
    def cvxpy(self) -> CvxpyCompiler:
        from rph._graph.cvxpy_compiler import CvxpyCompiler

        return CvxpyCompiler(self._nodes, self.stages)

    @cached_property
    def pyomo(self) -> PyomoCompiler:
        from rph._graph.pyomo_compiler import PyomoCompiler

        return PyomoCompiler()

    def checked(self, stage: object, place: int) -> Stage:
        if not isinstance(stage, Stage):
            raise ModelError(f"build returned {type(stage).__name__}; it must return an rph.Stage")
        if missing := [name for name in self._names if name not in stage.states]:
            raise ModelError(
                f"the state {missing[0]!r} is missing; every stage lists all the states of "
                "`initial`, and one that it does not change as (x, x)"
            )
        if not place:
            self.states = tuple((name, stage._shapes[name]) for name in self._names)
            if stage._pyomo:
                named = {name: stage._pyomo.outgoing[name] for name in self._names}
                self.states = self.pyomo.alignment.indexed_names(named)
        # Pyomo's shapes count once their indices are in the first node's order.
        for name, shape in () if stage._pyomo else self.states:
            if (own := stage._shapes[name]) != shape:
                raise ModelError(
                    f"the state {name!r} has shape {own}, but {shape} in the first node"
                )
        if extra := [name for name in stage.states if name not in self._names]:
            raise ModelError(f"the state {extra[0]!r} has no initial value; add it to initial=")
        return stage

    def add(self, stage: Stage, place: int) -> None:
        name = self._nodes[place].name
        if stage._pyomo:
            with in_node(name):
                is_checked = place in (0, len(self._nodes) - 1)
                self.stages[place], maximize = self.pyomo.compile(stage, self.states, is_checked)
        else:
            maximize = self.cvxpy.add(place, stage, self.states, self.axis)
        if not place:
            self.maximize = maximize
        if maximize != self.maximize:
            raise ModelError(
                f"node {name!r} and the first node differ in whether they minimise or maximise; "
                "use one sense, negating an objective where needed"
            )
