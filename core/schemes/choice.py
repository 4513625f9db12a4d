"""The schemes by name, and `auto`."""

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, ceil_div, check_server_count
from pcbr.core.schemes.buckets import MAX_WANTED, TABLES, Bucketed
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.keys import Keys
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.schemes.selection import Compact, Shares

SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Capacity, Compact, Shares, Keys)}
SCHEME_NAMES = ("auto", *SCHEMES)

PASS_QUERIES = 256  # selections that share a pass; more gain nothing, and make others wait longer
BATCH_BYTES = 64 << 20  # of blocks in a batch, which bounds a client's memory
_BUCKET_BATCH_BYTES = 128 << 20  # such a batch costs the servers the same whatever its size
_BUCKET_BATCH_RETRIEVALS = 1 << 14
# The costs that `choose_buckets` weighs, each in bytes that a server could read in the same time.
_WIRE_BYTE = 100  # 25 GB/s of memory against a link of 2 Gbit/s
_QUERY = 2 << 20  # making, checking and queueing one query
_SECOND = 25 << 30


def check_scheme_name(name: str) -> None:
    if name not in SCHEME_NAMES:
        raise UsageError(f"there is no scheme {name!r}; use one of {', '.join(SCHEME_NAMES)}")


def parse_scheme_name(text: str) -> str:
    """The name as a person may type it: in any case, and with spaces around it."""
    name = str(text).strip().lower()
    check_scheme_name(name)
    return name


def choose_scheme(name: str, servers: int, geometry: Geometry, block_length: int) -> Scheme:
    """`auto` is whichever of `capacity` and `compact` moves fewer bytes, up and down."""
    check_scheme_name(name)
    check_server_count(servers)
    geometry.check_block_length(block_length)
    public = servers, geometry.messages, geometry.message_bytes, block_length
    if name != "auto":
        return SCHEMES[name](*public)
    try:
        candidates = Compact(*public), Capacity(*public)
    except UsageError:
        return Compact(*public)
    return min(candidates, key=lambda scheme: scheme.upload_bytes + scheme.download_bytes)


def choose_buckets(name: str, plain: Scheme, retrievals: int) -> Bucketed | None:
    """A batch as one set, if that costs the servers and the link less than `plain` for each block.

    `compact` and `capacity`, when asked for by name, never rest on the chance of a matching.
    """
    if name not in ("auto", "shares") or not 1 < retrievals <= MAX_WANTED // plain.block_length:
        return None
    kind = Shares if name == "shares" else Compact
    batch = Bucketed(
        kind(plain.servers, plain.messages, plain.message_bytes, plain.block_length), retrievals
    )
    dataset_bytes = plain.messages * plain.message_bytes
    together = (
        bucket_scans(batch) * dataset_bytes
        + _WIRE_BYTE * (batch.upload_bytes + batch.download_bytes)
        + _QUERY * TABLES
        + _SECOND * batch.placing_seconds
    )
    each = _WIRE_BYTE * (plain.upload_bytes + plain.download_bytes) + _QUERY
    apart = separate_scans(plain, retrievals) * dataset_bytes + retrievals * each
    return batch if together < apart else None


def batch_size(name: str, plain: Scheme, with_buckets: bool) -> int:
    """The most retrievals that go out as one batch."""
    block_bytes = plain.block_length * plain.message_bytes
    small = max(1, min(PASS_QUERIES, BATCH_BYTES // block_bytes))
    large = min(
        _BUCKET_BATCH_RETRIEVALS,
        _BUCKET_BATCH_BYTES // block_bytes,
        MAX_WANTED // plain.block_length,
    )
    return large if with_buckets and large > small and choose_buckets(name, plain, large) else small


def bucket_scans(batch: Bucketed) -> float:
    """About how many reads of the dataset it takes each server."""
    return TABLES * _lone_scans(batch.scheme)


def separate_scans(scheme: Scheme, retrievals: int) -> float:
    """The same for a query each. A shared pass is put between what AVX2 and GFNI measure."""
    alone = retrievals * _lone_scans(scheme)
    shared = 1.3 * ceil_div(retrievals, PASS_QUERIES) + 0.04 * retrievals
    return alone if isinstance(scheme, Capacity) else min(alone, shared)


def _lone_scans(scheme: Scheme) -> float:
    return 1.2 / (2 if isinstance(scheme, Shares) else scheme.servers)
