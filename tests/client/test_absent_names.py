"""Whether a name exists must not show: every front end, against every kind of name.

The servers must see the same calls for all names, and a lie must give the same error.
"""

import asyncio
import http.client
import io
import random
from itertools import count
from urllib.parse import quote

import fsspec
import pytest
from support.network.relay import Relay, flip, honest
from support.processes.running import Listener, Servers, flags, pcbr, write_folder

from pcbr.client import AsyncClient, Client, VerificationError
from pcbr.client.retrieval import tables
from pcbr.services.datasets.pack import pack
from pcbr.v1 import pcbr_pb2 as pb

WINDOW = 100
# So many long names that look-ups stay cheaper than the index, and proofs than the digests.
FILES = {f"filler/{'x' * 240}/{n}": random.Random(n).randbytes(n % 400) for n in range(1700)}
FILES |= {"present": b"here", "empty": b"", "caf\u00e9": b"composed", "folder/file": b"inside"}
FILES |= {"index.html": b"home", "site/index.html": b"page", "blank/index.html": b""}
FILES |= {"th\u00e9/index.html": b"tea", "odd/index.html/file": b"a folder of that name"}

MISSING, LIE = "no such file", "a server lies"
NAMES = {
    "present": b"here",
    "absent": MISSING,
    "empty": b"",
    "cafe\u0301": b"composed",
    "folder": MISSING,
}


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("absent")
    pack(write_folder(folder / "files", FILES), folder / "dataset", 16)
    with Servers(folder / "dataset", 2) as started:
        yield started


class Watched:
    """Servers of which the first is watched. Each of its clients begins with an empty cache."""

    def __init__(self, servers, enter, tmp_path, monkeypatch):
        self.relay = enter(Relay(servers.addresses[0]))
        self.addresses = [self.relay.address, servers.addresses[1]]
        self.options = {"window": WINDOW}
        self._enter = enter
        self._monkeypatch = monkeypatch
        self._folders = (tmp_path / str(number) for number in count())

    def new_path(self):
        return next(self._folders)

    def _forget(self):
        self._monkeypatch.setenv("PCBR_CACHE", str(self.new_path()))

    def _flags(self):
        pin = ["--dataset", self.options["dataset"]] if "dataset" in self.options else []
        return [*flags(self.addresses), *pin]

    def client(self):
        self._forget()
        return self._enter(Client(self.addresses, **self.options))

    def run_async(self, call):
        async def run():
            async with AsyncClient(self.addresses, **self.options) as client:
                return await call(client)

        self._forget()
        return asyncio.run(run())

    def filesystem(self):
        self._forget()
        options = {"servers": self.addresses, "skip_instance_cache": True, **self.options}
        return fsspec.filesystem("pcbr", **options)

    def get(self, *words):
        self._forget()
        return pcbr("get", *self._flags(), *words)

    def gateway(self, *words):
        self._forget()
        words = "--listen=127.0.0.1:0", f"--window={self.options['window']}", *words
        gateway = self._enter(Listener("gateway", *words, *self._flags()))
        assert gateway.address
        self.view()
        return gateway

    def corrupt_the_data_round(self):
        def answer(responses, context):
            is_data = self.relay.requests[-1].queries[0].array == 0
            return flip()(responses, context) if is_data else responses

        self.relay.answers = answer

    def view(self):
        """The queries of each call, and the tables asked for, since the last time."""
        calls = [[(q.array, q.ByteSize()) for q in call.queries] for call in self.relay.requests]
        downloads = sorted(request.table for request in self.relay.table_requests)
        self.relay.table_requests.clear()
        return calls, self.relay.seen(), downloads


@pytest.fixture
def watched(servers, enter, tmp_path, monkeypatch):
    return Watched(servers, enter, tmp_path, monkeypatch)


def outcome(read, *arguments):
    try:
        return read(*arguments)
    except (FileNotFoundError, IsADirectoryError):
        return MISSING
    except VerificationError:
        return LIE


def downloaded(watched, name, **options):
    output = io.BytesIO()
    watched.client().download(output, name, **options)
    return output.getvalue()


def downloaded_in_a_list(watched, name):
    folder = watched.new_path()
    watched.client().download(folder, ["site/index.html", name])
    return next(path for path in folder.iterdir() if path.is_file()).read_bytes()


