"""`rph info` on a file that holds a stage-wise problem."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rph
from rph._cli.printing import print_table
from rph._frontends.smps.reader import count_text
from rph._graph.paths import horizon
from rph._graph.program import GraphProgram, StageProgram


def _count(part: Any) -> Callable[[StageProgram], int]:
    def nonzeros(stage: StageProgram) -> int:
        family = stage.family
        is_used = family.base != 0
        is_used[family.positions] = family.values.any(axis=0)
        return int(is_used[family.structure.spans[part]].sum())

    return nonzeros


_SIZES: dict[str, Callable[[StageProgram], int]] = {
    "rows": lambda own: own.family.structure.linear_rows,
    "columns": lambda own: own.family.structure.columns,
    "nonzeros": _count("matrix"),
    "integer_columns": lambda own: int(np.sum(own.family.structure.integer)),
    "quadratic_terms": _count("hessian"),
    "cones": lambda own: len(own.family.structure.cones),
    "random_variables": lambda own: len(own.parameters),
    "outcomes": lambda own: len(own.probabilities),
}


def describe(problem: rph.StagewiseProblem, files: dict[str, Path]) -> dict[str, Any]:
    program, validation = problem._program(), problem._validation
    return {
        "files": {role: str(path) for role, path in files.items()},
        "sense": "maximize" if program.maximize else "minimize",
        "stages": 1 + max(node.stage for node in program.graph),
        "nodes": len(program.graph),
        "cyclic": program.graph._is_cyclic,
        "scenarios": _scenarios(program),
        "states": len(program.initial),
        **{name: max(map(size, program.stages)) for name, size in _SIZES.items()},
        "validation_scenarios": len(validation.nodes) if validation else 0,
    }


def _scenarios(program: GraphProgram) -> int | None:
    """None if they have no end, or are too many for a float."""
    if (graph := program.graph)._is_cyclic:
        return None
    ways = (pair for step in horizon(program) for pair in step.items())
    count = sum(own for place, own in ways if not graph._after(place))
    return int(count) if count < 1e300 else None


def print_summary(report: dict[str, Any]) -> None:
    sizes = [f"{name.replace('_', ' ')} {report[name]:,}" for name in _SIZES if report[name]]
    countless = "infinitely many: the graph is cyclic" if report["cyclic"] else "over 1e300"
    print_table(
        [
            *report["files"].items(),
            ("sense", report["sense"]),
            *((name, f"{report[name]:,}") for name in ("stages", "nodes", "states")),
            ("scenarios", count_text(report["scenarios"]) if report["scenarios"] else countless),
            ("most in a node", ", ".join(sizes)),
            ("validation scenarios", f"{report['validation_scenarios']:,}"),
        ]
    )
