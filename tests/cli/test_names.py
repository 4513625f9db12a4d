"""Several names, folders, ranges of a file, listings, and the commands' comforts."""

import io
import json
import os
import subprocess
import traceback
from contextlib import suppress

import pytest
from support.network.relay import Relay
from support.processes.running import Servers, fails, flags, pcbr, succeeds, write_folder

from pcbr.cli.advice import Adviser
from pcbr.client import Client, FileInfo, NoSuchFileError, UsageError
from pcbr.client.files.names import Names
from pcbr.services.datasets.pack import pack

FILES = {f"{folder}/{n}.txt": f"{folder}{n}".encode() * 50 for folder in "ab" for n in range(3)}
FILES |= {"c/deep/x": b"x" * 99, "c/empty": b"", "top.txt": bytes(range(200))}


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    pack(write_folder(folder / "files", FILES), folder / "dataset", 10)
    with Servers(folder / "dataset", 2) as started:
        yield started


@pytest.fixture
def relay(servers, enter):
    relay = enter(Relay(servers.addresses[0]))
    relay.other = servers.addresses[1]
    relay.flags = *flags([relay.address, relay.other]), "--scheme=compact"
    return relay


def blocks(relay):
    return [[length for _, length, _ in queries] for _, queries in relay.seen()]


