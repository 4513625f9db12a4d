"""What RFC 9110 asks of ranges and preconditions, and who may talk to the gateway. No I/O."""

import re
from collections.abc import Collection, Mapping

MAX_RANGES = 64  # a request for more gets the whole file, as the RFC allows

_RANGE = re.compile(r"([0-9]*)-([0-9]*)")
# Only hosts to which browsers send Sec-Fetch-Site, which leaves out [::ffff:127.0.0.1].
_LOCAL_HOST = re.compile(r"(localhost|\[::1\]|127(\.[0-9]{1,3}){3})(:[0-9]*)?")


def requested_ranges(headers: Mapping[str, str], etag: str) -> list[slice] | None:
    """The ranges as asked for, even past the end of the file.

    None means the whole file, and an empty list means that the header is malformed.
    """
    unit, _, listed = headers.get("Range", "").partition("=")
    specs = [spec.strip() for spec in listed.split(",") if spec.strip()]
    has_changed = headers.get("If-Range", etag) != etag
    if unit.lower() != "bytes" or has_changed or len(specs) > MAX_RANGES:
        return None
    ranges = []
    for spec in specs:
        part = _parse_range(spec)
        if part is None:
            return []
        ranges.append(part)
    return ranges


def _parse_range(spec: str) -> slice | None:
    """`FIRST-LAST`, `FIRST-` or `-LENGTH` as a slice, or None if it is malformed."""
    match = _RANGE.fullmatch(spec)
    if not match or spec == "-":
        return None
    before, after = match.groups()
    if not before:
        length = _number(after)
        return slice(-length, None) if length else slice(0, 0)
    if not after:
        return slice(_number(before), None)
    if _number(after) < _number(before):
        return None
    return slice(_number(before), _number(after) + 1)


def _number(digits: str) -> int:
    """Twenty digits lie beyond any file, and `int` refuses thousands, so the rest are cut off."""
    return int(digits.lstrip("0")[:20] or 0)


def precondition_status(headers: Mapping[str, str], etag: str) -> int | None:
    """412, 304, or None to go on. A dataset has no times, so conditions on dates do not apply."""

    def tags(name: str) -> set[str]:
        return {tag.strip() for tag in headers.get(name, "").split(",")}

    if "If-Match" in headers and not tags("If-Match") & {"*", etag}:
        return 412
    if tags("If-None-Match") & {"*", etag, f"W/{etag}"}:
        return 304
    return None


def is_local_host(host: str) -> bool:
    """Whether a Host header names this machine.

    Any other name could be a site's own, pointed at loopback to get around the browser.
    """
    return bool(_LOCAL_HOST.fullmatch(host.lower()))


def is_foreign(headers: Mapping[str, str]) -> bool:
    """Whether another site's page sent it. Another port of localhost counts as one."""
    site = headers.get("Sec-Fetch-Site", "none")
    own_origins = ("", f"http://{headers.get('Host')}")
    return site not in ("none", "same-origin") or _origin(headers) not in own_origins


def allowed_origin(headers: Mapping[str, str], allowed: Collection[str]) -> str | None:
    """The entry of `allowed` that admits the request's page, if there is one."""
    for candidate in _origin(headers), "*":
        if candidate in allowed:
            return candidate
    return None


def _origin(headers: Mapping[str, str]) -> str:
    """The origin of the page that asks. Images and videos send none, so their Referer is used."""
    return headers.get("Origin") or "/".join(headers.get("Referer", "").split("/")[:3])
