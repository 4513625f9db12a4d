"""How Ctrl-C, SIGTERM and SIGHUP end a command. This loads first, so it imports next to nothing."""

import os
import signal
import sys

_SIGNALS = [signal.SIGINT, signal.SIGTERM]
if sys.platform != "win32":
    _SIGNALS.append(signal.SIGHUP)


def exit_at_once_on_signals() -> None:
    """Make a signal end the process with no exception. Use it when nothing needs cleaning up.

    An exception would not do: an import that it interrupts may print it, or turn it into another.
    """
    for number in _signals_not_ignored():
        signal.signal(number, _exit_at_once)


def unwind_on_signals() -> None:
    """Make a signal raise an exception, so that temporary files and servers are cleaned up."""
    for number in _signals_not_ignored():
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler)
        else:
            signal.signal(number, _raise_system_exit)


def _signals_not_ignored() -> list[signal.Signals]:
    """The signals to handle. One that our parent ignores, as `nohup` does, stays ignored."""
    return [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]


def _exit_at_once(number: int, frame: object) -> None:
    os._exit(128 + number)


def _raise_system_exit(number: int, frame: object) -> None:
    raise SystemExit(128 + number)
