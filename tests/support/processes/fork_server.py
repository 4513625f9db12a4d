"""Starts `pcbr` by forking an interpreter that has already imported the libraries.

Those imports are most of the cost of a command or a server. The result is still a process of its
own and a child of the caller: it imports pcbr itself, runs the real entry point, and has its own
streams, signals and exit status. Its umask and limits are those from when `running()` began.
"""

import ctypes
import gc
import os
import pickle
import runpy
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from importlib import import_module

# None of them may start a thread on import. One that is missing here only costs time.
LIBRARIES = (
    "aiohttp.web",
    "argparse",
    "concurrent.futures.thread",
    "dataclasses",
    "grpc",
    "grpc_health.v1.health",
    "grpc_reflection.v1alpha.reflection",
    "importlib.metadata",
    "numpy",
    "numpy.typing",
    "prometheus_client.core",
    "secrets",
    "statistics",
    "tomllib",
    "tqdm",
)
PCBR = [sys.executable, "-P", "-m", "pcbr.cli"]

_PR_SET_CHILD_SUBREAPER = 36
_REQUEST_BYTES = 1 << 20  # more than a Unix socket takes in one message

_lock = threading.Lock()
_connection = _settings = None


@contextmanager
def running():
    global _connection, _settings
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    environment = {"OPENBLAS_NUM_THREADS": "1"} | os.environ
    with theirs:
        process = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs, env=environment)
    with process, ours:  # it ends when the socket closes
        _connection, _settings = ours, _start_up_settings(os.environ)
        try:
            yield
        finally:
            _connection = _settings = None


def start(words, env, **options):
    """Like `Popen([*PCBR, *words])`, which it is whenever a fork could behave differently."""
    plain = options.keys() <= {"stdin", "stdout", "stderr", "text", "cwd"}
    kind = _Forked if plain and _start_up_settings(env) == _settings else subprocess.Popen
    return kind([*PCBR, *words], env=env, **options)


def _start_up_settings(environment):
    """The variables that Python or a library may have read before the fork."""
    return {k: v for k, v in environment.items() if not k.startswith(("PCBR_", "PYTEST_"))}


class _Forked(subprocess.Popen):
    def _execute_child(self, command, *details):
        """The step of Popen that makes the process. Its arguments are alike in every Python 3."""
        (cwd, env), pipes = details[4:6], details[9:15]
        ends = pipes[0], pipes[3], pipes[5]
        streams = [number if end == -1 else end for number, end in enumerate(ends)]
        request = pickle.dumps((command[len(PCBR) :], os.path.abspath(cwd or "."), env))
        with _lock, _adopting_orphans():
            socket.send_fds(_connection, [request], streams)
            self.pid = int(_connection.recv(32))
        self._child_created = True
        self._close_pipe_fds(*pipes)


@contextmanager
def _adopting_orphans():
    prctl = ctypes.CDLL(None).prctl
    assert prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1)) == 0
    try:
        yield
    finally:
        prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(0))


def _fork_an_orphan():
    """Returns as `os.fork` does, but by then the new process belongs to whoever adopts orphans."""
    reader, writer = os.pipe()
    with open(reader, "rb", 0) as incoming, open(writer, "wb", 0) as outgoing:
        if middle := os.fork():
            assert os.waitpid(middle, 0)[1] == 0
            return int(incoming.read(32))
        if pid := os.fork():
            outgoing.write(b"%d" % pid)
            os._exit(0)
    return 0


def _become_pcbr(streams, words, cwd, env):
    for number, name in enumerate(["stdin", "stdout", "stderr"]):
        os.dup2(streams[number], number)
        os.close(streams[number])
        old, mode = getattr(sys, name), "w" if number else "r"
        buffering = 1 if name == "stderr" else -1
        new = open(number, mode, buffering, old.encoding, old.errors, closefd=False)  # noqa: SIM115
        setattr(sys, name, new)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = words
    runpy.run_module("pcbr.cli", run_name="__main__", alter_sys=True)


def _serve():
    for name in LIBRARIES:
        import_module(name)
    gc.freeze()  # or each child's collector would copy every page
    connection = socket.socket(fileno=os.dup(0))
    while True:
        request, streams, _, _ = socket.recv_fds(connection, _REQUEST_BYTES, 3)
        if not request:
            return
        if not (pid := _fork_an_orphan()):
            connection.close()
            _become_pcbr(streams, *pickle.loads(request))
            return
        connection.send(b"%d" % pid)
        for stream in streams:
            os.close(stream)


if __name__ == "__main__":
    _serve()
