"""Picks a command, and turns its failures into one line and an exit status."""

import argparse
import os
import signal
import sys
from collections.abc import Collection, Sequence
from importlib import import_module
from importlib.metadata import version
from typing import NoReturn

from pcbr.cli import display, endings
from pcbr.core.errors import PcbrError, UsageError, WithdrawnError

# Each is a module with `configure(parser)` and `run(arguments)`, imported only when it is used.
COMMANDS = {
    "demo": "watch two local servers hand over a range without learning which",
    "pack": "turn a file, a folder or a table into a dataset, and print its id",
    "serve": "answer private queries about a dataset",
    "get": "retrieve files, folders, blocks or a byte range",
    "lookup": "look keys up in a table of records",
    "ls": "list the dataset's files",
    "gateway": "serve the files over local HTTP, for unmodified programs",
    "info": "show what the servers hold",
    "verify": "check a dataset, and name its damaged messages",
    "bench": "measure how fast this machine answers",
    "plan": "compare what the schemes would cost",
    "completion": "print a script that completes these commands in bash or zsh",
    "explain": "print the paper's query tables for a small case",
}
_BROKEN_PIPE_STATUS = 141  # what a shell reports for SIGPIPE
# A signal ends these at once. They leave nothing behind, and they go on to import CuPy or Dask,
# where an exception could be lost.
_NEED_NO_CLEAN_UP = "serve", "bench"
_TAKE_MANY_WORDS = "get", "lookup"  # names or keys


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")


def build_parser(wanted: Collection[str]) -> tuple[argparse.ArgumentParser, dict[str, _Parser]]:
    """Return the main parser, and the parser of each wanted command.

    Only the wanted commands get their options, because that means importing their modules.
    """
    command_parsers = {}
    parser = _Parser(
        prog="pcbr",
        description="Read any range of a replicated dataset so that no single server learns which.",
        allow_abbrev=False,  # a new option must not make an old command line ambiguous
    )
    parser.add_argument("--version", action="version", version=f"pcbr {version('pcbr')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in wanted:
            module = import_module(f"pcbr.cli.commands.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
            command_parsers[name] = command
    return parser, command_parsers


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser, command_parsers = build_parser(wanted=words[:1])
    if command_parsers.keys() & _TAKE_MANY_WORDS and "--" not in words:
        # Words may stand on both sides of an option, which only a command's own parser allows.
        return command_parsers[words[0]].parse_intermixed_args(words[1:])
    return parser.parse_args(words or ["--help"])


def _run(words: Sequence[str]) -> None:
    arguments = _parse(words)
    display.quiet = getattr(arguments, "quiet", False)
    if words[0] not in _NEED_NO_CLEAN_UP:
        endings.unwind_on_signals()
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    finally:
        endings.exit_at_once_on_signals()


def dispatch() -> int:
    """Run the command that `sys.argv` names, and return its exit status."""
    display.set_up()
    try:
        _run(sys.argv[1:])
    except WithdrawnError as error:
        display.fail(error.advising("run the command again"))
        return 1
    except PcbrError as error:
        display.fail(str(error))
        return 2 if isinstance(error, UsageError) else 1
    except BrokenPipeError:
        # Python flushes stdout as it exits, which would fail again and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE_STATUS
    except OSError as error:
        display.fail(f"{error.filename or 'input or output failed'}: {error.strerror}")
        return 1
    except MemoryError:
        display.fail("out of memory; free some, or ask for less")
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return 0
