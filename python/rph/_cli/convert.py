"""Write a problem as SMPS files or in StochOptFormat, or its extensive form as one MPS file."""

import argparse
from pathlib import Path
from typing import cast

import rph
from rph._cli import problem
from rph._cli.arguments import add_inherit, whole
from rph._cli.inputs import is_json
from rph._export.smps import smps_paths
from rph._formats.mspformat.reader import NAME
from rph._results.atomic import as_path, check_writable
from rph._results.summary import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        metavar="INPUT",
        nargs="+",
        help="a .py model; a .nc network; an SMPS stem, folder or .smps file; the core, time "
        "and stoch files; a .sof.json file; or a .problem.json file, with or without its lattice",
    )
    parser.add_argument(
        "output",
        metavar="OUTPUT",
        help="a .mps[.gz] or .sof.json[.gz] file, or else the SMPS files' stem",
    )
    add_inherit(parser)
    problem.add_arguments(parser)
    parser.add_argument("--seed", metavar="N", type=whole(0), help="for the sample (default: 0)")


def run(arguments: argparse.Namespace) -> int:
    inputs, name = arguments.inputs, Path(arguments.output).name.lower()
    if len(inputs) not in (1, 2 if is_json(inputs[0]) else 3):
        raise rph.ModelError(
            "give one input, the three SMPS files or the two of MSPFormat, and then the output"
        )
    arguments.core, arguments.time, arguments.stoch = [*inputs, None, None][:3]
    is_extensive = name.endswith((".mps", ".mps.gz"))
    is_stagewise = name.endswith((".json", ".json.gz")) and not NAME.fullmatch(name)
    is_one_file = is_extensive or is_stagewise
    if not is_one_file and name.endswith(
        (".lp", ".nl", ".nc", ".py", ".json", ".gz", ".bz2", ".xz")
    ):
        raise rph.ModelError(
            f"cannot write {arguments.output}; give a .mps file or an SMPS stem, or for "
            "StochOptFormat a .sof.json file"
        )
    paths = [as_path(arguments.output)] if is_one_file else smps_paths(arguments.output)
    problem.check_not_inputs(arguments, paths)
    for path in paths:
        check_writable(path)
    loaded = problem.load(arguments, is_stagewise)
    if is_stagewise:
        rph.write_stochoptformat(cast(rph.StagewiseProblem, loaded), arguments.output)
    else:
        tree = loaded.to_tree() if isinstance(loaded, rph.StagewiseProblem) else loaded
        (rph.write_mps if is_extensive else rph.write_smps)(tree, arguments.output)
    for path in paths:
        print(printable(str(path)))
    return 0
