"""`make fuzz`: atheris on our decoders. An input's first byte picks the decoder."""

import sys
from contextlib import suppress
from pathlib import Path

import atheris
from support.protocol.decoders import VALID

from pcbr.core import digits
from pcbr.core.errors import MalformedError
from pcbr.core.formats import framing, index, manifest, records
from pcbr.core.formats.wire import (
    answers,
    common,
    description,
    json_mapping,
    queries,
    requests,
    tables,
)
from pcbr.services.datasets.records import json_lines, reading, rows, separators, text

CHECKS = [check for check, _ in VALID.values()]


def instrument(namespace, module):
    """The import hook of atheris does not see through an editable install."""
    for member in list(vars(namespace).values()):
        member = getattr(member, "__func__", member)
        if getattr(member, "__module__", None) == module.__name__:
            if isinstance(member, type):
                instrument(member, module)
            elif hasattr(member, "__code__"):
                atheris.instrument_func(member)


def fuzz(content):
    if content:
        with suppress(MalformedError):
            CHECKS[content[0] % len(CHECKS)](content[1:])


if __name__ == "__main__":
    wire_modules = answers, common, description, json_mapping, queries, requests, tables
    table_modules = json_lines, reading, records, rows, separators, text
    for each in digits, framing, index, manifest, *wire_modules, *table_modules:
        instrument(each, each)
    for number, (_, valid) in enumerate(VALID.values()):
        Path(sys.argv[1], f"valid-{number}").write_bytes(bytes([number]) + valid)
    atheris.Setup(sys.argv, fuzz)
    atheris.Fuzz()
