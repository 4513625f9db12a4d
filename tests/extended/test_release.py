"""The release and today's code work together in every pairing, and no public name has gone."""

import os
import random
import re
from contextlib import ExitStack
from inspect import Parameter, Signature
from pathlib import Path
from types import SimpleNamespace

import awkward
import pytest
from released import RELEASE, RELEASED, TODAY
from running import Server, flags, succeeds, write_folder

VERSIONS = {"released": RELEASED, "today": TODAY}
MESSAGE_BYTES = 2560  # few enough messages for `capacity` at every block length
NAMES = sorted(awkward.FILES, key=os.fsencode)
DATA = b"".join(awkward.FILES[name] for name in NAMES)
MESSAGES = -(-len(DATA) // MESSAGE_BYTES)
# More than one batch, with repeats and both ends.
STARTS = [0, MESSAGES - 2, *random.Random(0).choices(range(MESSAGES - 1), k=330)]
RANGES = [(0, 1), (2500, 3000), (len(DATA) - 10, 100), (len(DATA) + 5, 10), (7, 0)]

# A client, and its servers in order. Mixed teams come in both orders, because a client that
# asked only the first server what it can do would pass with one of them.
pairings = pytest.mark.parametrize(
    ("client", "team"),
    [
        ("released", "today+today"),
        ("released", "today+released"),
        ("today", "released+released"),
        ("today", "released+today"),
        ("today", "today+released"),
        ("today", "today+today+released"),
    ],
)


def block(start, count):
    return DATA[start * MESSAGE_BYTES : (start + count) * MESSAGE_BYTES]


def pack(version, source, output, *options):
    words = "pack", source, "-o", output, *options
    return succeeds(*words, launcher=version.launcher).decode().strip()


@pytest.fixture(autouse=True, scope="module")
def installed():
    assert RELEASE.is_dir(), "the release is not installed: run make test-extended"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    """So that every client fetches the digests and the index from the servers under test."""
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Two servers of each version, all on a dataset that the release packed."""
    folder = tmp_path_factory.mktemp("release")
    source, dataset = write_folder(folder / "files", awkward.FILES), folder / "dataset"
    dataset_id = pack(RELEASED, source, dataset, "--message-size", MESSAGE_BYTES)
    with ExitStack() as stack:
        servers = {
            name: [stack.enter_context(Server(dataset, launcher=version.launcher)) for _ in "ab"]
            for name, version in VERSIONS.items()
        }

        def addresses(team):
            unused = {name: iter(group) for name, group in servers.items()}
            return [next(unused[name]).address for name in team.split("+")]

        yield SimpleNamespace(id=dataset_id, addresses=addresses)


@pytest.mark.parametrize("name", VERSIONS)
def test_each_version_runs_its_own_code(name):
    origins = VERSIONS[name].probe("origins")
    assert {"pcbr.client", "pcbr.cli.main", "pcbr.v1.pcbr_pb2"} <= origins.keys()
    for module, file in origins.items():
        assert Path(file).is_relative_to(RELEASE) == (name == "released"), module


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


@pytest.mark.parametrize("source", ["big.bin", "."], ids=["file", "folder"])
@pytest.mark.parametrize("size", [None, "1", "1001", "64K"])
def test_both_packs_give_the_same_id(tmp_path, source, size):
    source = write_folder(tmp_path / "files", awkward.FILES) / source
    options = ["--message-size", size] if size else []
    old, new = (pack(VERSIONS[name], source, tmp_path / name, *options) for name in VERSIONS)
    assert len(old) == 64 and new == old
    for file in (tmp_path / "released").iterdir():
        assert (tmp_path / "today" / file.name).read_bytes() == file.read_bytes(), file.name


def test_every_released_name_and_parameter_remains():
    old, new = RELEASED.probe("api"), TODAY.probe("api")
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


def help_text(version, *command):
    """So wide that no line wraps, and only an entry starts one."""
    return succeeds(*command, "--help", launcher=version.launcher, env={"COLUMNS": "1000"}).decode()


def options_and_variables(text):
    entries = re.findall(r"^  (-\S+(?: \S+)*)", text, re.MULTILINE)
    options = re.findall(r"(?:^|, )(--?[\w-]+)", ", ".join(entries))
    return {*options, *re.findall(r"PCBR_\w+", text)}


def test_every_released_command_option_and_variable_remains():
    commands = re.findall(r"^    (\w+) ", help_text(RELEASED), re.MULTILINE)
    assert len(commands) == 11
    seen = set()
    for command in [[], *([name] for name in commands)]:
        old, new = (options_and_variables(help_text(one, *command)) for one in (RELEASED, TODAY))
        assert not old - new, command
        seen |= old
    assert {"--version", "-s", "--server", "--size-class", "PCBR_LISTEN"} <= seen
