"""The reading commands, on a Python stripped of what Windows lacks."""

import os
import sys

from support.datasets.awkward import BIG
from support.processes.running import Listener, fails, flags, http_get, succeeds

WINDOWS = """import asyncio, mmap, os, signal, sys, tempfile, grpc, numpy, tqdm
if "gateway" in sys.argv:
    import aiohttp.web
del signal.SIGHUP, signal.SIGPIPE, os.fchmod, os.O_TMPFILE, os.sched_getaffinity, os.pread
del os.register_at_fork, os.fork, mmap.MADV_HUGEPAGE, asyncio.SelectorEventLoop.add_signal_handler
sys.platform = "win32"
import pcbr.cli.__main__"""
ON_WINDOWS = {"launcher": [sys.executable, "-c", WINDOWS]}


def test_reading_needs_nothing_that_windows_lacks(folder_servers, tmp_path, enter):
    servers = flags(folder_servers.addresses)
    gateway = enter(Listener("gateway", "--listen=127.0.0.1:0", *servers, **ON_WINDOWS))
    (tmp_path / "big.bin").write_bytes(b"earlier")
    succeeds("get", *servers, "big.bin", "-o", tmp_path, **ON_WINDOWS)
    assert (tmp_path / "big.bin").read_bytes() == BIG
    assert b"big.bin" in succeeds("ls", *servers, **ON_WINDOWS)
    for command in "ls", "info":
        assert "cannot be opened on Windows" in fails(command, tmp_path, **ON_WINDOWS)
    reserved = "docs/a b%20#?.txt"
    assert "Windows allows no" in fails("get", *servers, reserved, "-o", tmp_path, **ON_WINDOWS)
    assert os.listdir(tmp_path) == ["big.bin"]
    assert http_get(f"http://{gateway.address}/both/%C3%A9") == "one"
