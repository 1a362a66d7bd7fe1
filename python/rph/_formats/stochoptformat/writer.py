"""`write_stochoptformat`."""

import json
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from rph._errors import ModelError
from rph._export.names import distinct
from rph._export.output import replacing_compressed
from rph._formats.stochoptformat.stage_writer import StageWriter
from rph._frontends.smps.files import PathLike
from rph._graph.paths import ROOT
from rph._graph.problem import StagewiseProblem
from rph._graph.program import GraphProgram
from rph._graph.validation import Validation
from rph._program.layout import element_names
from rph._results.atomic import as_path, check_writable
from rph._types import Floats

_MOST_REPEATS = 10_000
"""Of all validation scenarios together, where their probabilities differ."""


def write_stochoptformat(problem: StagewiseProblem, path: PathLike) -> None:
    """Write a stage-wise problem in StochOptFormat 1.0, gzipped if the name ends in `.gz`.

    An array becomes scalars such as `level[0]`. Validation scenarios are kept, and a risk measure
    is refused. An earlier file stays whole until the new one is.
    """
    if not isinstance(problem, StagewiseProblem):
        raise ModelError(
            f"StochOptFormat holds an rph.StagewiseProblem, not a {type(problem).__name__}; write "
            "a problem on a tree as SMPS or MPS"
        )
    if problem._risk:
        raise ModelError(
            f"StochOptFormat cannot hold the risk measure {problem._risk}; write the problem "
            "without it, and apply it again after reading"
        )
    check_writable(path := as_path(path))
    program = problem._program()
    with replacing_compressed(path) as file:
        for piece in _pieces(program, problem._validation):
            file.write(piece.encode())


def _text(value: Any) -> str:
    return json.dumps(value, allow_nan=False, separators=(",", ":"))


def _pieces(program: GraphProgram, validation: Validation | None) -> Iterator[str]:
    """A line for each node, subproblem and scenario. Equal subproblems are written once."""
    graph, repeats = program.graph, _repeats(validation.probabilities) if validation else []
    names = distinct([str(node.name) for node in graph])
    states = distinct(element_names(program.states))

    def successors(place: int) -> dict[str, float]:
        return {names[child]: min(p, 1.0) for child, p in graph._after(place)}

    initial = dict(zip(states, program.initial.tolist(), strict=True))
    root = {"state_variables": initial, "successors": successors(ROOT)}
    yield f'{{"version":{{"major":1,"minor":0}},\n"root":{_text(root)},\n"nodes":{{'
    subproblems, supports = dict[str, str](), dict[int, list[dict[str, float]]]()
    for place, stage in enumerate(program.stages):
        more = validation.tables.get(place) if validation else None
        writer, count = StageWriter(program, stage, states, more), len(stage.probabilities)
        node = {
            "subproblem": subproblems.setdefault(_text(writer.subproblem()), names[place]),
            "realizations": [
                {"probability": chance, "support": writer.support(row)}
                for row, chance in enumerate(stage.probabilities.tolist())
            ],
            "successors": successors(place),
        }
        if more is not None:
            supports[place] = [writer.support(count + row) for row in range(len(more))]
        yield f"{',' * bool(place)}\n{_text(names[place])}:{_text(node)}"
    yield '},\n"subproblems":{'
    for index, (text, name) in enumerate(subproblems.items()):
        yield f"{',' * bool(index)}\n{_text(name)}:{text}"
    yield '},\n"validation_scenarios":['
    for index, path in enumerate(np.repeat(np.arange(len(repeats)), repeats) if repeats else ()):
        assert validation is not None
        steps = zip(validation.nodes[path].tolist(), validation.rows[path].tolist(), strict=True)
        scenario = [{"node": names[k], "support": supports[k][row]} for k, row in steps if k >= 0]
        yield f"{',' * bool(index)}\n{_text(scenario)}"
    yield "]}\n"


def _repeats(probabilities: Floats) -> list[int]:
    """The scenarios of version 1.0 are equally likely, so a likelier one is written more often."""
    if (probabilities == probabilities[0]).all():
        return [1] * len(probabilities)
    count = 1
    for chance in probabilities.tolist():
        count = math.lcm(count, Fraction(chance).limit_denominator(_MOST_REPEATS).denominator)
        if count > _MOST_REPEATS or abs(chance - round(chance * count) / count) > 1e-12:
            raise ModelError(
                "StochOptFormat 1.0 cannot hold the unequal probabilities of the test scenarios; "
                f"make them multiples of 1/{_MOST_REPEATS}, which are kept by repeating scenarios"
            )
    return [round(chance * count) for chance in probabilities.tolist()]
