"""Picks a command, and turns its failures into one line and an exit status."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import NoReturn

from pcbr.cli import display
from pcbr.core.errors import PcbrError, UsageError

# Each is a module with `configure(parser)` and `run(arguments)`, imported only when it is used.
COMMANDS = {
    "demo": "watch two local servers hand over a range without learning which",
    "pack": "turn a file or a folder into a dataset, and print its id",
    "serve": "answer private queries about a dataset",
    "get": "retrieve a file, a block or a byte range",
    "ls": "list the dataset's files",
    "gateway": "serve the files over local HTTP, for unmodified programs",
    "info": "show what the servers hold",
    "verify": "check a dataset, and name its damaged messages",
    "bench": "measure how fast this machine answers",
    "plan": "compare what the schemes would cost",
    "explain": "print the paper's query tables for a small case",
}
_BROKEN_PIPE = 141  # the status that a shell gives for SIGPIPE
_ENDINGS = [signal.SIGTERM]
if sys.platform != "win32":
    _ENDINGS.append(signal.SIGHUP)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")


def _run(words: Sequence[str]) -> None:
    parser = _Parser(
        prog="pcbr",
        description="Read any range of a replicated dataset so that no single server learns which.",
        allow_abbrev=False,  # a new option must not make an old command line ambiguous
    )
    parser.add_argument("--version", action="version", version=f"pcbr {version('pcbr')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in words[:1]:
            module = import_module(f"pcbr.cli.commands.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    arguments = parser.parse_args(words or ["--help"])
    arguments.run(arguments)
    sys.stdout.flush()


def _terminate(number: int, frame: object) -> NoReturn:
    raise SystemExit(128 + number)


def main() -> int:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its own logs repeat our errors, at length
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy would start a thread per core
    for number in _ENDINGS:  # unwind, so that nothing is left behind
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _terminate)
    display.set_up()
    try:
        _run(sys.argv[1:])
    except PcbrError as error:
        display.say(f"pcbr: {error}")
        return 2 if isinstance(error, UsageError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except OSError as error:
        display.say(f"pcbr: {error.filename or 'input or output failed'}: {error.strerror}")
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return 0
