"""Write a problem as SMPS files, or its extensive form as one MPS file."""

import argparse
from pathlib import Path

import rph
from rph._cli import problem
from rph._cli.arguments import add_inherit, whole
from rph._export.smps import smps_paths
from rph._results.atomic import as_path, check_writable
from rph._results.summary import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        metavar="INPUT",
        nargs="+",
        help="a .py model; an SMPS stem, folder or .smps file; or the core, time and stoch files",
    )
    parser.add_argument(
        "output", metavar="OUTPUT", help="a .mps or .mps.gz file, or else the SMPS files' stem"
    )
    add_inherit(parser)
    problem.add_arguments(parser)
    parser.add_argument("--seed", metavar="N", type=whole(0), help="for the sample (default: 0)")


def run(arguments: argparse.Namespace) -> int:
    if len(arguments.inputs) not in (1, 3):
        raise rph.ModelError("give one input or the three SMPS files, and then the output")
    arguments.core, arguments.time, arguments.stoch = [*arguments.inputs, None, None][:3]
    name = Path(arguments.output).name.lower()
    is_extensive = name.endswith((".mps", ".mps.gz"))
    if not is_extensive and name.endswith((".lp", ".nl", ".py", ".gz", ".bz2", ".xz")):
        raise rph.ModelError(f"cannot write {arguments.output}; give a .mps file or an SMPS stem")
    paths = [as_path(arguments.output)] if is_extensive else smps_paths(arguments.output)
    problem.check_not_inputs(arguments, paths)
    for path in paths:
        check_writable(path)
    loaded = problem.load(arguments)
    tree = loaded.to_tree() if isinstance(loaded, rph.StagewiseProblem) else loaded
    (rph.write_mps if is_extensive else rph.write_smps)(tree, arguments.output)
    for path in paths:
        print(printable(str(path)))
    return 0
