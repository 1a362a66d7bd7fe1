"""The public SMPS instances, in `../shared/smps` beside the checkout or in $RPH_TEST_INSTANCES.

Those in StochOptFormat and MSPFormat are in `formats`, next to that folder.
"""

import csv
import functools
import os
from pathlib import Path

from optional import absent

import rph

_BESIDE = Path(__file__).resolve().parents[2] / "shared" / "smps"
FOLDER = Path(os.environ.get("RPH_TEST_INSTANCES", _BESIDE))


@functools.cache
def _table():
    index = FOLDER / "optima.tsv"
    if not index.is_file():
        return {}
    with index.open(newline="") as file:
        return {entry["name"]: entry for entry in csv.DictReader(file, delimiter="\t")}


def rows(*kinds):
    """The names of the instances of these kinds (default: all), for `parametrize`.

    Where the folder is absent there is one stand-in, so that the test skips or fails visibly.
    """
    if not _table():
        return ["absent"]
    return [name for name, entry in _table().items() if not kinds or entry["kind"] in kinds]


def row(name):
    """An instance's line of optima.tsv, as a dict of strings."""
    if name not in _table():
        absent(
            f"the public SMPS instance {name} is not in {FOLDER}; see docs/reference/instances.md"
        )
    return _table()[name]


def paths(name):
    """The core, time and stoch files."""
    return [FOLDER / row(name)[part] for part in ("core", "time", "stoch")]


def stagewise_file(name):
    if not (path := FOLDER.parent / "formats" / name).is_file():
        absent(f"the public instance {path} is absent; see docs/reference/instances.md")
    return path


def load(name, **options):
    return rph.read_smps(*paths(name), **options)


def optimum(name):
    return float(row(name)["optimum"])
