"""A stochastic program that is written one stage at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass

from numpy.typing import ArrayLike

from rph._errors import ModelError
from rph._graph.extensive import as_source
from rph._graph.graph import Node, PolicyGraph
from rph._graph.paths import all_paths, drawn_tree
from rph._graph.program import GraphProgram
from rph._graph.stage import Stage
from rph._graph.units import scaled
from rph._graph.validation import Validation
from rph._problem import Problem
from rph._program.risk import CVaR, Nested
from rph._types import StopCheck, never


@dataclass(eq=False)
class _Compiled:
    """What the problems that differ only in their risk measure share."""

    program: GraphProgram | None = None


class StagewiseProblem:
    """Optimise the expected sum of the stages' objectives, along the paths of a graph.

    `build(node)` returns that node's `Stage`. It is called once for each node, when a solver first
    needs it. `initial` has the value with which each state enters the first stage.
    """

    _validation: Validation | None = None

    def __init__(
        self,
        graph: PolicyGraph,
        build: Callable[[Node], Stage],
        *,
        initial: Mapping[str, ArrayLike],
    ) -> None:
        if not isinstance(graph, PolicyGraph):
            raise ModelError(
                f"the first argument must be an rph.PolicyGraph, not {type(graph).__name__}; make "
                "one with PolicyGraph.linear, markov, cyclic or from_edges"
            )
        if not callable(build):
            raise ModelError(
                f"build must be a function from a node to an rph.Stage, not {type(build).__name__}"
            )
        if not isinstance(initial, Mapping):
            raise ModelError('initial must be a dict from name to value, such as {"level": 100}')
        self.graph = graph
        self._build: Callable[[Node], Stage] | None = build
        self._initial, self._compiled = deepcopy(dict(initial)), _Compiled()
        self._risk: CVaR | Nested | None = None

    @classmethod
    def _of(cls, program: GraphProgram, validation: Validation | None = None) -> StagewiseProblem:
        """One without a model, from arrays that are not yet scaled."""
        problem = cls.__new__(cls)
        problem.graph, problem._build, problem._risk = program.graph, None, None
        problem._compiled, problem._validation = _Compiled(scaled(program)), validation
        return problem

    def with_risk(self, risk: CVaR | Nested) -> StagewiseProblem:
        """The same model judged by `risk`, which replaces the mean or any earlier measure.

        SDDP takes only a `Nested` one. A bare `CVaR` is of the total cost, for `to_tree`.
        """
        if not isinstance(risk, CVaR | Nested):
            raise ModelError(f"risk is {risk!r}; give a measure such as rph.Nested(rph.CVaR(0.9))")
        problem = copy(self)
        problem._risk = risk
        return problem

    def to_tree(
        self, branching: int | Sequence[int] | None = None, *, seed: int | None = 0
    ) -> Problem:
        """The ordinary `Problem`, for the other solvers and the analyses.

        Its tree is the whole one, or has `branching` draws at each stage after the first. A list
        gives each of those stages its own number, and a cyclic graph its horizon. If the first
        stage is random, an empty stage comes before it.
        """
        program = self._program()
        paths = all_paths(program) if branching is None else drawn_tree(program, branching, seed)
        problem = Problem._of(*as_source(program, paths))
        return problem.with_risk(self._risk) if self._risk else problem

    def __repr__(self) -> str:
        return f"<StagewiseProblem: {self.graph._size}{f', {self._risk}' if self._risk else ''}>"

    def _program(self) -> GraphProgram:
        program = self._compile(never)
        assert program is not None
        return program

    def _compile(self, stop: StopCheck) -> GraphProgram | None:
        """None if `stop()` comes first."""
        if self._compiled.program is None and self._build:
            from rph._graph.compiler import compile_graph

            program = compile_graph(self.graph, self._build, self._initial, stop)
            self._compiled.program = program and scaled(program)
        return self._compiled.program
