"""pcbr completion"""

from argparse import ArgumentParser, Namespace

import shtab

from pcbr.cli import options
from pcbr.cli.dispatch import COMMANDS, build_parser

_LOCAL_PATHS = {"FILE", "DATASET", "INPUT", "PATH", "OUT"}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("shell", **options.one_of(("bash", "zsh")))


def run(arguments: Namespace) -> None:
    """A dataset's names are not completed: each press of Tab would be a call to the servers."""
    parser, commands = build_parser(COMMANDS)
    for action in (action for command in commands for action in command._actions):
        if action.metavar in _LOCAL_PATHS:
            vars(action)["complete"] = shtab.FILE
        elif words := getattr(action.type, "names", None):
            action.choices = words
    print(shtab.complete(parser, arguments.shell))
