"""pcbr ls"""

import sys
from argparse import ArgumentParser, Namespace

from pcbr.cli import connect
from pcbr.core.text import printable


def configure(parser: ArgumentParser) -> None:
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    with connect.client(arguments) as client:
        files = client.files()
        width = len(str(max(client.size_classes())))
    sys.stdout.writelines(f"{file.size:>{width}}  {printable(file.name)}\n" for file in files)
