"""The arguments that say which problem to take: its files, a sample of it, and a risk measure."""

import argparse
import os
import re
from collections.abc import Iterable
from pathlib import Path

import rph
from rph._cli.arguments import is_model, number, whole
from rph._cli.models import load_model
from rph._frontends.smps.files import locate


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
        help="for a scenario_creator: one of the model's options, such as branching_factors=3,3",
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


def load(arguments: argparse.Namespace) -> rph.Problem | rph.StagewiseProblem:
    if arguments.cvar is None and arguments.cvar_weight is not None:
        raise rph.ModelError("--cvar-weight needs a level; add --cvar LEVEL")
    weight = 1.0 if arguments.cvar_weight is None else arguments.cvar_weight
    risk = None if arguments.cvar is None else rph.CVaR(level=arguments.cvar, weight=weight)
    problem = _from_model(arguments) if is_model(arguments.core) else _from_smps(arguments)
    return problem if risk is None else problem.with_risk(risk)


def check_not_inputs(arguments: argparse.Namespace, outputs: Iterable[Path]) -> None:
    given = arguments.core, arguments.time, arguments.stoch
    inputs = [arguments.core] if is_model(arguments.core) else [arguments.core, *locate(*given)]
    for path in outputs:
        if os.path.realpath(path) in map(os.path.realpath, inputs):
            raise rph.ModelError(f"{path} is an input; choose another name")


def _from_model(arguments: argparse.Namespace) -> rph.Problem | rph.StagewiseProblem:
    if arguments.time is not None:
        raise rph.ModelError(f"{arguments.core} is a whole model; leave out {arguments.time}")
    if arguments.sample is not None:
        raise rph.ModelError("--sample is for SMPS files; for a Python model use --scenarios N")
    return load_model(Path(arguments.core), arguments.scenarios, dict(arguments.set))


def _from_smps(arguments: argparse.Namespace) -> rph.Problem:
    if arguments.scenarios is not None or arguments.set:
        raise rph.ModelError(
            "--scenarios and --set are for a model in a .py file; for SMPS files use --sample N"
        )
    paths = arguments.core, arguments.time, arguments.stoch
    return rph.read_smps(
        *paths, sample=arguments.sample, seed=arguments.seed or 0, inherit=arguments.inherit
    )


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
