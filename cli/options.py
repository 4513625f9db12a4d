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


def typed(parse: Callable[[str], _T]) -> Callable[[str], _T]:
    """Keeps our own explanation, which argparse would replace by "invalid value"."""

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
    if not re.fullmatch(r"\+?([0-9]{1,3}(,[0-9]{3}){1,6}|[0-9](_?[0-9]){0,24})", text.strip()):
        raise ArgumentTypeError(f"{text[:40]!r} is not a whole number of 0 or more")
    return int(text.replace(",", ""))


def positive(text: str) -> int:
    if not (value := number(text)):
        raise ArgumentTypeError("it must be at least 1")
    return value


def threads(text: str) -> int:
    if not 1 <= (value := number(text)) <= 1024:
        raise ArgumentTypeError("it must be from 1 to 1024")
    return value


def devices(text: str) -> tuple[int, ...] | None:
    if text.strip().lower() == "all":
        return None
    numbers = tuple(number(word.removeprefix("cuda:")) for word in text.replace(",", " ").split())
    if not numbers or len(set(numbers)) < len(numbers):
        raise ArgumentTypeError("name each GPU once, like 0 or 0,1, or write all")
    return numbers


def origin(text: str) -> str:
    site = text.strip().lower().removesuffix("/")
    if not re.fullmatch(r"\*|https?://[a-z0-9.:\[\]-]+", site):
        raise ArgumentTypeError(f"{text!r} is not an origin, like https://example.org or *")
    return site


def one_of(names: Sequence[str]) -> dict[str, Any]:
    """Unlike `choices`, this also checks a default that came from the environment."""

    def convert(text: str) -> str:
        if text.strip().lower() not in names:
            raise ArgumentTypeError(f"{text!r} is not one of {', '.join(names)}")
        return text.strip().lower()

    vars(convert)["names"] = names  # for completion
    return {"type": convert, "metavar": "|".join(names)}


def quiet(parser: ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")


def setting(parser: ArgumentParser, flag: str, help: str, **details: Any) -> None:
    """An option whose default comes from the environment: --some-flag from PCBR_SOME_FLAG."""
    variable = "PCBR_" + flag.removeprefix("--").replace("-", "_").upper()
    if value := os.environ.get(variable, "").strip():
        try:
            switch = details.get("action") == "store_true"
            details["default"] = parse_switch(value) if switch else value
        except UsageError as error:
            raise UsageError(f"{variable} {error}") from None
    parser.add_argument(flag, help=f"{help} [{variable}]", **details)
