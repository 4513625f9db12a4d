"""Sizes, times and addresses as people type them, and text that is safe to show."""

import codecs
import ipaddress
import os
import re
from dataclasses import dataclass
from fractions import Fraction

from pcbr.core import unicode14
from pcbr.core.errors import UsageError

_SIZE = re.compile(
    r"(?P<number>\d{1,3}(?:,\d{3}){1,6}|\d(?:_?\d){0,24}(?:\.\d{1,9})?)\s*"
    r"(?:(?P<prefix>[kmgtp])(?P<suffix>i?b?)|b|bytes?)?"
)
_ADDRESS = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,5})")
_DURATION = re.compile(r"(?P<number>[0-9]*\.?[0-9]+) *(?P<unit>ms|s|sec|m|min)?")
_SECONDS_IN_UNIT = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60}
_SIZE_PREFIXES = "kmgtp"


def parse_size(text: str) -> int:
    """Read a size in bytes. `4096`, `4K`, `4KiB` and `4 kib` are 4096, and `4 kB` is 4000."""
    match = _SIZE.fullmatch(text.strip().lower())
    if not match:
        raise UsageError(f"{text!r} is not a size; write it like 4096, 64KiB or 1.5 GB")
    size = Fraction(match["number"].replace(",", ""))
    if match["prefix"]:
        base = 1000 if match["suffix"] == "b" else 1024
        power = _SIZE_PREFIXES.index(match["prefix"]) + 1
        size *= base**power
    if size.denominator != 1:
        raise UsageError(f"{text!r} is not a whole number of bytes; try {round(size)}")
    return int(size)


def parse_seconds(text: str) -> float:
    """Read a time such as `30`, `500ms` or `2min`."""
    match = _DURATION.fullmatch(text.strip().lower())
    if not match:
        raise UsageError(f"{text!r} is not a positive number of seconds, like 30 or 2min")
    unit = match["unit"] or "s"
    return float(match["number"]) * _SECONDS_IN_UNIT[unit]


def parse_switch(text: str) -> bool:
    word = text.strip().lower()
    if word in ("1", "true", "yes", "on"):
        return True
    if word in ("0", "false", "no", "off"):
        return False
    raise UsageError(f"must be 1 or 0, not {text!r}")


def encoding_of(start: bytes) -> str:
    """The codec for a text file that begins with these bytes, as editors save it.

    That is UTF-8, or UTF-16 or UTF-32 with a byte-order mark. The codec drops the mark.
    """
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"


def decode_text(stored: bytes) -> str:
    """Decode a whole text file, in any encoding that `encoding_of` knows."""
    return stored.decode(encoding_of(stored))


def format_size(size: float) -> str:
    if size < 1024:
        return f"{size:.0f} B"
    power = min(len(_SIZE_PREFIXES), (int(size).bit_length() - 1) // 10)
    prefix = _SIZE_PREFIXES[power - 1].upper()
    return f"{size / 1024**power:.1f} {prefix}iB"


def printable(text: str) -> str:
    """Spell out whatever a terminal or a log would act on, or could not encode.

    The result is the same on every Python, because long ids depend on it.
    """
    if unicode14.is_printable(text):
        return text
    return unicode14.replace_unprintable(text, _escape)


def _escape(char: str) -> str:
    return "".join(f"\\x{byte:02x}" for byte in _encode(char))


def _encode(char: str) -> bytes:
    stands_for_a_raw_byte = "\udc80" <= char <= "\udcff"
    if stands_for_a_raw_byte:
        return char.encode("utf-8", "surrogateescape")
    return char.encode("utf-8", "replace")


@dataclass(frozen=True)
class Address:
    """A host and a port.

    Addresses are parsed here because gRPC wraps a port above 65535 and takes a missing one for 443.
    """

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _ADDRESS.fullmatch(str(text).strip().lower())
        if not match or int(match["port"]) > 65535:
            raise UsageError(
                f"{text!r} is not an address; write HOST:PORT, like 127.0.0.1:7001 or "
                "[::1]:7001, with a port up to 65535"
            )
        return cls(match["v6"] or match["host"], int(match["port"]))

    def __str__(self) -> str:
        is_ipv6 = ":" in self.host
        if is_ipv6:
            return f"[{self.host}]:{self.port}"
        return f"{self.host}:{self.port}"

    def cannot_listen(self, cause: object) -> UsageError:
        """Make the error for a failure to listen here. `cause` is an exception or some text."""
        error_number = getattr(cause, "errno", None) or 0
        reason = os.strerror(error_number) if error_number > 0 else cause
        return UsageError(
            f"cannot listen on {self} ({reason}); "
            "choose another address, or port 0 for any free one"
        )

    @property
    def is_loopback(self) -> bool:
        """Whether the host is a loopback IP address or `localhost`.

        Other names never count, since what they resolve to can change after the check.
        """
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"
