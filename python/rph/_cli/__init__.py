"""The `rph` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import rph
from rph._cli import convert, info, solve

_FAILED, _BAD_INPUT = 1, 2
# What a shell reports for a process that SIGINT or SIGPIPE ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names come from the user's files, and the terminal may not have their letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            arguments = _parser().parse_args(argv)
            status: int = arguments.run(arguments)
            return status
        finally:
            print(end="", flush=True)
    except rph.ModelError as error:
        return _fail(f"error: {error}", _BAD_INPUT)
    except rph.SolveError as error:
        return _fail(f"error: {error}", _FAILED)
    except MemoryError:
        return _fail("error: out of memory; try fewer scenarios with --sample N", _FAILED)
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    except BrokenPipeError:
        _drop_output()
        return _BROKEN_PIPE
    except OSError as error:
        _drop_output()
        return _fail(f"error: {error}", _FAILED)


def _fail(message: str, status: int) -> int:
    print(f"rph: {message}", file=sys.stderr)
    return status


def _drop_output() -> None:
    """Python flushes once more as it exits, which would fail again and say so."""
    if sys.stdout is not None and sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise rph.ModelError(f"{message}; see `{self.prog} --help`")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rph", description=rph.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"rph {rph.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in (("solve", solve), ("info", info), ("convert", convert)):
        # An abbreviation that works today would break when a similar option is added.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
