"""How the requested ranges of a file are laid out in a reply. No I/O."""

from collections.abc import Sequence
from secrets import token_hex
from typing import NamedTuple


class Part(NamedTuple):
    """Some bytes of the file, and the text that goes before them."""

    head: bytes
    size: int


class Body(NamedTuple):
    status: int
    headers: dict[str, str]
    parts: Sequence[Part] = ()
    tail: bytes = b""

    @property
    def size(self) -> int:
        return sum(len(part.head) + part.size for part in self.parts) + len(self.tail)


def lay_out(ranges: Sequence[slice] | None, file_size: int, content_type: str) -> Body:
    """The reply to a request for those ranges, or for the whole file if they are None."""
    whole_file = Body(200, {"Content-Type": content_type}, [Part(b"", file_size)])
    if ranges is None:
        return whole_file
    clipped = [range(file_size)[part] for part in ranges]
    satisfiable = [positions for positions in clipped if positions]
    if not satisfiable:
        if any(part.start < 0 for part in ranges):  # an empty file's suffix, which no 206 can state
            return whole_file
        return Body(416, {"Content-Range": f"bytes */{file_size}"})
    if len(satisfiable) == 1:
        (positions,) = satisfiable
        headers = {"Content-Type": content_type, "Content-Range": _stated(positions, file_size)}
        return Body(206, headers, [Part(b"", len(positions))])
    return _multipart(satisfiable, file_size, content_type)


def _multipart(ranges: Sequence[range], file_size: int, content_type: str) -> Body:
    boundary = token_hex(16)
    parts: list[Part] = []
    for positions in ranges:
        lines = [
            f"--{boundary}",
            f"Content-Type: {content_type}",
            f"Content-Range: {_stated(positions, file_size)}",
        ]
        head = "\r\n".join(lines) + "\r\n\r\n"
        if parts:
            head = "\r\n" + head
        parts.append(Part(head.encode(), len(positions)))
    headers = {"Content-Type": f"multipart/byteranges; boundary={boundary}"}
    return Body(206, headers, parts, f"\r\n--{boundary}--\r\n".encode())


def _stated(positions: range, file_size: int) -> str:
    return f"bytes {positions.start}-{positions.stop - 1}/{file_size}"
