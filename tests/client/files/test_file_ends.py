"""Where a file ends shows neither in the windows of a suffix nor in the regions of a range."""

from contextlib import suppress
from io import BytesIO

import pytest
from support.network.relay import Relay
from support.processes.running import Servers, succeeds

from pcbr.client import Client, NoSuchFileError

WINDOW = 1024
SIZES = {"aligned": 4 * WINDOW, "long": 200_000, "short": 10, "unaligned": 5000, "z": 100_000}
FILES = {name: bytes(n % 251 for n in range(size)) for name, size in SIZES.items()}


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ends")
    (folder / "files").mkdir()
    for name, content in FILES.items():
        (folder / "files" / name).write_bytes(content)
    succeeds("pack", folder / "files", "--message-size=256", "-o", folder / "dataset")
    with Servers(folder / "dataset", 2) as started:
        yield started


@pytest.fixture
def relay(servers, enter):
    relay = enter(Relay(servers.addresses[0]))
    relay.team = [relay.address, servers.addresses[1]]
    return relay


@pytest.mark.parametrize("length", [8, 1000, WINDOW, 3000])
def test_a_suffix_costs_the_same_for_every_size_and_for_an_absent_name(
    servers, relay, enter, length
):
    client = enter(Client(relay.team, "compact", dataset=servers.id))
    views = []
    for name in *FILES, "absent":
        with suppress(NoSuchFileError):
            assert client.windows(WINDOW).read(name, -length) == FILES[name][-length:]
        views.append(relay.seen())
    assert views[0] and views == [views[0]] * len(views)


def test_the_regions_of_ranges_do_not_show_that_a_file_has_ended(servers, relay, enter):
    client = enter(Client(relay.team, region=32 * 256, dataset=servers.id))
    for name in "long", "short":
        firsts = []
        for offset in 0, 64 * 256:
            output = BytesIO()
            client.download(output, name, offset=offset, length=100)
            assert output.getvalue() == FILES[name][offset : offset + 100]
            firsts.append(relay.requests.pop().queries[0].extent.first)
        assert firsts[1] - firsts[0] == 64
