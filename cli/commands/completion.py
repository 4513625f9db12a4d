"""pcbr completion"""

from argparse import ArgumentParser, Namespace

import shtab

from pcbr.cli import options
from pcbr.cli.dispatch import COMMANDS, build_parser

_PATH_METAVARS = {"FILE", "DATASET", "INPUT", "PATH", "OUT"}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("shell", **options.one_of(("bash", "zsh")))


def run(arguments: Namespace) -> None:
    """Print the script. It completes no name in a dataset: each Tab would call the servers."""
    parser, command_parsers = build_parser(COMMANDS)
    for command_parser in command_parsers.values():
        for action in command_parser._actions:
            allowed_words = getattr(action.type, "names", None)  # set by `options.one_of`
            if action.metavar in _PATH_METAVARS:
                vars(action)["complete"] = shtab.FILE
            elif allowed_words:
                action.choices = allowed_words
    print(shtab.complete(parser, arguments.shell))
