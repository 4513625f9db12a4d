"""The stored index of files."""

import pytest

from pcbr.core.errors import MalformedError
from pcbr.core.formats.index import FileInfo, Index, encode_index

FILES = [(b"B", 3), (b"a.txt", 0), (b"a/..b", 5 << 30), ("é".encode(), 1), (b"\xff", 2)]
TOTAL = (5 << 30) + 6


def test_the_stored_bytes():
    assert encode_index([(b"ab", 258)]) == b"\2\1\0\0\0\0\0\0\2\0ab"


@pytest.mark.parametrize("kind", [bytes, memoryview])
def test_files_lie_end_to_end(kind):
    index = Index(kind(encode_index(FILES)), TOTAL)
    assert list(index) == [
        FileInfo("B", 0, 3),
        FileInfo("a.txt", 3, 0),
        FileInfo("a/..b", 3, 5 << 30),
        FileInfo("é", TOTAL - 3, 1),
        FileInfo("\udcff", TOTAL - 2, 2),
    ]
    assert (len(index), index.largest) == (5, 5 << 30)


def test_find_takes_exact_bytes():
    index = Index(encode_index(FILES), TOTAL)
    assert [index.find(name) for name, _ in FILES] == list(index)
    for name in b"", b"A", b"b", b"a", "e\u0301".encode(), b"\xff\xff":
        assert index.find(name) is None


def test_the_longest_name():
    assert Index(encode_index([(b"n" * 4096, 1)]), 1).find(b"n" * 4096) == FileInfo(
        "n" * 4096, 0, 1
    )


@pytest.mark.parametrize(
    "name",
    [b"", b".", b"..", b"/a", b"a/", b"a//b", b"../a", b"a/../b", b"a/./b", b"a\0", b"n" * 4097],
    ids=lambda name: repr(name[:8]),
)
def test_a_name_that_is_not_a_plain_relative_path(name):
    with pytest.raises(MalformedError, match="plain relative path"):
        Index(encode_index([(name, 1)]), 1)


BAD = {
    "cut in a header": (encode_index([(b"a", 2)]) + bytes(9), "middle of an entry"),
    "cut in a name": (encode_index([(b"abc", 2)])[:-1], "middle of a name"),
    "descending": (encode_index([(b"b", 1), (b"a", 1)]), "ascending"),
    "a name twice": (encode_index([(b"a", 1), (b"a", 1)]), "ascending"),
    "too large": (encode_index([(b"a", 3)]), "larger than the dataset"),
    "wrapping": (encode_index([(b"a", 2), (b"b", (1 << 64) - 1)]), "larger than the dataset"),
    "too small": (encode_index([(b"a", 1)]), "do not fill"),
    "empty": (b"", "do not fill"),
}


@pytest.mark.parametrize(("stored", "complaint"), BAD.values(), ids=BAD)
def test_a_bad_index(stored, complaint):
    with pytest.raises(MalformedError, match=complaint):
        Index(stored, 2)
