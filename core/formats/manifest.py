"""The manifest of a dataset. The SHA-256 of its stored bytes is the dataset id."""

import json
import re
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Literal

from pcbr.core.errors import MalformedError, UsageError
from pcbr.core.formats.index import MAX_INDEX_BYTES, name_to_bytes
from pcbr.core.geometry import Geometry
from pcbr.core.verify import DIGEST_BYTES

FORMAT = 1
MAX_MANIFEST_BYTES = 4096  # the real ones are about 300

TableName = Literal["digests", "index"]
_SHA256 = re.compile("[0-9a-f]{64}")


@dataclass(frozen=True)
class Table:
    """What the manifest promises about the digests or the index."""

    name: TableName
    size: int
    sha256: str

    def matches(self, content: bytes | memoryview) -> bool:
        return len(content) == self.size and sha256(content).hexdigest() == self.sha256


@dataclass(frozen=True)
class Manifest:
    """A checked manifest: a dataset's sizes, and the hashes of its digests and its index."""

    id: str
    geometry: Geometry
    digests: Table
    index: Table
    stored: bytes = field(repr=False)

    @classmethod
    def create(cls, geometry: Geometry, digests_sha256: str, index: bytes) -> "Manifest":
        fields = {
            "format": FORMAT,
            "data_bytes": geometry.data_bytes,
            "message_bytes": geometry.message_bytes,
            "digests_sha256": digests_sha256,
            "index_bytes": len(index),
            "index_sha256": sha256(index).hexdigest(),
        }
        return cls.parse(json.dumps(fields, indent=2).encode() + b"\n")

    @classmethod
    def parse(cls, stored: bytes) -> "Manifest":
        if len(stored) > MAX_MANIFEST_BYTES:
            raise MalformedError(f"the manifest is larger than {MAX_MANIFEST_BYTES} bytes")
        try:
            fields = json.loads(stored.decode())
        except (ValueError, RecursionError):
            fields = None
        if not isinstance(fields, dict):
            raise MalformedError("the manifest is not a JSON object")

        def number(key: str, limit: int = 1 << 53) -> int:
            value = fields.get(key)
            if type(value) is not int or not 1 <= value <= limit:
                raise MalformedError(f"the manifest's {key} is not a number from 1 to {limit}")
            return value

        def digest(key: str) -> str:
            value = fields.get(key)
            if not isinstance(value, str) or not _SHA256.fullmatch(value):
                raise MalformedError(f"the manifest's {key} is not a SHA-256")
            return value

        stored_format = number("format")
        if stored_format != FORMAT:
            raise MalformedError(
                f"the manifest has format {stored_format} and this pcbr reads format {FORMAT}, "
                "so it needs a newer pcbr"
            )
        try:
            geometry = Geometry.choose(number("data_bytes"), number("message_bytes"))
        except UsageError:
            raise MalformedError("the manifest's sizes are beyond the limits") from None
        return cls(
            id=sha256(stored).hexdigest(),
            geometry=geometry,
            digests=Table("digests", geometry.messages * DIGEST_BYTES, digest("digests_sha256")),
            index=Table("index", number("index_bytes", MAX_INDEX_BYTES), digest("index_sha256")),
            stored=stored,
        )


@dataclass(frozen=True)
class Pin:
    """A pinned id: one that a user insists on. A long id also names the dataset's summary."""

    id: str
    summary_sha256: str = ""

    @classmethod
    def parse(cls, text: str) -> "Pin":
        parts = str(text).strip().lower().split("-")
        if len(parts) > 2 or not all(map(_SHA256.fullmatch, parts)):
            raise UsageError(
                "a dataset id is the 64 hexadecimal digits that `pcbr pack` printed, or the long "
                "id that `pcbr verify` and `pcbr info` show"
            )
        return cls(*parts)

    def admits(self, summary: bytes) -> bool:
        """Whether the summary agrees with this id. A short id says nothing against any summary."""
        return self.summary_sha256 in ("", sha256(summary).hexdigest())


def file_tag(dataset_id: str, name: str) -> str:
    """Return a tag for caches, which changes whenever the file of that name might have."""
    return sha256(dataset_id.encode() + name_to_bytes(name)).hexdigest()[:32]
