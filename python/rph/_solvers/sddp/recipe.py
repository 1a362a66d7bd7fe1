"""All that a run of SDDP is made from, in any process."""

from __future__ import annotations

from typing import NamedTuple

from rph import _core
from rph._graph.program import GraphProgram
from rph._policy.cuts import native_graph
from rph._program.risk import CVaR
from rph._solvers.sddp.options import Options
from rph._solvers.sddp.start import Start


class Recipe(NamedTuple):
    program: GraphProgram
    measure: CVaR | None
    start: Start
    """Its tables are the floors, if no earlier cuts hold."""
    options: Options

    def open(self, graph: _core.SddpGraph | None = None) -> _core.SddpRun:
        """`graph` is the program's, if it has been made already."""
        graph = graph or native_graph(self.program, self.measure)
        run = _core.SddpRun(graph, list(self.start.tables), self.options)
        self.start.prepare(run)
        return run
