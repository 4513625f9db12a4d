"""What RFC 9110 asks of ranges and preconditions, and who may talk to the gateway. No I/O."""

import re
from collections.abc import Collection, Mapping

MAX_RANGES = 64  # a request for more gets the whole file, as the RFC allows

_RANGE = re.compile(r"([0-9]*)-([0-9]*)")
# Only hosts to which browsers send Sec-Fetch-Site, which leaves out [::ffff:127.0.0.1].
_LOCAL_HOST = re.compile(r"(localhost|\[::1\]|127(\.[0-9]{1,3}){3})(:[0-9]*)?")


def requested_ranges(headers: Mapping[str, str], etag: str) -> list[slice] | None:
    """As asked for, even past the end. None means the whole file, and [] a malformed header."""
    unit, _, listed = headers.get("Range", "").partition("=")
    specs = [spec.strip() for spec in listed.split(",") if spec.strip()]
    if unit.lower() != "bytes" or headers.get("If-Range", etag) != etag or len(specs) > MAX_RANGES:
        return None
    ranges = []
    for spec in specs:
        if not (match := _RANGE.fullmatch(spec)) or spec == "-":
            return []
        first, last = (int(text.lstrip("0")[:20] or 0) if text else None for text in match.groups())
        if first is None:
            ranges.append(slice(-last, None) if last else slice(0, 0))
        elif last is not None and last < first:
            return []
        else:
            ranges.append(slice(first, None if last is None else last + 1))
    return ranges


def precondition_status(headers: Mapping[str, str], etag: str) -> int | None:
    """412, 304, or None to go on. A dataset has no times, so conditions on dates do not apply."""

    def tags(name: str) -> set[str]:
        return {tag.strip() for tag in headers.get(name, "").split(",")}

    if "If-Match" in headers and not tags("If-Match") & {"*", etag}:
        return 412
    return 304 if tags("If-None-Match") & {"*", etag, f"W/{etag}"} else None


def is_local_host(host: str) -> bool:
    """Any other name could be a site's own, pointed at loopback to get around the browser."""
    return bool(_LOCAL_HOST.fullmatch(host.lower()))


def is_foreign(headers: Mapping[str, str]) -> bool:
    """Whether another site's page sent it. Another port of localhost counts as one."""
    site = headers.get("Sec-Fetch-Site", "none")
    own = "", f"http://{headers.get('Host')}"
    return site not in ("none", "same-origin") or _origin(headers) not in own


def allowed_origin(headers: Mapping[str, str], allowed: Collection[str]) -> str | None:
    return _origin(headers) if _origin(headers) in allowed else "*" if "*" in allowed else None


def _origin(headers: Mapping[str, str]) -> str:
    """Images and videos are requested with no Origin, so there the Referer has to do."""
    return headers.get("Origin") or "/".join(headers.get("Referer", "").split("/")[:3])
