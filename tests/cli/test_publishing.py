"""What `pack` takes from a folder, and looking at the result."""

import json

import pytest
from support.processes.running import Servers, fails, flags, pcbr, succeeds, write_folder


def test_exclude_and_follow_links(tmp_path):
    files = {".git/HEAD": b"x", "a/b.txt": b"b", "a/c.tmp": b"c"}
    source = write_folder(tmp_path / "in", files)
    (source / "link").symlink_to("a")
    said = pcbr("pack", source, "-o", tmp_path / "plain").stderr
    assert "--exclude .git" in said and "--follow-links" in said
    assert succeeds("ls", tmp_path / "plain").decode().split()[1::2] == list(files)
    options = "--exclude=.git/", "--exclude=*.tmp", "--follow-links"
    said = pcbr("pack", source, "-o", tmp_path / "out", *options).stderr
    assert succeeds("ls", tmp_path / "out") == b"1  a/b.txt\n1  link/b.txt\n"
    assert succeeds("ls", tmp_path / "out", "link/") == b"1  link/b.txt\n"
    assert json.loads(succeeds("info", tmp_path / "out", "--json"))["long_id"] in said


@pytest.mark.parametrize(
    ("target", "cause"), [("..", "a loop"), ("link", "a loop"), ("../..", "links outside")]
)
def test_follow_links_refuses(tmp_path, target, cause):
    source = write_folder(tmp_path / "in", {"a/b": b"b"})
    (source / "a/link").symlink_to(target)
    assert cause in fails("pack", source, "-o", tmp_path / "out", "--follow-links")


def test_the_cost_includes_the_tables(tmp_path):
    source = write_folder(tmp_path / "in", {"a": bytes(1 << 20)})
    packed = succeeds("pack", source, "-o", tmp_path / "out", "--message-size=256")
    with Servers(tmp_path / "out", 2) as servers:
        words = *flags(servers.addresses), "--dataset", packed.decode().strip()
        alone = json.loads(succeeds("info", "--json", "-s", servers.addresses[0]))
        local = json.loads(succeeds("info", "--json", tmp_path / "out"))
        assert alone == local | {"servers": servers.addresses[:1]}
        assert "does not hold" in fails("info", "-s", servers.addresses[0], "--dataset", "0" * 64)
        env = {"PCBR_CACHE": str(tmp_path / "cache")}
        said = pcbr("get", *words, "--start=0", "--count=1", env=env).stderr
    assert "KiB down (128.0 KiB of it tables)" in said and "with the long id" in said
