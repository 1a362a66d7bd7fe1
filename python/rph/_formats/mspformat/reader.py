"""`read_mspformat`, and finding its two files."""

import os
import re
from pathlib import Path

import numpy as np

from rph._errors import ModelError
from rph._formats.json_file import input_path, read_json
from rph._formats.mspformat.lattice import read_lattice
from rph._formats.mspformat.merging import merged
from rph._formats.mspformat.problem_file import read_problem
from rph._formats.template import graph_program
from rph._frontends.smps.files import PathLike
from rph._graph.problem import StagewiseProblem

NAME = re.compile(r"(.*)\.(problem|lattice)\.json(\.gz)?", re.IGNORECASE)


def read_mspformat(
    problem_file: PathLike, lattice_file: PathLike | None = None
) -> StagewiseProblem:
    """Read a problem in MSPFormat. Either file may be gzipped.

    Without `lattice_file`, the lattice of `name.problem.json` is `name.lattice.json` beside it.
    The states are the variables that a later stage uses, and a lattice of independent outcomes
    becomes a linear graph.
    """
    chain, maximize = read_problem(read_json(path := input_path(problem_file)))
    states = chain.link(path)
    names = [own.parameters for own in chain.models]
    graph, nodes = merged(read_lattice(lattice_of(path, lattice_file), [*names]), chain.models)
    initial = np.zeros(len(chain.models[0].incoming))
    return StagewiseProblem._of(graph_program(path, graph, nodes, states, initial, maximize)[0])


def lattice_of(problem: Path, given: PathLike | None) -> Path:
    if given is not None:
        return input_path(given)
    remedy = "give the lattice file after the problem file"
    if not (match := NAME.fullmatch(problem.name)):
        raise ModelError(f"{problem} does not end in .problem.json, so {remedy}")
    names = [problem.with_name(f"{match[1]}.lattice.json{end}") for end in ("", ".gz")]
    if len(found := [own for own in names if os.path.exists(own)]) == 1:
        return found[0]
    both, joint = ("both", "and") if found else ("neither", "nor")
    raise ModelError(f"found {both} {names[0]} {joint} {names[1].name}; {remedy}")
