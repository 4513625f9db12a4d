"""The manual's `buf curl` commands work, and `buf breaking` guards the contract."""

import base64
import hashlib
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from running import ROOT

BUF = Path(sys.executable).with_name("buf")


def buf(*words):
    return subprocess.run([BUF, *words], capture_output=True, text=True, timeout=60)


def test_the_documented_commands_list_and_describe_a_server(shared):
    page = (ROOT / "docs/other-languages.md").read_text().replace("\\\n", " ")
    outputs = []
    for command in re.findall(r"^buf (curl .*)$", page, re.MULTILINE):
        assert "http://127.0.0.1:7001" in command
        result = buf(*shlex.split(command.replace("127.0.0.1:7001", shared.addresses[0])))
        assert result.returncode == 0, result.stderr
        outputs.append(result.stdout)

    methods, description = outputs
    for method in ("Describe", "GetTable", "Retrieve"):
        assert f"pcbr.v1.ReplicaService/{method}" in methods.split()
    (dataset,) = json.loads(description)["datasets"]
    assert hashlib.sha256(base64.b64decode(dataset["manifest"])).hexdigest() == shared.id


def test_a_renumbered_field_is_a_breaking_change(tmp_path):
    copy = shutil.copytree(ROOT / "proto", tmp_path / "proto")
    breaking = ("breaking", copy, "--against", ROOT / "proto/baseline.json")
    assert buf(*breaking).returncode == 0

    proto = copy / "pcbr/v1/pcbr.proto"
    proto.write_text(proto.read_text().replace("bytes digits = 2;", "bytes digits = 9;"))
    result = buf(*breaking)
    assert result.returncode != 0
    assert '"digits"' in result.stdout, result.stderr
