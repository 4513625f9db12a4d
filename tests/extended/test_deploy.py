"""deploy/ is checked, and its command lines run on loopback, with the stand-in for CuPy."""

import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from support.network.certificates import issue
from support.processes.running import ROOT, Listener, described_to_a_browser, eventually, http_get

from pcbr.client import Client, Server

BIN, DEPLOY = Path(sys.executable).parent, ROOT / "deploy"
POD_IP = f"127.{os.getpid() % 200 + 2}.{os.getpid() // 200 % 250}.1"  # so that fixed ports are free


def resources(name):
    return {each["kind"]: each for each in yaml.safe_load_all((DEPLOY / name).read_text())}


def dockerfile_instructions():
    """Each instruction as its keyword and the rest, with continued lines joined."""
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ")
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
    return [line.split(maxsplit=1) for line in lines]


def test_each_stage_builds_on_a_fixed_version_or_an_earlier_stage():
    stages = []
    for keyword, rest in dockerfile_instructions():
        if keyword == "FROM":
            base, name = rest.split(" AS ")
            assert base in stages or re.fullmatch(r"python:3\.\d+-[a-z-]+", base)
            assert name not in stages
            stages.append(name)
        for source in re.findall(r"--from=(\S+)", rest):
            assert source in stages[:-1]
    assert {"cpu", "cuda"} <= set(stages)


def test_each_instruction_of_the_dockerfile_is_well_formed():
    known = {"FROM", "ARG", "ENV", "WORKDIR", "COPY", "RUN", "USER", "EXPOSE", "ENTRYPOINT", "CMD"}
    for keyword, rest in dockerfile_instructions():
        assert keyword in known
        if keyword == "WORKDIR":
            assert rest.startswith("/")
        elif keyword in ("ENTRYPOINT", "CMD"):
            assert isinstance(json.loads(rest), list)  # a shell in between would swallow SIGTERM
        elif keyword == "RUN":
            subprocess.run(["sh", "-n", "-c", rest], check=True)  # parses it, and runs nothing
            assert not re.search(r"[|;]", rest), "a failure on the left would go unnoticed"
            assert rest.count("pip install") == rest.count("pip install --no-cache-dir")


@pytest.mark.parametrize("name", sorted(path.name for path in DEPLOY.glob("*.yaml")))
def test_schemas(name):
    found = resources(name)
    if cluster := found.pop("DaskCluster", None):
        (definition,) = (ROOT / ".venv/operator").glob("**/crds/daskcluster.yaml")
        (version,) = yaml.safe_load(definition.read_text())["spec"]["versions"]
        jsonschema.validate(cluster, version["schema"]["openAPIV3Schema"])
        for role, part in cluster["spec"].items():
            found[role] = {"apiVersion": "v1", "kind": "Pod", "spec": part["spec"]}
    for resource in found.values():
        assert kubernetes_validate.validate(resource, "1.37", strict=True)


@pytest.fixture
def mounts(shared, tmp_path, monkeypatch):
    """What the volumes would hold, in the working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{BIN}:{os.environ['PATH']}")
    (tmp_path / "data").mkdir()
    for link in "current", "previous":
        (tmp_path / "data" / link).symlink_to(shared.dataset)
    for folder in "tls", "dask-tls":
        files = issue(tmp_path / folder)
        for path, name in (files.ca, "ca.crt"), (files.cert, "tls.crt"), (files.key, "tls.key"):
            shutil.copy(path, tmp_path / folder / name)
    return tmp_path


@pytest.fixture
def run_pod(mounts, enter):
    stand_in = {
        "PYTHONPATH": str(ROOT / "tests/support/kernels/cuda_stand_in"),
        "STAND_IN_BUILDS": str(mounts),
    }

    def run(pod, settings=(), **more):
        (container,) = pod["containers"]
        given = {"POD_IP": POD_IP, "OPERATOR": "north"}
        env = {each["name"]: each.get("value") or given[each["name"]] for each in container["env"]}
        env = {key: value.replace("pcbr-scheduler", POD_IP) for key, value in env.items()}
        env |= dict(settings if "envFrom" in container else ()) | more
        command = [
            re.sub(r"\$\((\w+)\)", lambda m: env[m[1]], word) for word in container["command"]
        ]
        mounted = {each["mountPath"] for each in container["volumeMounts"]}
        for folder in re.findall(r"\b(data|dask-tls|tls)/\w", " ".join([*command, *env.values()])):
            assert f"{container['workingDir']}/{folder}" in mounted
        return enter(stopping(Listener(*command, launcher=[], env=env | stand_in)))

    return run


@contextmanager
def stopping(listener):
    """SIGTERM first, so that a Dask nanny takes its worker with it."""
    with listener:
        yield listener
        listener.process.terminate()
        listener.process.wait(30)


def serves_privately(server, shared):
    secure = Server(server.address, ca="tls/ca.crt", name="localhost")
    with Client([secure, shared.addresses[0]]) as client:
        return client.read(5, 3000) == shared.data[5:3005]


def passes_its_probes_and_stops(server, pod):
    (container,) = pod["containers"]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert server.address == f"{POD_IP}:{ports['grpc']}"
    (web,) = resources("web.yaml")["Service"]["spec"]["ports"]
    assert described_to_a_browser(f"https://{POD_IP}:{ports[web['targetPort']]}", "tls/ca.crt")
    for kind in "startupProbe", "readinessProbe", "livenessProbe":
        probe = container[kind]["httpGet"]
        assert http_get(f"http://{POD_IP}:{ports[probe['port']]}{probe['path']}") == "200 OK\n"
    server.process.terminate()
    return server.process.wait(pod["terminationGracePeriodSeconds"]) == 0


def test_the_image_runs_as_a_user_and_serves_over_tls(shared, mounts, enter):
    text = (DEPLOY / "Dockerfile").read_text()
    assert re.findall(r"^USER (.*)", text, re.MULTILINE) == ["10001"]
    entrypoint, command = map(
        json.loads, re.findall(r"^(?:ENTRYPOINT|CMD) (.*)", text, re.MULTILINE)
    )
    listen = re.search(r"PCBR_LISTEN=0\.0\.0\.0(:\d+)", text)[1]
    server = enter(Listener(*command, launcher=entrypoint, env={"PCBR_LISTEN": POD_IP + listen}))
    assert serves_privately(server, shared)


def test_the_replica(shared, run_pod):
    pod = resources("replica.yaml")["Deployment"]["spec"]["template"]["spec"]
    server = run_pod(pod)
    assert serves_privately(server, shared) and "on the cuda" in server.log
    assert passes_its_probes_and_stops(server, pod)


def test_the_sharded_replica_with_a_gpu_that_fails(shared, run_pod, mounts):
    found = resources("sharded.yaml")
    settings, cluster = found["ConfigMap"]["data"], found["DaskCluster"]["spec"]
    scheduler = run_pod(cluster["scheduler"]["spec"], settings)
    workers = [
        run_pod(cluster["worker"]["spec"], settings, DASK_WORKER_NAME=name, STAND_IN_BREAKER=name)
        for name in ("first", "second")
    ]
    eventually(lambda: scheduler.log.count("Register worker") == 2)
    pod = found["Deployment"]["spec"]["template"]["spec"]
    server = run_pod(pod, settings)
    assert serves_privately(server, shared)
    assert "2 of 2 shards" in server.log and "back ends: cuda" in server.log

    (mounts / "first").touch()
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(serves_privately, server, shared)
        eventually(lambda: "this worker is exiting" in workers[0].log)
        (mounts / "first").unlink()
    assert reading.result() and passes_its_probes_and_stops(server, pod)
