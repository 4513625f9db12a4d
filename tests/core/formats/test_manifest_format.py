"""The stored manifest and the dataset id."""

import json
from hashlib import sha256

import pytest

from pcbr.core.errors import MalformedError, UsageError
from pcbr.core.formats.manifest import Manifest, Pin, Table
from pcbr.core.geometry import Geometry

MANIFEST = Manifest.create(Geometry(10, 4), "ab" * 32, b"index")
FIELDS = json.loads(MANIFEST.stored)


def stored(**changes):
    return json.dumps(FIELDS | changes).encode()


def test_the_stored_bytes_are_fixed_because_the_id_is_their_hash():
    expected = (
        '{\n  "format": 1,\n  "data_bytes": 10,\n  "message_bytes": 4,\n'
        f'  "digests_sha256": "{"ab" * 32}",\n  "index_bytes": 5,\n'
        f'  "index_sha256": "{sha256(b"index").hexdigest()}"\n}}\n'
    ).encode()
    assert MANIFEST.stored == expected
    assert MANIFEST.id == sha256(expected).hexdigest()
    assert MANIFEST.geometry == Geometry(10, 4)
    assert MANIFEST.digests == Table("digests", 3 * 32, "ab" * 32)


def test_other_bytes_with_the_same_meaning_are_another_dataset():
    manifest = Manifest.parse(stored(comment="unknown fields are kept").ljust(4096))
    assert manifest.geometry == MANIFEST.geometry
    assert manifest.id == sha256(manifest.stored).hexdigest() != MANIFEST.id


def test_a_table_matches_by_size_and_hash():
    assert MANIFEST.index.matches(memoryview(b"index"))
    assert not MANIFEST.index.matches(b"Index")
    assert not Table("index", 6, MANIFEST.index.sha256).matches(b"index")


BAD = {
    "too large": (stored().ljust(4097), "larger than 4096"),
    "empty": (b"", "not a JSON object"),
    "a list": (b"[]", "not a JSON object"),
    "not UTF-8": (b"\xff", "not a JSON object"),
    "deeply nested": (b"[" * 4096, "not a JSON object"),
    "newer": (stored(format=2), "format 2.*newer pcbr"),
    "huge messages": (stored(message_bytes=(64 << 20) + 1), "beyond the limits"),
    "too many messages": (stored(data_bytes=(4 << 24) + 1), "beyond the limits"),
    "huge index": (stored(index_bytes=(1 << 30) + 1), "index_bytes is not a number"),
}


@pytest.mark.parametrize(("content", "complaint"), BAD.values(), ids=BAD)
def test_a_bad_manifest(content, complaint):
    with pytest.raises(MalformedError, match=complaint):
        Manifest.parse(content)


@pytest.mark.parametrize("key", FIELDS)
def test_a_missing_or_bad_field_is_named(key):
    missing = json.dumps({name: value for name, value in FIELDS.items() if name != key}).encode()
    values = None, True, 0, -1, 1.0, 1 << 54, "1", [], "AB" * 32, "ab" * 31, "ab" * 32 + "\n"
    for content in missing, *(stored(**{key: value}) for value in values):
        with pytest.raises(MalformedError, match=f"{key} is not a"):
            Manifest.parse(content)


def test_a_typed_id_may_have_capitals_and_spaces_around_it():
    assert Pin.parse(f" {'AB' * 32}\n") == Pin("ab" * 32)


@pytest.mark.parametrize("text", ["", "a" * 63, "a" * 65, "g" * 64, None])
def test_a_bad_id(text):
    with pytest.raises(UsageError, match="64 hexadecimal digits"):
        Pin.parse(text)
