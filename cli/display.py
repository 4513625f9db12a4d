"""What the commands show. Data goes to stdout and all else to stderr, always as plain text."""

import io
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from tqdm import tqdm

from pcbr.core.text import Address, printable

quiet = False  # set by --quiet: show only warnings and errors


class _Formatter(logging.Formatter):
    """Escapes control characters, so that no name or server can steer the terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _CommandFormatter(logging.Formatter):
    """Shows the library's log as a command's own lines, so that no warning looks like a failure."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        prefix = "warning" if record.levelno == logging.WARNING else "pcbr"
        return printable(f"{prefix}: {record.message}")


def set_up(formatter: logging.Formatter | None = None) -> None:
    """Send pcbr's log to stderr, and let stdout escape what its encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(formatter or _CommandFormatter())
    logger = logging.getLogger("pcbr")
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(logging.INFO)


def set_up_for_a_server() -> None:
    set_up(_Formatter("%(asctime)s %(levelname)s %(message)s"))


def listening(address: Address) -> None:
    """Print the address on stdout, where a script that started us can learn the port."""
    print(f"listening on {address}", flush=True)


def say(text: str) -> None:
    if not quiet:
        _write(text)


def warn(text: str) -> None:
    _write(f"warning: {text}")


def fail(text: str) -> None:
    _write(f"pcbr: {text}")


def _write(text: str) -> None:
    tqdm.write(printable(text), file=sys.stderr)  # above a progress bar, if one is showing


def table(rows: Iterable[Sequence[str]], align: str = "") -> str:
    """Lay out rows in columns. `align` has a `<` or `>` for each column; the default is `<`."""
    safe_rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*safe_rows, strict=True)]
    sides = align.ljust(len(widths), "<")
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=False)]
    lines = ["  ".join(map(format, row, formats)).rstrip() for row in safe_rows]
    return "\n".join(lines)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar, and give a callback that takes the bytes done and their total."""
    with progress_bar(label) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def progress_bar(label: str, total: int | None = None) -> "tqdm[NoReturn]":
    """A bar that counts bytes. It shows on a terminal only, and is erased when it closes."""
    return tqdm(
        desc=label,
        total=total,
        unit="B",
        unit_scale=True,
        unit_divisor=1024,
        leave=False,
        disable=True if quiet else None,  # with None, tqdm checks for a terminal
    )
