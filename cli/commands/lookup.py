"""pcbr lookup

A server can time the next batch and the hang-up, so neither may wait on what was found. All keys
are read before connecting, and no block is searched for its key until the client has hung up.
That is why this retrieves blocks, where `Client.lookup_many` would search them batch by batch.
"""

import json
import shutil
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO

from pcbr.cli import connect, display, options, regions
from pcbr.cli.cost import describe_cost
from pcbr.cli.inputs.keys import STDIN, KeyList
from pcbr.client import Client, UsageError
from pcbr.core.formats.records import Header, find_value
from pcbr.core.geometry import Geometry
from pcbr.core.regions import Grid
from pcbr.core.text import format_size, printable

# Keys, blocks and output each stay in memory up to this size, and then move to a nameless file.
_MEMORY_BYTES = 16 << 20

_Result = tuple[bytes, bytes | None]  # a key, and its value if it has one


@dataclass
class _AbsentKeys:
    count: int = 0
    with_spaces_or_quotes: int = 0  # around them, which the user may not have meant


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("words", nargs="*", metavar="KEY", help="a key, exactly as it was packed; - reads stdin")
    add(
        "--keys",
        action="append",
        type=options.path,
        metavar="FILE",
        help="any number of keys, one a line; - is stdin",
    )
    add("--json", action="store_true", help="print an array of key and value, null if absent")
    regions.add_option(parser)
    connect.add_options(parser)


def run(arguments: Namespace) -> None:
    if not arguments.words and not arguments.keys:
        problem = "say what to look up: KEY..., or --keys FILE with one key on each line"
        if arguments.key:
            problem += "; --key is only for the private key of a TLS certificate"
        raise UsageError(problem)
    settings = connect.settings(arguments, region=arguments.region)
    with (
        SpooledTemporaryFile(_MEMORY_BYTES) as key_file,
        SpooledTemporaryFile(_MEMORY_BYTES) as blocks,
    ):
        keys = KeyList(key_file)
        _add_keys(keys, arguments)
        with Client(**settings) as client:
            geometry = connect.geometry_of(client)
            header = Header.parse(client.retrieve(0, 1), geometry)
            _retrieve_blocks(client, header, keys, blocks)
        absent = _AbsentKeys()
        results = _search_blocks(header, keys, blocks, absent)
        _print(results, arguments.json)

    if client.region is not None:
        _say_what_regions_show(geometry, client.region, header.block_length)
    if absent.with_spaces_or_quotes:
        display.warn(
            f"spaces or quotes surround {absent.with_spaces_or_quotes:,} of the absent keys, "
            "and count as part of a key; remove them if the table has none"
        )
    cost = describe_cost(client, short_id_is_pinned=connect.pins_a_short_id(settings))
    display.say(f"{len(keys) - absent.count:,} found, {absent.count:,} absent, verified: {cost}")


def _add_keys(keys: KeyList, arguments: Namespace) -> None:
    for number, word in enumerate(arguments.words, 1):
        if word == "-":
            keys.add_file(STDIN)
        else:
            keys.add(word, f"key {number}")
    for path in arguments.keys or []:
        keys.add_file(path)
    if not keys:
        raise UsageError("the input holds no keys; write one on each line")


def _retrieve_blocks(client: Client, header: Header, keys: KeyList, blocks: IO[bytes]) -> None:
    """Write each key's verified block to `blocks`. That is the same work whatever it holds."""
    total_bytes = len(keys) * header.block_length * header.message_bytes
    _check_room(total_bytes)
    starts = (header.locate(key).start for key in keys)
    with display.progress_bar("looking up", total_bytes) as bar:
        for block in client.iter_many(starts, header.block_length):
            blocks.write(block)
            bar.update(len(block))


def _check_room(total_bytes: int) -> None:
    if total_bytes <= _MEMORY_BYTES:
        return
    folder = gettempdir()
    free_bytes = shutil.disk_usage(folder).free
    if total_bytes > free_bytes:
        raise UsageError(
            f"these look-ups need {format_size(total_bytes)} in {folder}, which has "
            f"{format_size(free_bytes)} free; give fewer keys, or set TMPDIR to a larger disk"
        )


def _search_blocks(
    header: Header, keys: KeyList, blocks: IO[bytes], absent: _AbsentKeys
) -> Iterator[_Result]:
    """Find each key's value in its block, and count in `absent` the keys that have none."""
    blocks.seek(0)
    for key in keys:
        block = blocks.read(header.block_length * header.message_bytes)
        value = find_value(block, header.locate(key).tag, header.message_bytes)
        if value is None:
            absent.count += 1
            if key != key.strip(b' \t\r\n"'):
                absent.with_spaces_or_quotes += 1
        yield key, value


def _print(results: Iterable[_Result], as_json: bool) -> None:
    """Print all results, or none if a block is malformed: a missing line would mean "absent"."""
    pieces = _as_json(results) if as_json else _as_lines(results)
    with SpooledTemporaryFile(_MEMORY_BYTES, "w+", encoding="utf-8") as output:
        for piece in pieces:
            output.write(piece)  # `writelines` would keep them all in memory first
        output.seek(0)
        shutil.copyfileobj(output, sys.stdout)
    sys.stdout.flush()


def _as_lines(results: Iterable[_Result]) -> Iterator[str]:
    for key, value in results:
        if value is not None:
            yield f"{printable(_as_text(key))}\t{printable(_as_text(value))}\n"


def _as_json(results: Iterable[_Result]) -> Iterator[str]:
    yield "["
    separator = "\n"
    for key, value in results:
        text = None if value is None else _as_text(value)
        yield separator + json.dumps({"key": _as_text(key), "value": text})
        separator = ",\n"
    yield "\n]\n"


def _as_text(stored: bytes) -> str:
    return stored.decode("utf-8", "surrogateescape")


def _say_what_regions_show(geometry: Geometry, region_bytes: int, block_length: int) -> None:
    display.say(regions.describe_regions(geometry, region_bytes, block_length))
    if Grid.of(geometry, region_bytes, block_length).count > 1:
        display.say(
            "a region shows some bits of a key's hash, and each version of the table shows new "
            "ones, so a key that is looked up in a few versions can be identified"
        )
