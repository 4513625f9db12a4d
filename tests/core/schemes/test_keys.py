"""`keys` gives the block's indicator, and each slip that would give the block away is caught."""

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from support.schemes import reference
from support.schemes.in_memory import received, seeded

from pcbr.core import digits as packing
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry
from pcbr.core.schemes import point_function
from pcbr.core.schemes.choice import choose_scheme
from pcbr.core.schemes.keys import Keys, expand
from pcbr.core.schemes.point_function import expand_keys, make_keys
from pcbr.core.schemes.randomness import Randomness


def marked(messages, start, count, randomness):
    (query_set,) = Keys(2, messages, 1, count).query_sets(start, randomness)
    one, other = (expand(received(query, messages), messages).digits for query in query_set.queries)
    assert not (int(one[-1]) >> (messages - 1) % 8 + 1)
    return np.flatnonzero(packing.unpack(one ^ other, 1, 0, messages)).tolist()


def test_every_block_of_a_small_dataset():
    randomness = seeded()
    for messages in range(1, 14):
        for count in range(1, messages + 1):
            for start in range(messages - count + 1):
                assert marked(messages, start, count, randomness) == [*range(start, start + count)]


@pytest.mark.parametrize("messages", [127, 128, 129, 255, 256, 257, 1000, 65_536])
def test_the_edges_of_leaves_and_of_the_domain(messages):
    randomness, near = seeded(messages), (0, 1, 63, 64, 127, 128, 129, 256, 512)
    points = sorted({min(messages, p) for p in near} | {messages - 1, messages})
    for start in points:
        for stop in points[points.index(start) + 1 :]:
            assert marked(messages, start, stop - start, randomness) == [*range(start, stop)]


def test_the_most_messages_and_the_sizes():
    assert marked(1 << 24, (1 << 24) - 2, 2, seeded()) == [(1 << 24) - 2, (1 << 24) - 1]
    assert [Keys(2, 1 << power, 1, 1).upload_bytes // 2 for power in (16, 24)] == [404, 676]


def test_expansion_is_as_the_protocol_page_says():
    (query_set,) = Keys(2, 700, 1, 130).query_sets(127, seeded())
    for query in query_set.queries:
        digits = reference.unpack(expand(query, 700).digits, 1, 700)
        assert digits == reference.key_digits(query.keys, 700)


def test_auto_never_takes_it_and_it_needs_two_servers():
    assert choose_scheme("auto", 2, Geometry(1 << 24, 1), 1).name == "compact"
    with pytest.raises(UsageError, match="for two servers, not 3"):
        choose_scheme("keys", 3, Geometry(99, 1), 1)


def backwards(key, block):
    undo = Cipher(algorithms.AES(key), modes.ECB()).decryptor().update
    return int.from_bytes(undo(block.to_bytes(16, "little")), "little")


def run_backwards(point):
    """Whether one key's holder can confirm a guess of the point, by inverting the other's leaf.

    That gives a seed, whose control bit is clear. For a wrong guess it is clear half of the time.
    """
    randomness = seeded(point)
    for _ in range(40):
        key, _ = make_keys(point, 127, randomness)
        own = point_function._step(
            point_function._cipher(point_function.LEAF), int.from_bytes(key[:16], "little")
        )
        other = int.from_bytes(key[-16:], "little") ^ own ^ 1 << point
        if backwards(point_function.LEAF, other) & 1:
            return False
    return True


def test_no_step_can_be_run_backwards(monkeypatch):
    assert not run_backwards(77)
    monkeypatch.setattr(
        point_function,
        "_step",
        lambda cipher, seed: int.from_bytes(cipher(seed.to_bytes(16, "little")), "little"),
    )
    assert run_backwards(77)


def path_shows(point, messages=1 << 12):
    """Whether a correction's lowest bit says which way the path turned, given its control bits."""
    randomness, agreeing = seeded(), []
    for _ in range(40):
        key, _ = make_keys(point, messages, randomness)
        lost_side = 1 - (point // 128 >> 4 & 1)  # at the second of six levels
        agreeing.append(key[33] & 1 == key[49] >> lost_side & 1)
    return all(agreeing)


def test_the_control_bit_is_cleared(monkeypatch):
    assert not path_shows(0) and not path_shows(3000)
    keys = [key for seed in range(20) for key in make_keys(5, 4096, seeded(seed))]
    assert not any(byte & 1 for key in keys for byte in key[16:-16:17])
    party_one = [bytes([key[0] ^ 1]) + key[1:-16] + bytes(16) for key in make_keys(5, 9, seeded())]
    party_zero = [key[:-16] + bytes(16) for key in make_keys(5, 9, seeded())]
    assert np.array_equal(expand_keys(party_one, 9), expand_keys(party_zero, 9))
    monkeypatch.setattr(point_function, "_SEED", (1 << 128) - 1)
    assert path_shows(0) and path_shows(3000)


def test_every_key_has_a_root_of_its_own_from_the_source():
    drawn = []
    source = Randomness(lambda size: drawn.append(seeded(len(drawn))._source(size)) or drawn[-1])
    query_sets = [
        query_set for _ in range(3) for query_set in Keys(2, 999, 1, 1).query_sets(5, source)
    ]
    roots = [
        key[1:16] for query_set in query_sets for query in query_set.queries for key in query.keys
    ]
    assert sorted(roots) == sorted(each[1:] for each in drawn) and len(set(roots)) == 12
