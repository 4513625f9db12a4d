"""pcbr demo"""

import errno
import os
import secrets
import shutil
import sysconfig
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from time import perf_counter

import numpy as np

from pcbr.cli import display, options
from pcbr.cli.commands.pack import describe
from pcbr.cli.cost import describe_cost
from pcbr.cli.processes import local_servers
from pcbr.cli.tap import tapped
from pcbr.client import Client, FileInfo, PcbrError, VerificationError
from pcbr.core import digits as packing
from pcbr.core.formats import wire
from pcbr.core.query import SelectionQuery
from pcbr.core.text import format_size, printable
from pcbr.services.datasets.pack import pack

_SHOWN_MESSAGES = 64
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "path",
        nargs="?",
        type=options.path,
        metavar="PATH",
        help="a file or a folder; default: the source of Python's standard library",
    )


def run(arguments: Namespace) -> None:
    with ExitStack() as stack:
        with _explaining_a_full_disk():
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="pcbr-demo-")))
            source = arguments.path or _copy_standard_library(folder / "library")
            with display.progress("packing") as progress:
                manifest = pack(source, folder / "dataset", progress=progress)
        os.environ["PCBR_CACHE"] = str(folder / "cache")
        label = printable(str(arguments.path or "Python's standard library"))
        print(f"1. Packed {label}: {describe(manifest.geometry)}.\n   Dataset id {manifest.id}")
        with local_servers(folder / "dataset", 2) as servers:
            places = " and ".join(f"{server.address} (pid {server.pid})" for server in servers)
            print(f"2. Started two servers: {places}.")
            requests: list[bytes] = []
            with (
                tapped(servers[0].address, requests) as first_tap,
                tapped(servers[1].address, requests) as second_tap,
                Client([first_tap, second_tap], "compact", dataset=manifest.id) as client,
            ):
                _retrieve_and_show(client, source, requests)
    print("6. Stopped the servers and removed the dataset.")


@contextmanager
def _explaining_a_full_disk() -> Iterator[None]:
    """Turn a lack of room into an error that names the temporary folder, which nobody typed."""
    try:
        yield
    except (OSError, PcbrError) as error:
        cause = error if isinstance(error, OSError) else error.__context__
        if not (isinstance(cause, OSError) and cause.errno in _NO_ROOM):
            raise
        raise PcbrError(
            f"no room in the temporary folder {gettempdir()} ({cause.strerror}); make some, or set "
            "TMPDIR to another"
        ) from None


def _copy_standard_library(target: Path) -> Path:
    library = Path(sysconfig.get_path("stdlib"))
    for pattern in "*.py", "asyncio/*.py", "email/*.py", "encodings/*.py":
        for file in filter(Path.is_file, library.glob(pattern)):
            copy = target / file.relative_to(library)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    return target


def _pick_a_large_file(client: Client) -> FileInfo:
    """Pick at random among the 20 largest files, leaving out any under half of the largest."""
    largest = sorted(client.files(), key=lambda file: file.size)[-20:]
    candidates = [file for file in largest if 2 * file.size >= largest[-1].size]
    return secrets.choice(candidates)


def _retrieve_and_show(client: Client, source: Path, requests: list[bytes]) -> None:
    file = _pick_a_large_file(client)
    length = min(file.size, 32 << 10)
    offset = secrets.randbelow(file.size - length + 1)
    began = perf_counter()
    data = client.read(file.offset + offset, length)
    seconds = perf_counter() - began
    original_path = source / file.name if source.is_dir() else source
    with open(original_path, "rb") as original:
        original.seek(offset)
        if original.read(length) != data:
            raise VerificationError(f"the retrieved bytes differ from {file.name}; did it change?")
    print(
        f"3. Retrieved {format_size(length)} at offset {offset:,} of {printable(file.name)} in "
        f"{seconds * 1000:.0f} ms. The bytes match the original."
    )
    start = (file.offset + offset) // client.info.message_bytes
    _show_queries(requests, start, client.info.messages)
    print(f"5. Cost: {describe_cost(client)}.")


def _show_queries(requests: list[bytes], start: int, messages: int) -> None:
    """Print the bits that each server received for the messages around `start`."""
    first = max(0, min(start - _SHOWN_MESSAGES // 2, messages - _SHOWN_MESSAGES))
    shown = slice(first, min(messages, first + _SHOWN_MESSAGES))
    print(
        "4. What each server saw: one fair coin for every message, saying whether to add it in.\n"
        f"   These are the coins of messages {shown.start} to {shown.stop - 1}:\n"
    )
    coins_by_server = []
    for number, request in enumerate(requests, 1):
        (query,) = wire.Request(request).queries(messages)
        assert isinstance(query, SelectionQuery)
        coins = packing.unpack(query.digits, 1, 0, messages)
        coins_by_server.append(coins)
        row = "".join(map(str, coins[shown]))
        print(f"   server {number}  {row}  {coins.mean():.1%} ones")
    differs = coins_by_server[0] != coins_by_server[1]
    marks = "".join(np.where(differs[shown], "^", " "))
    print(
        f"   differ    {marks.rstrip()}\n\n"
        "   Each row alone is noise. The block is where they differ, and only the client has both."
    )
