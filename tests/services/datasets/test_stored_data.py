"""Damaged datasets, and the dataset of format 1 that every release must open."""

import shutil

import pytest
from support.processes.running import ROOT, Servers, fails, pcbr, succeeds, write_folder

from pcbr.client import Client
from pcbr.services.datasets.pack import pack

# Never change these three. A new format gets a folder of its own beside this one.
FORMAT_1 = ROOT / "tests/data/format-1"
FORMAT_1_ID = "6e13b5c2309d8f8a9831d422319a99baf4c440b5078b8ecf4e669f2b419b3254"
FILES = {"a/é.txt": b"Private Contiguous-Block Retrieval\n", "b.bin": bytes(range(40)), "c": b""}


def test_format_1_opens_whole(enter):
    assert succeeds("verify", FORMAT_1, "--dataset", FORMAT_1_ID).decode().strip() == FORMAT_1_ID
    client = enter(Client(enter(Servers(FORMAT_1, 2)).addresses, dataset=FORMAT_1_ID))
    assert client.read(0, 999) == b"".join(FILES.values())


def test_the_same_input_still_packs_to_the_same_id(tmp_path):
    assert pack(write_folder(tmp_path / "in", FILES), tmp_path / "out", 16).id == FORMAT_1_ID


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "copy")


def edit(path, change):
    path.write_bytes(change(path.read_bytes()))


def test_verify_names_the_damaged_messages_and_their_files(copy):
    edit(copy / "messages", lambda data: data[:33] + b"?" + data[34:-1] + b"?")
    result = pcbr("verify", copy)
    assert result.returncode == 1 and "2 of the 5 messages" in result.stderr
    assert result.stdout.decode().splitlines() == [
        "message 2 is damaged, in a/é.txt, b.bin",
        "message 4 is damaged, in b.bin",
    ]
    assert "`pcbr verify` lists" in fails("serve", copy, "--listen=127.0.0.1:0")
    assert "another dataset" in fails("verify", FORMAT_1, "--dataset", "00" * 32)


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("messages", lambda data: data[:-1], "truncated"),
        ("messages", lambda data: data + b"\0", "damaged"),
        ("digests", lambda data: data[::-1], "digests file differs"),
        ("index", lambda data: data.replace(b"bin", b"bim"), "index file differs"),
        ("manifest.json", lambda data: data[:50], "not a JSON object"),
        ("manifest.json", lambda data: data.replace(b": 1,", b": 2,"), "needs a newer pcbr"),
    ],
)
def test_serve_and_verify_refuse(copy, name, change, complaint):
    edit(copy / name, change)
    assert complaint in fails("serve", copy, "--listen=127.0.0.1:0")
    assert complaint in fails("verify", copy)
