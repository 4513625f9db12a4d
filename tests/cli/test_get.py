"""pcbr get and pcbr info, against real servers."""

import os
import pty
import termios

import pytest
from support.network.relay import Relay, flip
from support.processes import fork_server
from support.processes.running import (
    Server,
    dead_address,
    fails,
    flags,
    pcbr,
    random_dataset,
    succeeds,
)

BLOCK = "--start", 3, "--count", 2


def on_a_terminal(*words):
    """The exit status, and all that a terminal got from stdout and stderr."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with fork_server.start(
        list(map(str, words)), dict(os.environ), stdout=theirs, stderr=theirs
    ) as process:
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal:
            try:
                while chunk := terminal.read(4096):
                    shown += chunk
            except OSError:
                pass
    return process.returncode, shown.decode()


def test_a_block_goes_to_stdout_and_its_cost_to_stderr(shared, tmp_path):
    result = pcbr("get", *flags(shared.addresses[:2]), *BLOCK, env={"PCBR_CACHE": str(tmp_path)})
    assert result.stdout == shared.data[3003:5005]
    assert result.stderr == (
        "got 2.0 KiB, verified: compact on 2 servers, 114 B up, 7.0 KiB down "
        "(3.0 KiB of it tables), rate 0.281 (the paper's bound: 0.500)\n"
    )


def test_a_warning_of_the_library_does_not_look_like_a_failure(shared):
    result = pcbr("get", "-q", *flags(shared.addresses), *BLOCK, env={"PCBR_DATASET": ""})
    assert result.returncode == 0 and result.stderr.startswith("warning: PCBR_DATASET is empty")


def test_a_range_as_people_type_it(shared, tmp_path):
    out = tmp_path / "a résumé.bin"
    out.write_bytes(b"earlier")
    out.chmod(0o600)
    succeeds("get", *flags(shared.addresses), "--offset", "4 kB", "--length", "2KiB", "-o", out)
    assert out.read_bytes() == shared.data[4000:6048]
    assert out.stat().st_mode & 0o777 == 0o600 and os.listdir(tmp_path) == [out.name]


def test_servers_from_the_environment(shared):
    env = {"PCBR_SERVERS": ", ".join(shared.addresses), "PCBR_SCHEME": "shares"}
    assert "shares on 3 servers" in pcbr("get", *BLOCK, env=env).stderr


def test_a_pipe_is_written_to_and_not_replaced(shared, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    succeeds("get", *flags(shared.addresses), *BLOCK, "-o", tmp_path / "pipe")
    assert os.read(reader, 9999) == shared.data[3003:5005]
    os.close(reader)


def test_a_terminal_gets_progress_but_no_data(shared, tmp_path):
    status, shown = on_a_terminal("get", *flags(shared.addresses), *BLOCK)
    assert status == 2 and "add -o FILE" in shown
    status, shown = on_a_terminal("get", *flags(shared.addresses), *BLOCK, "-o", tmp_path / "out")
    assert status == 0 and "retrieving" in shown
    status, shown = on_a_terminal("pack", tmp_path / "out", "-o", tmp_path / "dataset")
    assert status == 0 and "packing" in shown


def test_a_wrong_answer_leaves_the_output_as_it_was(shared, enter, tmp_path):
    addresses = shared.addresses[0], enter(Relay(shared.addresses[1], answers=flip(-1))).address
    (tmp_path / "out").write_bytes(b"earlier")
    assert "faulty or lying" in fails("get", *flags(addresses), *BLOCK, "-o", tmp_path / "out")
    assert os.listdir(tmp_path) == ["out"] and (tmp_path / "out").read_bytes() == b"earlier"
    assert "faulty or lying" in fails("get", *flags(addresses), *BLOCK)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--start", 96, "--count", 2], "the start must be from 0 to 95"),
        (["--start", 0, "--count", 98], "from 1 to 97"),
        (["--start", -1, "--count", 1], "not a whole number"),
        (["--start", 0], "say what to get"),
        (["--start", 0, "--length", 1], "say what to get"),
        (["--offset", "lots", "--length", 1], "is not a size"),
        ([*BLOCK, "--scheme", "capacity"], "use the scheme compact"),
        ([*BLOCK, "--scheme", "fast"], "not one of auto"),
        ([*BLOCK, "--dataset", "ab" * 32], "does not serve dataset abab"),
        ([*BLOCK, "--dataset", "abc"], "64 hexadecimal"),
        ([*BLOCK, "--timeout", "nan"], "positive number"),
        ([*BLOCK, "-o", "/no/such/folder/out"], "cannot write /no/such/folder/out"),
        ([*BLOCK, "-s", "nowhere"], "HOST:PORT"),
        ([*BLOCK, "--\x1b[2J"], r"--\x1b[2J"),
    ],
)
def test_bad_arguments(shared, words, complaint):
    assert complaint in fails("get", *flags(shared.addresses), *words)


def test_bad_servers(shared, enter, tmp_path):
    first = shared.addresses[0]
    assert "needs 2 to 16 servers, not 1" in fails("get", "-s", first, *BLOCK)
    assert "given twice" in fails("get", *flags([first, first]), *BLOCK)
    down = enter(dead_address())
    assert f"server {down} is unavailable" in fails("get", *flags([first, down]), *BLOCK)
    other = enter(Server(random_dataset(tmp_path, 5000, 1001)[0])).address
    assert "different datasets" in fails("get", *flags([first, other]), *BLOCK)


def test_info(shared):
    lines = succeeds("info", *flags(shared.addresses)).decode().splitlines()
    assert lines[:5] == [
        f"dataset       {shared.id}",
        "size          96697 (94.4 KiB)",
        "messages      97",
        "message size  1001 (1001 B)",
        "files         1",
    ]
    assert [line.split()[1] for line in lines[5:-1]] == shared.addresses
    assert lines[-1].startswith(f"long id       {shared.id}-")
