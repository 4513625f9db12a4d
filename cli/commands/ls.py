"""pcbr ls"""

import sys
from argparse import ArgumentParser, Namespace

from pcbr.cli import connect
from pcbr.core.text import printable


def configure(parser: ArgumentParser) -> None:
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    with connect.session(arguments) as session:
        index = session.index
    width = len(str(index.largest))
    sys.stdout.writelines(f"{file.size:>{width}}  {printable(file.name)}\n" for file in index)
