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

import pytest
from support.processes.running import ROOT, Server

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


@pytest.mark.parametrize("method", ["Describe", "GetTable", "Retrieve"])
def test_buf_curl_speaks_connect_to_the_web_port(shared, enter, method):
    server = enter(Server(shared.dataset, "--web=127.0.0.1:0"))
    dataset_id = base64.b64encode(bytes.fromhex(shared.id)).decode()
    third = {"blockLength": 1, "digits": base64.b64encode(b"\4" + bytes(12)).decode()}
    request = {
        "Describe": {},
        "GetTable": {"datasetId": dataset_id, "table": "TABLE_INDEX"},
        "Retrieve": {"datasetId": dataset_id, "queries": [{"subpackets": 1, "selection": third}]},
    }[method]
    words = "curl", "--schema", ROOT / "proto", f"{server.web}/pcbr.v1.ReplicaService/{method}"
    result = buf(*words, "--data", json.dumps(request))
    assert result.returncode == 0, result.stderr
    expected = {
        "Describe": (shared.dataset / "manifest.json").read_bytes(),
        "GetTable": (shared.dataset / "index").read_bytes(),
        "Retrieve": shared.data[2002:3003],
    }
    assert base64.b64encode(expected[method]).decode() in result.stdout
    if request:
        result = buf(*words, "--data", json.dumps(request | {"datasetId": "A" * 43 + "="}))
        assert json.loads(result.stderr)["code"] == "not_found"


def test_a_renumbered_field_is_a_breaking_change(tmp_path):
    copy = shutil.copytree(ROOT / "proto", tmp_path / "proto")
    breaking = ("breaking", copy, "--against", ROOT / "proto/baseline.json")
    assert buf(*breaking).returncode == 0

    proto = copy / "pcbr/v1/pcbr.proto"
    proto.write_text(proto.read_text().replace("bytes digits = 2;", "bytes digits = 9;"))
    result = buf(*breaking)
    assert result.returncode != 0
    assert '"digits"' in result.stdout, result.stderr