def contents(folder):
    files = filter(lambda path: path.is_file(), folder.rglob("*"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def test_several_names_are_one_batch_and_keep_their_paths(relay, tmp_path):
    names = "a/1.txt", "c/empty", "a/1.txt"
    succeeds("get", *names, "-o", tmp_path / "new", "top.txt", *relay.flags)
    assert contents(tmp_path / "new") == {name: FILES[name] for name in (*names, "top.txt")}
    assert blocks(relay) == [[21] * 4]
    assert "no file 'nope'" in fails("get", "top.txt", "nope", "-o", tmp_path / "x", *relay.flags)
    assert blocks(relay) == [[21] * 2] and os.listdir(tmp_path) == ["new"]
    assert "give one as the output (-o)" in fails("get", *names, *relay.flags)


def test_a_folder_is_one_block_of_its_size_class(relay, tmp_path):
    def said(name):
        result = pcbr("get", name, "-o", tmp_path, *relay.flags)
        assert result.returncode == 0
        return result.stderr

    assert "one of the 2 folders" in said("a") and blocks(relay) == [[53]]
    assert "like any file" in said("c/") and blocks(relay) == [[21]]
    assert contents(tmp_path) == {name: data for name, data in FILES.items() if name[0] in "ac"}
    assert "warning: / is alone in its size class" in said(".") and contents(tmp_path) == FILES


def test_no_link_leads_a_folder_elsewhere(relay, tmp_path):
    (out := tmp_path / "out/c").mkdir(parents=True)
    (tmp_path / "elsewhere").mkdir()
    (out / "deep").symlink_to(tmp_path / "elsewhere")
    assert "not a plain folder" in fails("get", "c/", "-q", "-o", out.parent, *relay.flags)
    assert not contents(tmp_path)


def test_an_unusable_output_fails_alike_for_present_and_absent_names(relay, tmp_path):
    (tmp_path / "top.txt").mkdir()
    for name in "top.txt", "absent/top.txt":
        assert "not a plain file" in fails("get", name, "-o", tmp_path, *relay.flags)
    assert not relay.requests


@pytest.mark.parametrize("output", ["new/", "new", "x/y", "."])
@pytest.mark.parametrize("form", ["{}", "{}/"])
def test_a_folder_costs_what_an_absent_one_does_whatever_the_output(relay, tmp_path, output, form):
    seen = []
    with Client([relay.address, relay.other], "compact") as client:
        for name in "absent", "c":
            (tmp_path / name).mkdir()
            with suppress(UsageError):
                client.download(f"{tmp_path}/{output}", form.format(name), size_class="/" in form)
            seen.append(blocks(relay))
    assert seen[0] == seen[1] and (seen[0] or (form == "{}" and output in ("x/y", ".")))


def test_an_output_with_a_slash_is_a_folder_that_is_made(relay, tmp_path):
    fails("get", "absent", "-o", f"{tmp_path}/no/", *relay.flags)
    succeeds("get", "a/1.txt", "--offset=90", "-o", f"{tmp_path}/new/", *relay.flags)
    assert contents(tmp_path) == {"new/1.txt": FILES["a/1.txt"][90:]}
    assert os.listdir(tmp_path) == ["new"]


def test_a_forged_page_of_names_cannot_lead_out_of_the_folder(servers, tmp_path, monkeypatch):
    monkeypatch.setattr(Names, "find", lambda *_: [FileInfo("../escaped", 0, 9)])
    with Client(servers.addresses) as client, pytest.raises(UsageError, match="no part"):
        client.download(tmp_path / "out", ["../escaped"])
    assert not os.listdir(tmp_path)


def test_advice_takes_no_longer_for_a_folder_that_passes_for_a_file(servers, monkeypatch):
    with Client(servers.addresses) as client:
        monkeypatch.setattr(client, "children", lambda name: pytest.fail("it walked the folders"))
        adviser = Adviser(client, size_class=False, whole_files=True, several_names=False)
        adviser(client.stat("c"))


def test_an_absent_name_keeps_its_class_in_any_spelling_and_after_a_refresh(relay):
    seen = set()
    with Client([relay.address, relay.other], "compact") as client:
        for name in ["caf\u00e9\n", "./cafe\u0301\n", "/caf\u00e9\\x0a"] * 12:
            client.refresh()
            with pytest.raises(NoSuchFileError):
                client.read_file(name, size_class=True)
            seen.add(blocks(relay)[0][0])
    assert len(seen) == 1


def test_mistakes_with_names_and_outputs(servers, relay):
    assert "--start needs --count" in fails("get", "--start=1", *relay.flags)
    with Client(servers.addresses) as client:
        for mistake, advice in [
            (lambda: client.stat_many("top.txt"), "as a list"),
            (lambda: client.windows().read(client.stat("")), "the file's name"),
            (lambda: client.download(io.StringIO(), "top.txt"), "'wb'"),
        ]:
            with pytest.raises(UsageError, match=advice):
                mistake()
        shown = traceback.format_exception(client.stat_many(["absent"])[0])
    assert "NoSuchFileError: the dataset has no file" in shown[-1]


@pytest.mark.parametrize("name", ["top.txt", "c/empty"])
def test_a_range_of_a_file(relay, name):
    for offset in 0, 195, 10**9:
        got = succeeds("get", name, f"--offset={offset}", "--length=30", *relay.flags)
        assert got == FILES[name][offset : offset + 30] and blocks(relay) == [[4]]
        assert succeeds("get", name, f"--offset={offset}", *relay.flags) == FILES[name][offset:]
        assert blocks(relay) == [[21]]
    assert "say what to get" in fails("get", name, name, "--length=1", *relay.flags)


def test_ls_of_a_folder_and_json(servers, relay):
    assert succeeds("ls", "c", *relay.flags) == b"99  c/deep/\n 0  c/empty\n"
    folder, file = json.loads(succeeds("ls", "c/", "--json", *relay.flags))
    assert folder == {"type": "folder", "name": "c/deep", "offset": 600, "size": 99}
    assert file["type"] == "file" and len(json.loads(succeeds("ls", "--json", *relay.flags))) == 9
    info = json.loads(succeeds("info", "--json", *relay.flags))
    assert (info["id"], info["files"], info["message_bytes"]) == (servers.id, 9, 10)


@pytest.mark.parametrize(
    ("typed", "meant"), [("TOP.txt", "top.txt"), ("x", "c/deep/x"), ("a/1.txr", "a/1.txt")]
)
def test_did_you_mean(relay, typed, meant):
    assert f"did you mean '{meant}'?" in fails("get", typed, *relay.flags)


def test_quiet_keeps_only_warnings(relay):
    assert pcbr("get", "a/1.txt", "-q", *relay.flags).stderr == ""
    assert "is alone" in pcbr("get", "top.txt", "-q", "--size-class", *relay.flags).stderr


def test_completion():
    script = succeeds("completion", "bash").decode()
    ask = 'COMP_WORDS=(pcbr get --scheme k); COMP_CWORD=3; _shtab_pcbr; echo "${COMPREPLY[@]}"'
    assert subprocess.check_output(["bash", "-c", f"{script}\n{ask}"]).split() == [b"keys"]
    assert b"--size-class" in succeeds("completion", "zsh")
