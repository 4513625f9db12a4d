"""pcbr demo, plan and explain."""

import os
import re

import psutil
import pytest
from support.processes.running import Servers, fails, flags, pcbr, succeeds, write_folder
from support.schemes import reference


@pytest.mark.parametrize("files", [None, {"one byte": b"x", "empty": b""}])
def test_the_demo_matches_and_leaves_nothing(tmp_path, files):
    (home := tmp_path / "home").mkdir()
    path = [write_folder(tmp_path / "input", files)] if files else []
    env = {"TMPDIR": str(home), "HOME": str(home), "PCBR_CACHE": "", "XDG_CACHE_HOME": ""}
    shown = succeeds("demo", *path, env=env, cwd=home).decode()
    assert "The bytes match the original" in shown and "the paper's bound" in shown
    assert len(re.findall(r"server \d  [01]+ ", shown)) == 2
    pids = re.findall(r"pid (\d+)", shown)
    assert len(pids) == 2 and not any(psutil.pid_exists(int(pid)) for pid in pids)
    assert not os.listdir(home)


def test_explain_prints_the_papers_second_table():
    table = succeeds("explain", "--start", 1).decode().split("\n\n")[-1]
    assert table == (
        "Server 1      Server 2\n"
        "a1            a2\n"
        "b1, b2        b3, b4\n"
        "c1            c2\n"
        "d1, d2        d3, d4\n"
        "e1            e2\n"
        "a2+c3         a1+c4\n"
        "a3+e3         a4+e4\n"
        "c5+e2         c6+e1\n"
        "b5+d3, b6+d4  b7+d1, b8+d2\n"
        "a4+c7+e4      a3+c8+e3\n"
    )


@pytest.mark.parametrize(("n", "k", "d"), [(2, 5, 2), (3, 7, 3), (3, 5, 4), (2, 3, 1), (4, 2, 2)])
def test_explain_agrees_with_the_oracle_for_every_start(n, k, d):
    tables = succeeds("explain", "-N", n, "-K", k, "-D", d).decode().split("\n\n")[2::2]
    assert len(tables) == k - d + 1
    for start, table in enumerate(tables):
        rows = [re.split(r"  +", line) for line in table.splitlines()[1:]]
        for server, symbols in enumerate(reference.queries(n, k, d, start)):
            expected = ["+".join(f"{chr(97 + m)}{j + 1}" for m, j in each) for each in symbols]
            assert sorted(s for row in rows for s in row[server].split(", ")) == sorted(expected)


def test_plan():
    shown = succeeds("plan", "--size", "1GiB", "--block", "512 MiB").decode()
    assert [re.split(r"  +", line)[:4] for line in shown.splitlines()[3:]] == [
        ["capacity (auto)", "1.8 MiB", "768.0 MiB", "0.6667"],
        ["compact", "16.0 KiB", "1.0 GiB", "0.5"],
        ["shares", "16.0 KiB", "1.0 GiB", "0.5"],
        ["keys", "808 B", "1.0 GiB", "0.5"],
        ["the paper's bound", "768.0 MiB", "0.6667"],
        ["everything", "0 B", "1.0 GiB", "0.5"],
    ]
    assert b"compact (auto)" in succeeds("plan", "--size", "10TiB", "--block", "1", "-N", 16)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["explain", "-K", 10**9], "too large to read"),
        (["explain", "-K", 20, "-D", 1], "too large to read"),
        (["explain", "--start", 4], "from 0 to 3"),
        (["explain", "-N", 1], "2 to 16"),
        (["plan", "--size", "1MB", "--block", "2MB"], "no larger than --size"),
        (["demo", "/no/such/path"], "cannot read /no/such/path"),
        (["fetch"], "invalid choice"),
    ],
)
def test_bad_input(words, complaint):
    assert complaint in fails(*words)


def test_keys_and_batches_are_mentioned_where_they_save_much(tmp_path, enter):
    shown = succeeds("plan", "--size=1TiB", "--block=4KiB", "--message-size=64KiB", "--batch=999")
    assert b"--scheme keys" in shown and b"buckets (auto)" in shown
    assert b"--scheme keys" not in succeeds("plan", "--size=1GiB", "--block=1MiB")
    (tmp_path / "in").write_bytes(bytes(80_000))
    packed = pcbr("pack", tmp_path / "in", "-o", tmp_path / "out", "--message-size=2")
    assert "moves 9.8 KiB up and 8 B down" in packed.stderr
    words = "get", *flags(enter(Servers(tmp_path / "out", 2)).addresses), "--offset=0", "--length=9"
    assert "--scheme keys" in pcbr(*words).stderr
    short = pcbr(*words, "--scheme=keys")
    assert short.stdout == bytes(9) and "--scheme keys" not in short.stderr
