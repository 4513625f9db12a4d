"""The README's password check, and the one in examples/."""

import os
import re
import subprocess
import sys

from support.processes.running import ROOT, Server, Servers, succeeds


def shell(line):
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    return subprocess.check_output(
        ["bash", "-o", "pipefail", "-c", line], cwd=ROOT, env=os.environ | {"PATH": path}, text=True
    )


def test_the_readme_checks_a_password_in_three_commands(tmp_path, enter):
    """Only the folder and the ports differ, and the test itself starts and ends the servers."""
    readme = (ROOT / "README.md").read_text().replace("/tmp/leaked", str(tmp_path / "leaked"))
    commands = re.search(r"```sh\n(pcbr pack examples/leaked.*?)\n```", readme, re.DOTALL)[1]
    packing, serving, checking = commands.splitlines()
    shell(packing)
    for line in shell(serving.replace("pcbr serve", "echo") + "; wait").splitlines():
        dataset, option, address = line.split()
        assert option == "--listen" and address in checking
        server = enter(Server(dataset))
        checking = re.sub(rf"{address}\b", server.address, checking)
    assert ":700" not in checking
    assert shell(checking) == "b7a875fc1ea228b9061041b7cec4bd3c52ab3ce3\t5000\n"


def test_the_example_checks_a_password(tmp_path, enter):
    table = ROOT / "examples/leaked.txt"
    succeeds("pack", table, "--records", "--ignore-case", "-o", tmp_path / "leaked")
    servers = enter(Servers(tmp_path / "leaked", 2))
    command = [sys.executable, ROOT / "examples/check_password.py", *servers.addresses]
    assert subprocess.check_output(command, input=b"letmein\r\n") == b"leaked 5,000 times\n"
    assert subprocess.check_output(command, input=b"letmeout") == b"not in the table\n"
