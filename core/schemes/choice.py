"""The choice of a scheme, of the size of a batch, and of whether a batch goes as buckets.

Every choice follows from public values alone.
"""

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
_SECOND = 25 << 30  # a second of the client's time


def check_scheme_name(name: str) -> None:
    if name not in SCHEME_NAMES:
        raise UsageError(f"there is no scheme {name!r}; use one of {', '.join(SCHEME_NAMES)}")


def parse_scheme_name(text: str) -> str:
    """Read a scheme's name as a person may type it: in any case, and with spaces around it."""
    name = str(text).strip().lower()
    check_scheme_name(name)
    return name


def choose_scheme(name: str, servers: int, geometry: Geometry, block_length: int) -> Scheme:
    """Make the named scheme. `auto` is whichever of `capacity` and `compact` moves fewer bytes."""
    check_scheme_name(name)
    check_server_count(servers)
    geometry.check_block_length(block_length)
    parameters = (servers, geometry.messages, geometry.message_bytes, block_length)
    if name != "auto":
        return SCHEMES[name](*parameters)
    compact = Compact(*parameters)
    try:
        capacity = Capacity(*parameters)
    except UsageError:  # it would need too many subpackets
        return compact
    if _moved_bytes(capacity) < _moved_bytes(compact):
        return capacity
    return compact


def choose_buckets(name: str, plain: Scheme, retrievals: int) -> Bucketed | None:
    """Return a batch as buckets, or None if using `plain` for each block costs no more.

    `compact` and `capacity`, when asked for by name, never rest on the chance of a matching.
    """
    if name not in ("auto", "shares"):
        return None
    if not 1 < retrievals <= MAX_WANTED // plain.block_length:
        return None
    kind = Shares if name == "shares" else Compact
    scheme = kind(plain.servers, plain.messages, plain.message_bytes, plain.block_length)
    batch = Bucketed(scheme, retrievals)
    if _bucket_cost(batch) < _separate_cost(plain, retrievals):
        return batch
    return None


def batch_size(name: str, plain: Scheme, with_buckets: bool) -> int:
    """Return the most retrievals that go out as one batch."""
    block_bytes = plain.block_length * plain.message_bytes
    most_separate = max(1, min(PASS_QUERIES, BATCH_BYTES // block_bytes))
    most_bucketed = min(
        _BUCKET_BATCH_RETRIEVALS,
        _BUCKET_BATCH_BYTES // block_bytes,
        MAX_WANTED // plain.block_length,
    )
    buckets_hold_more = with_buckets and most_bucketed > most_separate
    if buckets_hold_more and choose_buckets(name, plain, most_bucketed):
        return most_bucketed
    return most_separate


def bucket_scans(batch: Bucketed) -> float:
    """Estimate how many reads of the dataset a batch of buckets costs each server."""
    return TABLES * _scans_for_one_query(batch.scheme)


def separate_scans(scheme: Scheme, retrievals: int) -> float:
    """Estimate how many reads of the dataset each server makes, with a query for each block.

    Selections can share a pass, whose cost is put between what AVX2 and GFNI measure.
    """
    one_by_one = retrievals * _scans_for_one_query(scheme)
    if isinstance(scheme, Capacity):
        return one_by_one
    passes = ceil_div(retrievals, PASS_QUERIES)
    in_shared_passes = 1.3 * passes + 0.04 * retrievals
    return min(one_by_one, in_shared_passes)


def _scans_for_one_query(scheme: Scheme) -> float:
    """A query of `shares` names half of the dataset's bytes, and any other names 1/N of them."""
    if isinstance(scheme, Shares):
        return 1.2 / 2
    return 1.2 / scheme.servers


def _moved_bytes(plan: Scheme | Bucketed) -> int:
    return plan.upload_bytes + plan.download_bytes


def _bucket_cost(batch: Bucketed) -> float:
    dataset_bytes = batch.scheme.messages * batch.scheme.message_bytes
    return (
        bucket_scans(batch) * dataset_bytes
        + _WIRE_BYTE * _moved_bytes(batch)
        + _QUERY * TABLES
        + _SECOND * batch.placing_seconds
    )


def _separate_cost(scheme: Scheme, retrievals: int) -> float:
    dataset_bytes = scheme.messages * scheme.message_bytes
    sending_one = _WIRE_BYTE * _moved_bytes(scheme) + _QUERY
    return separate_scans(scheme, retrievals) * dataset_bytes + retrievals * sending_one
