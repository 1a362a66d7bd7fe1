"""The files that `rph solve` writes: checked before the run, and written after it."""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

import rph
from rph._cli.arguments import is_network
from rph._cli.inputs import is_json, json_files
from rph._cli.networks import write_network
from rph._problem import compiled_of
from rph._report import series
from rph._report.export import check_output, write_duals, write_output
from rph._report.plot import check_plot_file, write_plot
from rph._results.atomic import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files = parser.add_argument_group("files")
    files.add_argument(
        "--output",
        metavar="FILE",
        type=Path,
        help="write the whole policy to a .csv or .json file, or the solved network to a .nc file",
    )
    files.add_argument(
        "--duals", metavar="FILE", type=Path, help="write every row's dual to a .csv or .json file"
    )
    files.add_argument(
        "--plot", metavar="FILE", type=Path, help="draw the result in a .png, .svg or .pdf file"
    )
    files.add_argument(
        "--plot-variable",
        metavar="NAME",
        help="the column or row to draw, or a pattern such as 'STOCK*'",
    )


def check(arguments: argparse.Namespace) -> None:
    if arguments.plot is None and arguments.plot_variable is not None:
        raise rph.ModelError("--plot-variable needs a file; add --plot FILE")
    used: tuple[str | Path | None, ...] = (
        arguments.core,
        arguments.time,
        arguments.stoch,
        arguments.checkpoint,
    )
    if is_json(arguments.core):
        used += tuple(json_files(arguments).values())
    if _wants_network(arguments) and not is_network(arguments.core):
        raise rph.ModelError(
            f"only a PyPSA network can be written to {arguments.output}; give a .csv or .json file"
        )
    taken = {os.path.realpath(path) for path in used if path is not None}
    for path, check_one in (
        (arguments.output, check_writable if _wants_network(arguments) else check_output),
        (arguments.duals, check_output),
        (arguments.plot, check_plot_file),
    ):
        if path is not None:
            if os.path.realpath(path) in taken:
                raise rph.ModelError(
                    f"{path} is an input or the checkpoint, or another output; choose another name"
                )
            taken.add(os.path.realpath(path))
            check_one(path)


def check_variable(arguments: argparse.Namespace, problem: rph.Problem) -> None:
    if arguments.plot_variable is not None:
        source = compiled_of(problem).front_end
        series.check_variable(source.layout, source.dual_names, arguments.plot_variable)


def write(arguments: argparse.Namespace, result: rph.Result) -> bool:
    """Say whether all were written. One that fails costs neither the others nor the summary."""
    if arguments.duals and result.status in ("infeasible", "unbounded"):
        print(f"rph: note: an {result.status} problem has no duals to write", file=sys.stderr)
        arguments.duals = None
    written, draw = True, partial(write_plot, variable=arguments.plot_variable)
    output = write_output
    if _wants_network(arguments):
        output = partial(write_network, network=arguments.network)
    for path, write_one in (
        (arguments.output, output),
        (arguments.plot, draw),
        (arguments.duals, write_duals),
    ):
        try:
            if path is not None:
                write_one(result, path)
        except (rph.ModelError, rph.SolveError) as error:
            print(f"rph: error: {error}", file=sys.stderr)
            written = False
    return written


def _wants_network(arguments: argparse.Namespace) -> bool:
    return arguments.output is not None and is_network(arguments.output)
