"""The kinds of value that options take, and options that the environment can set."""

import os
import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pcbr.core.errors import UsageError
from pcbr.core.text import Address, parse_seconds, parse_size, parse_switch

_T = TypeVar("_T")

# 1,234,567 or 1_234_567 or 1234567, of at most 25 digits.
_WHOLE_NUMBER = re.compile(r"\+?([0-9]{1,3}(,[0-9]{3}){1,6}|[0-9](_?[0-9]){0,24})")


def typed(parse: Callable[[str], _T]) -> Callable[[str], _T]:
    """Make a parser into an option's `type`, so that argparse shows its own error message."""

    def convert(text: str) -> _T:
        try:
            return parse(text)
        except UsageError as error:
            raise ArgumentTypeError(str(error)) from None

    return convert


size = typed(parse_size)
seconds = typed(parse_seconds)
address = typed(Address.parse)


def path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def number(text: str) -> int:
    if not _WHOLE_NUMBER.fullmatch(text.strip()):
        raise ArgumentTypeError(f"{text[:40]!r} is not a whole number of 0 or more")
    return int(text.replace(",", ""))


def positive(text: str) -> int:
    value = number(text)
    if value < 1:
        raise ArgumentTypeError("it must be at least 1")
    return value


def threads(text: str) -> int:
    value = number(text)
    if not 1 <= value <= 1024:
        raise ArgumentTypeError("it must be from 1 to 1024")
    return value


def devices(text: str) -> tuple[int, ...] | None:
    """Parse a list of GPUs into their numbers. None stands for all of them."""
    if text.strip().lower() == "all":
        return None
    numbers = tuple(number(word.removeprefix("cuda:")) for word in _split_list(text))
    has_repeats = len(set(numbers)) < len(numbers)
    if not numbers or has_repeats:
        raise ArgumentTypeError("name each GPU once, like 0 or 0,1, or write all")
    return numbers


def origin(text: str) -> str:
    site = text.strip().lower().removesuffix("/")
    if not re.fullmatch(r"\*|https?://[a-z0-9.:\[\]-]+", site):
        raise ArgumentTypeError(f"{text!r} is not an origin, like https://example.org or *")
    return site


def origins(text: str) -> list[str]:
    return [origin(word) for word in _split_list(text)]


def _split_list(text: str) -> list[str]:
    return text.replace(",", " ").split()


def one_of(names: Sequence[str]) -> dict[str, Any]:
    """The keywords of `add_argument` for an option that takes one of `names`.

    Unlike argparse's `choices`, this also checks a default that came from the environment.
    """

    def convert(text: str) -> str:
        name = text.strip().lower()
        if name not in names:
            raise ArgumentTypeError(f"{text!r} is not one of {', '.join(names)}")
        return name

    vars(convert)["names"] = names  # `pcbr completion` reads this attribute
    return {"type": convert, "metavar": "|".join(names)}


def add_quiet(parser: ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")


def add_setting(parser: ArgumentParser, flag: str, help: str, **details: Any) -> None:
    """Add an option whose default comes from the environment: --some-flag from PCBR_SOME_FLAG."""
    variable = "PCBR_" + flag.removeprefix("--").replace("-", "_").upper()
    value = os.environ.get(variable, "").strip()
    is_switch = details.get("action") == "store_true"
    if value and is_switch:
        try:
            details["default"] = parse_switch(value)
        except UsageError as error:
            raise UsageError(f"{variable} {error}") from None
    elif value:
        details["default"] = value  # argparse passes a default that is text through `type`
    parser.add_argument(flag, help=f"{help} [{variable}]", **details)
