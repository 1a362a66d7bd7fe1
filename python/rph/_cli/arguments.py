"""Arguments that the subcommands share, and checks that run before any file is read."""

import argparse
import math
import os
from collections.abc import Callable

from rph._frontends.smps.outcomes import INHERIT_RULES


def add_common(parser: argparse.ArgumentParser, alone: str) -> None:
    """`alone` says what else the first argument may be."""
    parser.add_argument(
        "core",
        metavar="CORE",
        help=f"the SMPS core file; or alone, {alone}; or a .sof.json or .problem.json file",
    )
    parser.add_argument(
        "time", metavar="TIME", nargs="?", help="the time file, or a .problem.json file's lattice"
    )
    parser.add_argument("stoch", metavar="STOCH", nargs="?", help="the stoch file")
    add_inherit(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_inherit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--inherit",
        choices=INHERIT_RULES,
        default="parent",
        help="where the entries that a scenario omits come from (default: parent)",
    )


def is_model(path: str) -> bool:
    return path.endswith(".py") and not os.path.isdir(path)


def is_network(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(".nc") and not os.path.isdir(path)


def whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number >= {least}")
        return int(text)

    return convert


def groups(text: str) -> int | str:
    if text not in ("auto", "none") and not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, none or a whole number >= 1")
    return int(text) if text.isdecimal() else text


def number(text: str) -> float:
    """Its range is for the library to check."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return value