def copied(watched, name, method):
    path = watched.new_path()
    getattr(watched.filesystem(), method)(name, str(path))
    return path.read_bytes() if path.is_file() else MISSING


def only(results):
    (result,) = results
    if isinstance(result, Exception):
        raise result
    return result


def got(watched, *words):
    result = watched.get(*words)
    if result.returncode == 0:
        return result.stdout
    return LIE if "faulty or lying" in result.stderr else MISSING


READS = {
    "read_file": lambda w, name: w.client().read_file(name),
    "download": downloaded,
    "download, a range": lambda w, name: downloaded(w, name, offset=0, length=250),
    "download, a list": downloaded_in_a_list,
    "AsyncClient": lambda w, name: w.run_async(lambda client: client.read_file(name)),
    "Windows.read": lambda w, name: w.client().windows().read(name, 0, 250),
    "Windows.read_many": lambda w, name: only(w.client().windows().read_many([(name, slice(99))])),
    "Windows.stream": lambda w, name: b"".join(w.client().windows().stream(name, 0, 250)),
    "fs.cat": lambda w, name: w.filesystem().cat(name),
    "fs.cat, a list": lambda w, name: only(w.filesystem().cat([name]).values()),
    "fs.cat_ranges": lambda w, name: only(w.filesystem().cat_ranges([name], 0, 250)),
    "fs.head": lambda w, name: w.filesystem().head(name, 250),
    "fs.tail": lambda w, name: w.filesystem().tail(name, 250),
    "fs.read_block": lambda w, name: w.filesystem().read_block(name, 0, 250),
    "fs.read_text": lambda w, name: w.filesystem().read_text(name).encode(),
    "fs.get": lambda w, name: copied(w, name, "get"),
    "fs.get_file": lambda w, name: copied(w, name, "get_file"),
    "pcbr get": got,
}


def check_all_alike(watched, read, expected):
    views = []
    for name, result in expected.items():
        assert outcome(read, name) == result, name
        views.append(watched.view())
    assert views == [views[0]] * len(views)
    return views[0]


def check_with_and_without_a_lie(watched, read, expected):
    watched.corrupt_the_data_round()
    check_all_alike(watched, read, dict.fromkeys(expected, LIE))
    watched.relay.answers = honest
    return check_all_alike(watched, read, expected)


@pytest.mark.parametrize("front_end", READS)
def test_every_name_is_read_alike(watched, front_end):
    calls, _, downloads = check_with_and_without_a_lie(
        watched, lambda name: READS[front_end](watched, name), NAMES
    )
    assert len(calls) == 2 and not downloads


@pytest.mark.parametrize("front_end", ["read_file", "Windows.stream", "fs.head"])
def test_also_under_a_short_pin(servers, watched, front_end):
    watched.options["dataset"] = servers.id
    calls, _, downloads = check_with_and_without_a_lie(
        watched, lambda name: READS[front_end](watched, name), NAMES
    )
    assert len(calls) == 1 and downloads == [pb.TABLE_DIGESTS, pb.TABLE_INDEX]


def fetch(gateway, path, method="GET", headers=None):
    connection = http.client.HTTPConnection(gateway.address, timeout=30)
    connection.request(method, quote(path), headers=headers or {})
    response = connection.getresponse()
    body = response.read()
    connection.close()
    return {404: MISSING, 502: LIE}.get(response.status, body)


@pytest.mark.parametrize(
    ("window", "asked"),
    [(WINDOW, None), (WINDOW, "0-249"), (WINDOW, "-250"), (WINDOW, "0-"), ("adaptive", "0-249")],
)
def test_the_gateway_reads_every_name_alike(watched, window, asked):
    watched.options["window"] = window
    gateway = watched.gateway()
    headers = {"Range": f"bytes={asked}"} if asked else {}
    calls, _, downloads = check_with_and_without_a_lie(
        watched, lambda name: fetch(gateway, f"/{name}", headers=headers), NAMES
    )
    remembers_names = window == "adaptive"  # from the round with the lie
    assert len(calls) == (1 if remembers_names else 2) and not downloads


