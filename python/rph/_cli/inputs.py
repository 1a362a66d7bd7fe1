"""The input files in JSON: StochOptFormat and MSPFormat, told apart by their names."""

import argparse
import os
from pathlib import Path

import rph
from rph._formats.json_file import input_path
from rph._formats.mspformat.reader import NAME, lattice_of

# An archive goes to a JSON reader, which says what it is.
_ENDINGS = ".json", ".json.gz", ".zip", ".tar", ".tar.gz", ".tgz"


def is_json(path: str) -> bool:
    return path.lower().endswith(_ENDINGS) and not os.path.isdir(path)


def json_files(arguments: argparse.Namespace) -> dict[str, Path]:
    """By their roles."""
    if arguments.stoch is not None:
        raise rph.ModelError(f"MSPFormat has only a problem and a lattice, not {arguments.stoch}")
    path = input_path(arguments.core)
    if not os.path.exists(path):
        raise rph.ModelError(f"{path} does not exist")
    if arguments.time is None and not NAME.fullmatch(path.name):
        return {"file": path}
    return {"problem": path, "lattice": lattice_of(path, arguments.time)}


def read_json_files(files: dict[str, Path]) -> rph.StagewiseProblem:
    if "file" in files:
        return rph.read_stochoptformat(files["file"])
    return rph.read_mspformat(files["problem"], files["lattice"])
