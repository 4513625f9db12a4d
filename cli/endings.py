"""How Ctrl-C, SIGTERM and SIGHUP end a command. This loads first, so it imports next to nothing."""

import os
import signal
import sys

_NUMBERS = [signal.SIGINT, signal.SIGTERM]
if sys.platform != "win32":
    _NUMBERS.append(signal.SIGHUP)


def at_once() -> None:
    """For when there is nothing to clean up.

    An exception would not do: an import that it interrupts may print it, or turn it into another.
    """
    for number in _heeded():
        signal.signal(number, lambda number, frame: os._exit(128 + number))


def by_unwinding() -> None:
    """So that nothing is left behind."""
    for number in _heeded():
        signal.signal(number, signal.default_int_handler if number == signal.SIGINT else _unwind)


def _heeded() -> list[signal.Signals]:
    return [number for number in _NUMBERS if signal.getsignal(number) != signal.SIG_IGN]


def _unwind(number: int, frame: object) -> None:
    raise SystemExit(128 + number)
