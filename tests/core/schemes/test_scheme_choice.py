"""Schemes by name, the limit of `capacity`, and `auto`."""

import tracemalloc
from itertools import product

import pytest
from support.schemes.in_memory import blocks

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.choice import choose_scheme
from pcbr.core.schemes.selection import Compact, Shares


def choose(name, servers, messages, message_bytes, count):
    return choose_scheme(name, servers, Geometry(messages * message_bytes, message_bytes), count)


def traffic(scheme):
    return scheme.upload_bytes + scheme.download_bytes


@pytest.mark.parametrize("kind", [Capacity, Compact, Shares])
def test_a_name_gives_its_scheme(kind):
    assert choose(kind.name, 3, 5, 7, 2) == kind(3, 5, 7, 2)


@pytest.mark.parametrize(
    ("name", "servers", "count", "complaint"),
    [
        ("fast", 2, 1, "use one of auto, capacity, compact, shares"),
        ("auto", 1, 1, "2 to 16 servers, not 1"),
        ("shares", 17, 1, "2 to 16 servers, not 17"),
        ("auto", 2, 0, "from 1 to 5 messages, not 0"),
        ("compact", 2, 6, "from 1 to 5 messages, not 6"),
    ],
)
def test_bad_choices(name, servers, count, complaint):
    with pytest.raises(UsageError, match=complaint):
        choose(name, servers, 5, 7, count)


@pytest.mark.parametrize("servers", range(2, 17))
def test_past_its_limit_capacity_names_the_least_block_that_works(servers):
    least = next(count for count in range(1, 1001) if servers ** -(-1000 // count) <= 65_536)
    assert choose("capacity", servers, 1000, 1, least).subpackets <= 65_536
    with pytest.raises(UsageError, match=f"limit is 65,536.*compact.*at least {least} messages"):
        choose("capacity", servers, 1000, 1, least - 1)
    assert choose("auto", servers, 1000, 1 << 26, least - 1).name == "compact"


def test_auto_moves_the_fewest_bytes():
    chosen = set()
    for servers, (messages, count), size in product((2, 3, 4), blocks(8), (1, 100, 4096, 1 << 20)):
        public = servers, messages, size, count
        scheme = choose("auto", *public)
        assert traffic(scheme) == min(traffic(Capacity(*public)), traffic(Compact(*public)))
        chosen.add(scheme.name)
    assert chosen == {"capacity", "compact"}


def test_half_of_a_dataset_takes_a_quarter_less_download():
    public = 2, 65_536, 16_384, 32_768
    scheme = choose("auto", *public)
    assert (scheme.name, scheme.download_bytes / Compact(*public).download_bytes) == (
        "capacity",
        0.75,
    )


@pytest.mark.parametrize("servers", [2, 16])
def test_the_tallest_column_is_decided_without_building_its_power(servers):
    tracemalloc.start()
    try:
        scheme = choose("auto", servers, 1 << 24, 1 << 20, 1)
        with pytest.raises(UsageError, match=rf"{servers}\^16777216 subpackets"):
            choose("capacity", servers, 1 << 24, 1 << 20, 1)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert scheme.name == "compact"
    assert peak < 1 << 20  # the number 2^(2^24) alone takes 2 MiB
