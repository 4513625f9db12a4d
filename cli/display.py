"""What the commands show. Data goes to stdout and all else to stderr, always as plain text."""

import io
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from tqdm import tqdm

from pcbr.core.text import Address, printable

quiet = False  # then only warnings and errors are shown


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def set_up(log_format: str = "pcbr: %(message)s") -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format))
    logger = logging.getLogger("pcbr")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)


def set_up_for_a_server() -> None:
    set_up("%(asctime)s %(levelname)s %(message)s")


def listening(address: Address) -> None:
    """On stdout, where a script that started us can learn the port."""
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
    """`align` has a `<` or `>` for each column; the default is `<`."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = align.ljust(len(widths), "<")
    return "\n".join("  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A callback that takes the bytes done and their total."""
    with progress_bar(label) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def progress_bar(label: str, total: int | None = None) -> "tqdm[NoReturn]":
    """Counts bytes. It shows on a terminal only, and leaves no trace."""
    return tqdm(
        desc=label,
        total=total,
        unit="B",
        unit_scale=True,
        unit_divisor=1024,
        leave=False,
        disable=quiet or None,
    )
