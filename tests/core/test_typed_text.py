"""Sizes and addresses as people type them, and text that is safe to show. Nothing connects."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.schemes.in_memory import examples

from pcbr.core.errors import UsageError
from pcbr.core.text import Address, format_size, parse_size, printable

SIZES = {
    0: ["0", "0 B"],
    4096: ["4096", "4,096", "4_096", "4096 bytes", "4K", "4Ki", "4KiB", " 4 kib\n"],
    4000: ["4 kB", "4KB"],
    3 << 19: ["1.5M", "1.5 MiB"],
    1_500_000_000: ["1.5 GB"],
    1 << 40: ["1T"],
    (1 << 53) + 1: ["9007199254740993"],
    1 << 50: ["1PiB"],
}


@pytest.mark.parametrize("size", SIZES)
def test_sizes(size):
    assert {parse_size(text) for text in SIZES[size]} == {size}


@pytest.mark.parametrize(
    "text", ["", "K", "-1", "1e3", "0x10", "1,5M", "1__0", "1.", "4 KiBs", "4X", "nan", "9" * 26]
)
def test_not_a_size(text):
    with pytest.raises(UsageError, match="is not a size"):
        parse_size(text)


def test_a_fraction_of_a_byte_suggests_the_nearest_size():
    with pytest.raises(UsageError, match="whole number of bytes; try 1126"):
        parse_size("1.1K")


@pytest.mark.parametrize(
    ("size", "text"),
    [
        (0, "0 B"),
        (1023, "1023 B"),
        (1024, "1.0 KiB"),
        (1536.0, "1.5 KiB"),
        (1 << 20, "1.0 MiB"),
        (5 << 30, "5.0 GiB"),
        (1 << 60, "1024.0 PiB"),
    ],
)
def test_format_size(size, text):
    assert format_size(size) == text


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("plain é 日本", "plain é 日本"),
        ("a\nb\x1b[2J", r"a\x0ab\x1b[2J"),
        ("\u202e", r"\xe2\x80\xae"),
        ("\udcff", r"\xff"),
        ("\ud800", r"\x3f"),
    ],
    ids=ascii,
)
def test_printable_spells_out_the_rest(text, shown):
    assert printable(text) == shown


@examples(100)
@given(st.text(st.characters(exclude_categories=())))
def test_anything_becomes_printable(text):
    assert printable(text).encode().decode().isprintable()


@pytest.mark.parametrize(
    ("text", "host", "port", "loopback"),
    [
        ("127.0.0.1:7001", "127.0.0.1", 7001, True),
        ("127.8.9.1:0", "127.8.9.1", 0, True),
        ("[::1]:65535", "::1", 65535, True),
        (" LocalHost:1 ", "localhost", 1, True),
        ("0.0.0.0:1", "0.0.0.0", 1, False),
        ("192.0.2.1:1", "192.0.2.1", 1, False),
        ("[2001:DB8::1]:1", "2001:db8::1", 1, False),
        ("localhost.example:1", "localhost.example", 1, False),
        ("127.0.0.1.example:1", "127.0.0.1.example", 1, False),
    ],
)
def test_addresses(text, host, port, loopback):
    address = Address.parse(text)
    assert (address.host, address.port, address.is_loopback) == (host, port, loopback)
    assert str(address) == text.strip().lower()


@pytest.mark.parametrize(
    "text",
    ["", "host", "host:", ":1", "host:65536", "host:-1", "::1:1", "[::1]", "http://host:1", 7001],
)
def test_not_an_address(text):
    with pytest.raises(UsageError, match="HOST:PORT"):
        Address.parse(text)
