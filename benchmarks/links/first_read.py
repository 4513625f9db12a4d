"""What a client with an empty cache moves for its first read, and what that costs the servers."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from hashlib import sha256
from pathlib import Path
from time import perf_counter

from support.network.link import Link
from support.processes.running import Server

from benchmarks.common import GIB, KIB, random_dataset, report, scratch, use_an_empty_cache
from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.client.retrieval.tables import Tables
from pcbr.core.formats.index import encode_index
from pcbr.core.formats.manifest import Manifest
from pcbr.core.geometry import Geometry
from pcbr.core.schemes.keys import Keys, expand
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.verify import message_digests
from pcbr.gpu_kernels.measure import interleaved, random_messages
from pcbr.gpu_kernels.native import NativeBackend, scan

NOT_DERIVING = "from pcbr.services.datasets.dataset import *; Dataset.derive = lambda _: None; "


def write_dataset(folder: Path, files: int, file_bytes: int, message_bytes: int | None) -> Path:
    """As `pack` would write it, without making the files first."""
    geometry = Geometry.choose(files * file_bytes, message_bytes)
    data = random_messages(geometry.messages, geometry.message_bytes)
    data.reshape(-1)[geometry.data_bytes :] = 0
    names = (b"tiles/%04d/%07d.pbf" % (number // 1000, number) for number in range(files))
    index = encode_index((name, file_bytes) for name in names)
    digests = b"".join(message_digests(data))
    manifest = Manifest.create(geometry, sha256(digests).hexdigest(), index)
    stored = {"manifest.json": manifest.stored, "index": index, "digests": digests}
    for name, content in (stored | {"messages": data.data}).items():
        (folder / name).write_bytes(content)
    return folder


def on_the_wire(addresses: list[str], scheme: str, read: Callable[[Client], bytes]) -> str:
    use_an_empty_cache()
    with ExitStack() as stack:
        links = [stack.enter_context(Link(address)) for address in addresses]
        with Client([link.address for link in links], scheme) as client:
            assert read(client)
        return f"{sum(link.up.bytes + link.down.bytes for link in links) / 1e3:.1f}"


def loading(path: Path, program: str) -> float:
    began = perf_counter()
    launcher = [sys.executable, "-c", f"{program}import pcbr.cli.__main__"]
    with Server(path, launcher=launcher) as server:
        assert server.address
        return perf_counter() - began


def case(label: str, path: Path, scheme: str, read: Callable[[Client], bytes]) -> list[str]:
    """Loading is from the start of the process to `listening`, with and without deriving."""
    rounds = 1 if (path / "digests").stat().st_size > GIB // 8 else 3
    times = [[loading(path, program) for program in ("", NOT_DERIVING)] for _ in range(rounds)]
    ours, bare = map(min, zip(*times, strict=True))
    with local_servers(path, 2) as servers:
        moved = on_the_wire([server.address for server in servers], scheme, read)
    return [label, moved, f"{ours:.2f}", f"{bare:.2f}"]


def speed() -> None:
    Tables.spend = lambda *_: True  # or the client would soon turn to the whole table
    with random_dataset() as dataset, local_servers(dataset.path, 2) as servers:
        addresses = [server.address for server in servers]
        small = dataset.data.reshape(-1, 4 * KIB)
        clients = {
            "a read with proofs": Client(addresses),
            "the same with keys": Client(addresses, "keys"),
            "with the whole table": Client(addresses, dataset=dataset.manifest.id),
        }
        tasks = {key: partial(each.read, 12345678, 4096) for key, each in clients.items()}
        seconds = interleaved({"scan": partial(scan, dataset.data), **tasks}, 41)
        rows = [[key, f"{seconds[key] / seconds['scan']:.2f} scans"] for key in tasks]
        key = next(Keys(2, *small.shape, 2).query_sets(0, Randomness())).queries[0]
        answer = partial(NativeBackend(small, 2).answer, [expand(key, len(small))])
        seconds = interleaved({"expand": partial(expand, key, len(small)), "pass": answer}, 21)
        share = seconds["expand"] / seconds["pass"]
        rows.append(["expanding a key, 4 KiB messages", f"{share:.1%} of its pass on two threads"])
    report("On open connections, 1 GiB", rows)


def main() -> None:
    def page(client: Client) -> bytes:
        return client.read(12345678, 4 * KIB)

    def by_name(client: Client) -> bytes:
        return client.read_file("tiles/0073/0073999.pbf")

    rows = [["", "kB on the wire", "loading, s", "without pages, s"]]
    for label, sizes, scheme, read in [
        ("4 KiB of 1 GiB", (1, GIB, None), "auto", page),
        ("a file of 2.5 kB among 100,000", (100_000, 2500, None), "auto", by_name),
        ("a file of 1 kB among 1,000,000", (1_000_000, 1000, None), "auto", by_name),
        ("4 KiB of 2^24 messages of 64 B, with keys", (1, GIB, 64), "keys", page),
    ]:
        with scratch() as folder:
            rows.append(case(label, write_dataset(folder, *sizes), scheme, read))
    report("A first read", rows)
    speed()


if __name__ == "__main__":
    main()
