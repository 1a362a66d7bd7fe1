"""The arguments that say which problem to take: its files, a sample of it, and a risk measure."""

import argparse
import os
import re
from collections.abc import Iterable
from pathlib import Path

import rph
from rph._cli.arguments import is_model, is_network, number, whole
from rph._cli.creators import CHANCE_OPTIONS
from rph._cli.inputs import is_json, json_files, read_json_files
from rph._cli.models import load_model
from rph._cli.networks import problem_of, read_network
from rph._formats.smps import as_stagewise, as_tree
from rph._frontends.smps.files import locate
from rph._frontends.smps.reader import SmpsModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    problem = parser.add_argument_group("problem")
    problem.add_argument(
        "--scenarios",
        metavar="N",
        type=_scenarios,
        help="for a scenario_creator: their number, or their names with commas between",
    )
    problem.add_argument(
        "--set",
        metavar="NAME=VALUE",
        type=_setting,
        action="append",
        default=[],
        help="an option of a scenario_creator or of a network, such as branching_factors=3,3",
    )
    problem.add_argument(
        "--cc-indicator-var",
        metavar="NAME",
        help="for a scenario_creator: the binary variable that is 1 where a requirement is met",
    )
    problem.add_argument(
        "--cc-alpha",
        metavar="A",
        type=number,
        help="the most probability with which that variable may be 0 (default: 0)",
    )
    problem.add_argument("--sample", metavar="N", type=whole(1), help="draw N scenarios at random")
    problem.add_argument(
        "--cvar",
        metavar="LEVEL",
        type=number,
        help="optimise the mean of the worst 1 - LEVEL share of outcomes",
    )
    problem.add_argument(
        "--cvar-weight",
        metavar="W",
        type=number,
        help="that mean's weight; the mean of all outcomes has 1 - W (default: 1)",
    )


def load(
    arguments: argparse.Namespace, stagewise: bool | None
) -> rph.Problem | rph.StagewiseProblem:
    """`stagewise` says how to read SMPS files. None leaves that to their size."""
    if arguments.cvar is None and arguments.cvar_weight is not None:
        raise rph.ModelError("--cvar-weight needs a level; add --cvar LEVEL")
    weight = 1.0 if arguments.cvar_weight is None else arguments.cvar_weight
    risk = None if arguments.cvar is None else rph.CVaR(level=arguments.cvar, weight=weight)
    if _chance_settings(arguments) and not is_model(arguments.core):
        raise rph.ModelError(
            "--cc-indicator-var and --cc-alpha are for a model in a .py file; SMPS files state "
            "chance constraints in a CHANCE section"
        )
    if is_model(arguments.core):
        problem = _from_model(arguments)
    elif is_network(arguments.core):
        problem = _from_network(arguments)
    elif is_json(arguments.core):
        problem = _from_json(arguments)
    else:
        problem = _from_smps(arguments, stagewise)
    return problem if risk is None else problem.with_risk(risk)


def check_not_inputs(arguments: argparse.Namespace, outputs: Iterable[Path]) -> None:
    given = arguments.core, arguments.time, arguments.stoch
    inputs = [arguments.core]
    if is_json(arguments.core):
        inputs += json_files(arguments).values()
    elif not (is_model(arguments.core) or is_network(arguments.core)):
        inputs += locate(*given)
    for path in outputs:
        if os.path.realpath(path) in map(os.path.realpath, inputs):
            raise rph.ModelError(f"{path} is an input; choose another name")


def _from_model(arguments: argparse.Namespace) -> rph.Problem | rph.StagewiseProblem:
    if arguments.time is not None:
        raise rph.ModelError(f"{arguments.core} is a whole model; leave out {arguments.time}")
    if arguments.sample is not None:
        raise rph.ModelError("--sample is for SMPS files; for a Python model use --scenarios N")
    settings, chance = dict(arguments.set), _chance_settings(arguments)
    if name := min(settings.keys() & chance.keys(), default=""):
        raise rph.ModelError(f"{name} is given both as an option and with --set; give it once")
    return load_model(Path(arguments.core), arguments.scenarios, settings | chance)


def _from_network(arguments: argparse.Namespace) -> rph.Problem:
    """The arguments keep the network, for the answer to be written to."""
    if arguments.time is not None:
        raise rph.ModelError(
            f"{arguments.core} is a whole network; leave out {arguments.time}, and name the file "
            "for the solved one with --output"
        )
    if arguments.scenarios is not None or arguments.sample is not None:
        raise rph.ModelError(
            f"--scenarios and --sample do not apply to {arguments.core}; leave them out"
        )
    arguments.network = read_network(Path(arguments.core), vars(arguments).get("quiet", False))
    return problem_of(arguments.network, dict(arguments.set))


def _chance_settings(arguments: argparse.Namespace) -> dict[str, str]:
    """In mpi-sppy they are options like the model's own."""
    return {name: str(own) for name in CHANCE_OPTIONS if (own := vars(arguments)[name]) is not None}


def _from_json(arguments: argparse.Namespace) -> rph.StagewiseProblem:
    if arguments.scenarios is not None or arguments.set or arguments.sample is not None:
        raise rph.ModelError(
            f"--scenarios, --set and --sample do not apply to {arguments.core}; leave them out"
        )
    return read_json_files(json_files(arguments))


def _from_smps(
    arguments: argparse.Namespace, stagewise: bool | None
) -> rph.Problem | rph.StagewiseProblem:
    if arguments.scenarios is not None or arguments.set:
        raise rph.ModelError(
            "--scenarios and --set are for a model in a .py file; for SMPS files use --sample N"
        )
    if stagewise and arguments.sample is not None:
        raise rph.ModelError(
            "--sample draws a tree, and a stage-wise problem has none; leave it out"
        )
    model = SmpsModel.read(arguments.core, arguments.time, arguments.stoch, arguments.inherit)
    if stagewise or (stagewise is None and arguments.sample is None and model.prefers_stages):
        return as_stagewise(model)
    return as_tree(model, arguments.sample, arguments.seed or 0)


def _scenarios(text: str) -> int | list[str]:
    # Such as 1e3 and 1,000 are meant as numbers, and must not become scenarios' names.
    if re.fullmatch(r"[-+\d._ ]+([eE]\d+|[kK])?|\d{1,3}(,\d{3})+", text):
        return whole(1)(text)
    return [name.strip() for name in text.split(",") if name.strip()]


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and (name := name.strip().replace("-", "_")).isidentifier()):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value
