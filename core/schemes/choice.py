"""The schemes by name, and `auto`."""

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, check_server_count
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.schemes.selection import Compact, Shares

SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Capacity, Compact, Shares)}
SCHEME_NAMES = ("auto", *SCHEMES)


def check_scheme_name(name: str) -> None:
    if name not in SCHEME_NAMES:
        raise UsageError(f"there is no scheme {name!r}; use one of {', '.join(SCHEME_NAMES)}")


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
