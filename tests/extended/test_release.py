"""The releases and today's code work together in every pairing, and no public name has gone."""

import os
import random
import re
from contextlib import ExitStack
from functools import cache
from inspect import Parameter, Signature
from pathlib import Path
from types import SimpleNamespace

import pytest
from support.datasets import awkward
from support.processes.running import Server, flags, random_dataset, succeeds, write_folder
from support.releases.released import RELEASES, TODAY, folder_of

from pcbr.client import Client

VERSIONS = RELEASES | {"today": TODAY}
FIRST = "c48c8f4"
SECOND = "76995e9"  # the first with long ids, proofs and `keys`
MESSAGE_BYTES = 2560  # few enough messages for `capacity` at every block length
NAMES = sorted(awkward.FILES, key=os.fsencode)
DATA = b"".join(awkward.FILES[name] for name in NAMES)
MESSAGES = -(-len(DATA) // MESSAGE_BYTES)
# More than one batch, with repeats and both ends.
STARTS = [0, MESSAGES - 2, *random.Random(0).choices(range(MESSAGES - 1), k=330)]
RANGES = [(0, 1), (2500, 3000), (len(DATA) - 10, 100), (len(DATA) + 5, 10), (7, 0)]

# A client, and its servers in order. Mixed teams come in both orders, because a client that
# asked only the first server what it can do would pass with one of them.
PAIRINGS_SINCE_SECOND = [
    (SECOND, "today+today"),
    (SECOND, f"today+{SECOND}"),
    ("today", f"{SECOND}+today"),
    ("today", f"today+{SECOND}"),
]
PAIRINGS = [
    (FIRST, "today+today"),
    (FIRST, f"today+{FIRST}"),
    ("today", f"{FIRST}+{FIRST}"),
    ("today", f"{FIRST}+today"),
    ("today", f"today+{FIRST}"),
    ("today", f"today+{SECOND}+{FIRST}"),
    *PAIRINGS_SINCE_SECOND,
]
pairings = pytest.mark.parametrize(("client", "team"), PAIRINGS)
pairings_since_second = pytest.mark.parametrize(("client", "team"), PAIRINGS_SINCE_SECOND)
releases = pytest.mark.parametrize("release", RELEASES)


def block(start, count):
    return DATA[start * MESSAGE_BYTES : (start + count) * MESSAGE_BYTES]


def pack(version, source, output, *options):
    words = "pack", source, "-o", output, *options
    return succeeds(*words, launcher=version.launcher).decode().strip()


@pytest.fixture(autouse=True, scope="module")
def installed():
    for commit in RELEASES:
        assert folder_of(commit).is_dir(), f"{commit} is not installed: run make test-extended"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    """So that every client fetches the digests and the index from the servers under test."""
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Two servers of each version, all on a dataset that the first release packed."""
    folder = tmp_path_factory.mktemp("release")
    source, dataset = write_folder(folder / "files", awkward.FILES), folder / "dataset"
    dataset_id = pack(VERSIONS[FIRST], source, dataset, "--message-size", MESSAGE_BYTES)
    with ExitStack() as stack:
        servers = {
            name: [stack.enter_context(Server(dataset, launcher=version.launcher)) for _ in "ab"]
            for name, version in VERSIONS.items()
        }

        def addresses(team):
            unused = {name: iter(group) for name, group in servers.items()}
            return [next(unused[name]).address for name in team.split("+")]

        yield SimpleNamespace(id=dataset_id, addresses=addresses)


@pytest.fixture(scope="module")
def long_id(served):
    """As the release alone gives it, and so as its users have pinned it."""
    addresses = served.addresses(f"{SECOND}+{SECOND}")
    reported, _ = VERSIONS[SECOND].probe("long_ids", addresses, served.id)
    assert reported.startswith(served.id) and reported != served.id
    return reported


@pytest.mark.parametrize("name", VERSIONS)
def test_each_version_runs_its_own_code(name):
    origins = VERSIONS[name].probe("origins")
    assert {"pcbr.client", "pcbr.cli.main", "pcbr.v1.pcbr_pb2"} <= origins.keys()
    for module, file in origins.items():
        for commit in RELEASES:
            assert Path(file).is_relative_to(folder_of(commit)) == (name == commit), module


@pairings
@pytest.mark.parametrize("scheme", ["auto", "capacity", "compact", "shares"])
def test_the_python_library(served, client, team, scheme):
    got = VERSIONS[client].probe("reads", served.addresses(team), scheme, STARTS, RANGES, "big.bin")
    assert got == {
        "id": served.id,
        "block": block(3, 4),
        "batch": [block(start, 2) for start in STARTS],
        "ranges": [DATA[offset : offset + length] for offset, length in RANGES],
        "sizes": {name: len(content) for name, content in awkward.FILES.items()},
        "files": awkward.FILES,
        "disguised": awkward.FILES[NAMES[-1]],
        "opened": (awkward.BIG, awkward.BIG[-1500:-800]),
    }


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_server_gets_queries_over_the_whole_dataset(tmp_path, enter, caplog, release):
    """It would ignore an extent, and refuse the query for having too few digits."""
    dataset, data = random_dataset(tmp_path, 8000, 16)
    old = enter(Server(dataset, launcher=RELEASES[release].launcher))
    client = enter(Client([enter(Server(dataset)).address, old.address], region=512))
    assert client.read_many([5, 7000], 20) == [data[5:25], data[7000:7020]]
    assert client.region is None and caplog.text.count("too old for regions") == 1


@pytest.mark.parametrize("release", RELEASES)
def test_released_servers_serve_a_table_of_records(tmp_path, enter, release):
    (tmp_path / "table.csv").write_text("".join(f"{n},value {n}\n" for n in range(3000)))
    pack(TODAY, tmp_path / "table.csv", tmp_path / "table", "--records", "--key=1")
    launcher = RELEASES[release].launcher
    servers = [enter(Server(tmp_path / "table", launcher=launcher)) for _ in "ab"]
    client = enter(Client([server.address for server in servers]))
    assert client.lookup_many(["7", "007", "2999"]) == [b"value 7", None, b"value 2999"]


@pairings
def test_the_get_command(served, client, team):
    def get(*words, **options):
        servers = *flags(served.addresses(team)), "--dataset", served.id
        return succeeds("get", *servers, *words, launcher=VERSIONS[client].launcher, **options)

    assert get("big.bin") == awkward.BIG
    assert get("--offset", 2500, "--length", 3000) == DATA[2500:5500]
    blocks = get("--starts", "-", "--count", 2, input="\n".join(map(str, STARTS)).encode())
    assert blocks == b"".join(block(start, 2) for start in STARTS)


@pairings
def test_the_typescript_client(served, client, team):
    starts = STARTS[:5]
    calls = [("retrieve", start, 2) for start in starts] + [("read", *span) for span in RANGES]
    expected = [block(start, 2) for start in starts]
    expected += [DATA[offset : offset + length] for offset, length in RANGES]
    assert VERSIONS[client].node(served.addresses(team), calls) == (served.id, expected)


@pytest.mark.parametrize("team", ["today+today", f"{SECOND}+{SECOND}"])
def test_the_long_id_is_the_released_one(served, long_id, team):
    assert TODAY.probe("long_ids", served.addresses(team), served.id) == (long_id, long_id)


@pairings_since_second
def test_python_under_the_released_long_id(served, long_id, client, team):
    addresses = served.addresses(team)
    assert VERSIONS[client].probe("reads_by_long_id", addresses, long_id, STARTS, "big.bin") == {
        "long id": long_id,
        "keys": block(3, 4),
        "batch": [block(start, 2) for start in STARTS],
        "sizes": [len(awkward.BIG), 0],
        "children": ["docs/deep/page.html"],
        "whole": {awkward.BIG},
    }


@pairings_since_second
def test_typescript_under_the_released_long_id(served, long_id, client, team):
    names = "big.bin", "docs/caf\u00e9.txt"
    calls = [("readFile", name) for name in names]
    got = VERSIONS[client].node(served.addresses(team), calls, dataset=long_id)
    assert got == (served.id, [awkward.FILES[name] for name in names])


@pytest.mark.parametrize("source", ["big.bin", "."], ids=["file", "folder"])
@pytest.mark.parametrize("size", [None, "1", "1001", "64K"])
def test_all_packs_give_the_same_id(tmp_path, source, size):
    source = write_folder(tmp_path / "files", awkward.FILES) / source
    options = ["--message-size", size] if size else []
    new = pack(TODAY, source, tmp_path / "today", *options)
    assert len(new) == 64
    for commit, release in RELEASES.items():
        assert pack(release, source, tmp_path / commit, *options) == new
        for file in (tmp_path / commit).iterdir():
            assert (tmp_path / "today" / file.name).read_bytes() == file.read_bytes(), file


@releases
def test_every_released_name_and_parameter_remains(release):
    old, new = RELEASES[release].probe("api"), TODAY.probe("api")
    assert {"Client.read_file", "Server.pin", "FileInfo.size", "UsageError"} <= old.keys()
    assert not old.keys() - new.keys()
    for name in old:
        assert old[name]["bases"] <= new[name]["bases"], name
        today = Signature(new[name]["parameters"])
        for position, was in enumerate(old[name]["parameters"]):
            now = today.parameters.get(was.name)
            assert now and now.kind in (was.kind, Parameter.POSITIONAL_OR_KEYWORD), (name, was)
            assert was.default in (Parameter.empty, now.default), (name, was)
            if was.kind != Parameter.KEYWORD_ONLY:
                assert list(today.parameters)[position] == was.name, (name, was)
        assert required(today.parameters.values()) <= required(old[name]["parameters"]), name


def required(parameters):
    starred = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
    return {one.name for one in parameters if one.default is one.empty and one.kind not in starred}


@cache
def help_text(version, *command):
    """So wide that no line wraps, and only an entry starts one."""
    return succeeds(*command, "--help", launcher=version.launcher, env={"COLUMNS": "1000"}).decode()


def options_and_variables(text):
    entries = re.findall(r"^  (-\S+(?: \S+)*)", text, re.MULTILINE)
    options = re.findall(r"(?:^|, )(--?[\w-]+)", ", ".join(entries))
    return {*options, *re.findall(r"PCBR_\w+", text)}


@releases
def test_every_released_command_option_and_variable_remains(release):
    released = RELEASES[release]
    commands = re.findall(r"^    (\w+) ", help_text(released), re.MULTILINE)
    assert len(commands) == 11
    seen = set()
    for command in [[], *([name] for name in commands)]:
        old, new = (options_and_variables(help_text(one, *command)) for one in (released, TODAY))
        assert not old - new, command
        seen |= old
    assert {"--version", "-s", "--server", "--size-class", "PCBR_LISTEN"} <= seen
