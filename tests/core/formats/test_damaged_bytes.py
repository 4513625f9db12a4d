"""Whatever bytes a decoder gets, it returns a valid value or raises MalformedError."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.protocol.decoders import VALID
from support.schemes.in_memory import examples

from pcbr.core.errors import MalformedError

each_decoder = pytest.mark.parametrize(("check", "valid"), VALID.values(), ids=VALID)


def is_accepted(check, content):
    try:
        check(content)
    except MalformedError as error:
        assert str(error).isprintable()
        return False
    return True


@each_decoder
def test_every_flipped_bit_and_every_cut(check, valid):
    assert is_accepted(check, valid)
    damaged = [valid[:length] for length in range(len(valid))]
    for position, byte in enumerate(valid):
        head, tail = valid[:position], valid[position + 1 :]
        damaged += [head + bytes([byte ^ 1 << bit]) + tail for bit in range(8)]
    assert False in {is_accepted(check, content) for content in damaged}


@each_decoder
@examples(60)
@given(
    noise=st.binary(max_size=40),
    edits=st.lists(st.tuples(st.integers(0, 400), st.integers(0, 4), st.binary(max_size=4))),
)
def test_noise_and_splices(check, valid, noise, edits):
    content = bytearray(valid)
    for position, removed, inserted in edits:
        position %= len(content) + 1
        content[position : position + removed] = inserted
    for candidate in noise, valid + noise, bytes(content):
        with suppress(MalformedError):
            check(candidate)
