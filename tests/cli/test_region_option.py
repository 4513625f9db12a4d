"""--region in get, gateway and plan, and the advice of pack."""

import random
import re
from argparse import ArgumentParser

import pytest
from support.network.relay import Relay
from support.processes.running import (
    Listener,
    Servers,
    fails,
    flags,
    http_get,
    pcbr,
    succeeds,
    write_folder,
)

from pcbr.cli import display
from pcbr.cli.commands import pack as pack_command
from pcbr.core import geometry
from pcbr.services.datasets.pack import pack

# 512 messages of 1 KiB.
FILES = {
    f"d{n // 2:02}/{n:03}": random.Random(n).randbytes(2048).hex().encode() for n in range(128)
}
DATA = b"".join(FILES.values())
SIXTEEN_REGIONS = "the servers learn which of 16 regions of 32.0 KiB is read"


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regions")
    pack(write_folder(folder / "files", FILES), folder / "dataset", 1024)
    with Servers(folder / "dataset", 2) as running:
        yield running


@pytest.fixture
def relay(servers, enter):
    return enter(Relay(servers.addresses[0]))


@pytest.fixture
def watched(servers, relay):
    """The flags that name both servers, the first through `relay`."""
    return flags([relay.address, servers.addresses[1]])


def extents_seen(relay):
    queries = [query for request in relay.requests for query in request.queries]
    return [(query.extent.first, query.extent.count) for query in queries if query.array == 0]


@pytest.mark.parametrize(
    ("count", "extent", "said"),
    [
        (2, (96, 33), SIXTEEN_REGIONS),
        (9, (0, 136), "which of 4 regions of 128.0 KiB"),
        (40, (0, 0), "the whole dataset is one region"),
    ],
)
def test_get_names_the_regions_that_the_servers_saw(relay, watched, count, extent, said):
    result = pcbr("get", *watched, "--region", "20 kB", "--start=100", "--count", count)
    assert result.stdout == DATA[100 * 1024 :][: count * 1024]
    assert extents_seen(relay) == [extent]
    assert said in result.stderr


def test_a_region_from_the_config_file_is_reported_and_the_flag_overrides_it(watched, tmp_path):
    config = tmp_path / "pcbr.toml"
    config.write_text('region = "32KiB"\n')
    words = "get", *watched, "--config", config, "--start=100", "--count=1"
    assert SIXTEEN_REGIONS in pcbr(*words).stderr
    assert "8 regions of 64.0 KiB" in pcbr(*words, "--region=64KiB").stderr


def test_no_variable_turns_regions_on(relay, watched):
    result = pcbr("get", *watched, "--start=100", "--count=1", env={"PCBR_REGION": "32KiB"})
    assert extents_seen(relay) == [(0, 0)]
    assert "regions of" not in result.stderr


def test_advice_on_names_counts_no_files_of_other_regions(watched, tmp_path):
    words = "get", *watched, "--region=32KiB", "-o", tmp_path
    assert "only those in its region hide it" in pcbr(*words, "d05/010", "--size-class").stderr
    said = pcbr(*words, "d05/010", "d07/").stderr
    assert "may tell the servers which folder" in said
    assert "8 regions of 64.0 KiB" in said  # the file's, since the folder's are larger


@pytest.mark.parametrize("from_config", [False, True])
def test_the_gateway_says_what_the_servers_learn(relay, watched, tmp_path, from_config):
    config = tmp_path / "pcbr.toml"
    config.write_text('region = "32KiB"\n')
    option = f"--config={config}" if from_config else "--region=32KiB"
    with Listener("gateway", *watched, "--listen=127.0.0.1:0", option) as gateway:
        assert http_get(f"http://{gateway.address}/d12/025") == FILES["d12/025"].decode()
        assert SIXTEEN_REGIONS in gateway.log
    assert {first for first, _ in extents_seen(relay)} == {96}


def test_plan_costs_the_same_at_any_size():
    words = "plan", "--block=32KiB", "--message-size=16KiB", "--region=50MB", "--batch=99"
    small = succeeds(*words, "--size=1056MiB").decode()
    large = succeeds(*words, "--size=100GiB").decode()
    assert "16 regions of 64.0 MiB" in small
    assert "96.0 MiB in the last region" in small
    assert "1,600 regions of 64.0 MiB" in large
    assert re.search(r"compact \(auto\) +1.0 KiB +64.0 KiB", large)
    assert "within one region" in large
    assert small.split("\n\n")[1:] == large.split("\n\n")[1:]


def test_plan_with_one_region_costs_what_the_dataset_does():
    words = "plan", "--size=1GiB", "--block=512MiB"
    shown = succeeds(*words, "--region=1MiB")
    assert b"the whole dataset is one region" in shown
    assert shown.split(b"\n\n")[1:] == succeeds(*words).split(b"\n\n")[1:]


@pytest.mark.parametrize("command", ["get", "gateway", "plan"])
@pytest.mark.parametrize("size", ["0", "", "large"])
def test_a_bad_region(command, size):
    assert "like 64MiB" in fails(command, f"--region={size}")


@pytest.mark.parametrize(
    ("gibibytes", "advised"),
    [(2, None), (3, "16KiB"), (256, "16KiB"), (257, "32KiB"), (16 << 10, None)],
)
def test_the_advised_message_size_is_within_the_limits(gibibytes, advised):
    advice = pack_command.advise_on_message_size(geometry.Geometry.choose(gibibytes << 30))
    if advised is None:
        assert advice is None
    else:
        assert f"--message-size {advised}:" in advice


@pytest.mark.parametrize("options", [[], ["--message-size=128KiB"]])
def test_pack_advises_only_on_its_default(tmp_path, monkeypatch, options):
    monkeypatch.setattr(geometry, "_SMALLEST_DEFAULT_BYTES", 128 << 10)
    said = []
    monkeypatch.setattr(display, "say", said.append)
    (tmp_path / "in").write_bytes(DATA)
    parser = ArgumentParser()
    pack_command.configure(parser)
    pack_command.run(parser.parse_args([f"{tmp_path}/in", f"-o{tmp_path}/out", *options]))
    has_advised = any("--message-size 16KiB" in line for line in said)
    assert has_advised == (not options)
