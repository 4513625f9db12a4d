"""A forked command behaves as one in a new interpreter, which the other tests take for granted."""

import os
import signal

import psutil
import pytest
from support.processes.running import PCBR, Server, flags, pcbr


@pytest.mark.parametrize(("starts", "status"), [(b"3\n", 0), ("\u00e9\n".encode(), 2)])
def test_the_same_streams_and_status(shared, starts, status):
    words = "get", *flags(shared.addresses), "--count=2", "--starts=-"
    pcbr(*words, input=starts)  # fills the cache, so that neither of the two reports tables
    forked, new = (pcbr(*words, input=starts, launcher=each) for each in (None, PCBR))
    assert vars(forked) == vars(new) and new.returncode == status


@pytest.mark.parametrize(("variable", "forked"), [("PCBR_OPERATOR", True), ("LC_ALL", False)])
def test_a_real_child_that_is_forked_unless_start_up_would_differ(shared, variable, forked):
    with Server(shared.dataset, env={variable: "POSIX"}) as server:
        assert server.address
        process = psutil.Process(server.process.pid)
        assert process.ppid() == os.getpid() and ("serve" not in process.cmdline()) == forked
    assert server.process.returncode == -signal.SIGKILL