def test_the_gateway_retrieves_no_data_for_any_name_without_a_body(watched):
    expected = {name: MISSING if result == MISSING else b"" for name, result in NAMES.items()}
    for method, headers in ("HEAD", {}), ("GET", {"If-None-Match": "*"}):
        gateway = watched.gateway()

        def read(name, gateway=gateway, method=method, headers=headers):
            return fetch(gateway, f"/{name}", method, headers)

        calls, _, _ = check_all_alike(watched, read, expected)
        assert len(calls) == 1


FOLDERS = {
    "site": b"page",
    "absent": MISSING,
    "blank": b"",
    "the\u0301": b"tea",
    "folder": MISSING,
    "odd": MISSING,
    "present": MISSING,
}


def test_without_listings_a_folders_page_needs_no_index(watched):
    gateway = watched.gateway("--no-listings")
    calls, _, downloads = check_with_and_without_a_lie(
        watched, lambda name: fetch(gateway, f"/{name}/"), FOLDERS
    )
    assert len(calls) == 2 and not downloads


def test_with_listings_the_index_comes_for_every_folder(watched):
    def read(name):
        page = fetch(watched.gateway(), f"/{name}/")
        return "listed" if isinstance(page, bytes) and b"<li>" in page else page

    expected = {"site": b"page", "absent": MISSING, "folder": "listed"}
    calls, _, downloads = check_with_and_without_a_lie(watched, read, expected)
    assert len(calls) == 1 and downloads == [pb.TABLE_INDEX]


def test_the_home_page_is_read_like_any_file(watched):
    gateway = watched.gateway()
    expected = {"": b"home", "present": b"here"}
    _, _, downloads = check_all_alike(watched, lambda name: fetch(gateway, f"/{name}"), expected)
    assert not downloads


LOOK_UPS = {
    "stat": lambda w, name: w.client().stat(name),
    "open": lambda w, name: w.client().open(name),
    "AsyncClient.open": lambda w, name: w.run_async(lambda client: client.open(name)),
    "fs.open": lambda w, name: w.filesystem().open(name),
    "fs.exists": lambda w, name: w.filesystem().exists(name),
    "fs.glob, a plain name": lambda w, name: w.filesystem().glob(name, detail=True),
}
LISTINGS = {
    "files": lambda w, name: w.client().files(name),
    "children": lambda w, name: w.client().children(name),
    "fs.ls": lambda w, name: w.filesystem().ls(name),
    "fs.glob": lambda w, name: w.filesystem().glob(f"{name}/*"),
    "fs.find": lambda w, name: w.filesystem().find(name, withdirs=True),
    "fs.du": lambda w, name: w.filesystem().du(name, withdirs=True),
}


@pytest.mark.parametrize("front_end", LOOK_UPS)
def test_a_look_up_is_one_call_for_every_name(watched, front_end):
    views = []
    for name in NAMES:
        outcome(LOOK_UPS[front_end], watched, name)
        views.append(watched.view())
    calls, _, downloads = views[0]
    assert views == [views[0]] * len(NAMES) and len(calls) == 1 and not downloads


@pytest.mark.parametrize("front_end", LISTINGS)
def test_a_listing_takes_the_index_and_looks_nothing_up(watched, front_end):
    for name in NAMES:
        outcome(LISTINGS[front_end], watched, name)
        assert watched.view() == ([], [], [pb.TABLE_INDEX])


def test_each_client_draws_its_own_size_classes_for_absent_names(watched):
    def drawn(client):
        client.files()
        for number in range(24):
            assert outcome(lambda n=number: client.read_file(f"no {n}", size_class=True)) == MISSING
        lengths = [call.queries[0].selection.block_length for call in watched.relay.requests]
        watched.view()
        return lengths

    assert drawn(watched.client()) != drawn(watched.client())


def test_under_a_short_pin_a_plain_read_parses_the_index_before_its_query(
    servers, watched, monkeypatch
):
    def noting(function):
        def noted(*arguments):
            queries_before[function.__name__] = len(watched.relay.requests)
            return function(*arguments)

        return noted

    queries_before = {}
    monkeypatch.setattr(tables, "Index", noting(tables.Index))
    monkeypatch.setattr(tables, "count_by_power", noting(tables.count_by_power))
    monkeypatch.setattr(tables.spelling, "in_index", noting(tables.spelling.in_index))
    watched.options["dataset"] = servers.id
    assert len(watched.client().read(0, 9)) == 9
    assert queries_before == {"Index": 0, "count_by_power": 0, "in_index": 0}
