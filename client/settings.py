"""The one place that a client's settings come from: given values, the environment, a TOML file.

The names are those of the arguments of `Client` and of `Server`.
"""

import logging
import os
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pcbr.client.network.servers import (
    FILE_FIELDS,
    Server,
    StrPath,
    absolute_path,
    check_not_blank,
)
from pcbr.core.errors import UsageError
from pcbr.core.schemes.choice import parse_scheme_name
from pcbr.core.text import Address, decode_text, parse_seconds, parse_switch

_MAX_BYTES = 1 << 20
_CLIENT: dict[str, type] = {
    "servers": list,
    "dataset": str,
    "scheme": str,
    "insecure": bool,
    "timeout": float,
    "window": str,
}
_SERVER = {"address": str, "tls": bool, "name": str} | dict.fromkeys(FILE_FIELDS, str)
_KINDS = {list: "a list", str: "text in quotes", bool: "true or false", float: "a number"}

_VARIABLES: dict[str, Callable[[str], object]] = {  # each is set by PCBR_ and its name
    "config": str,
    "servers": str,
    "scheme": parse_scheme_name,
    "dataset": str,
    "timeout": parse_seconds,
    "insecure": parse_switch,
    "tls": parse_switch,
    "cert": os.path.expanduser,
    "key": os.path.expanduser,
}
# An empty variable is the shell's way to unset one, but also what a failed `$(...)` leaves.
_WARN_IF_EMPTY = "config", "dataset", "tls", "cert", "key"

log = logging.getLogger("pcbr.client")


def resolve(path: StrPath | None, environment: bool, overrides: dict[str, Any]) -> dict[str, Any]:
    """Arguments for `Client`: the overrides, else the environment if asked for, else the file."""
    if unknown := overrides.keys() - {*_CLIENT, *FILE_FIELDS, "tls"}:
        raise UsageError(f"there is no setting {min(unknown)!r}; see docs/api.md")
    given = {key: value for key, value in overrides.items() if value is not None}
    if path is not None:
        given["config"] = path
    variables = _read_environment(given) if environment else {}
    fallback = variables.pop("servers", "")
    config = given.pop("config", variables.pop("config", None))
    stored: dict[str, Any] = {"servers": []}
    if config is not None:
        stored = _read_file(Path(absolute_path("config", config)))
    settings = stored | variables | given
    servers = _listed(settings["servers"] or stored["servers"] or fallback, stored["servers"])
    for key in "tls", *FILE_FIELDS:
        if key in settings:
            servers = _with_trust(servers, key, settings.pop(key))
    return settings | {"servers": servers}


def _read_environment(overridden: Iterable[str]) -> dict[str, Any]:
    """A switch that is off counts as unset, so it never turns off what a file turned on."""
    values = {}
    for key, parse in _VARIABLES.items():
        variable = f"PCBR_{key.upper()}"
        if variable not in os.environ or key in overridden:
            continue
        text = os.environ[variable].strip()
        if not text:
            if key in _WARN_IF_EMPTY:
                log.warning("%s is empty, so it is ignored; give it a value, or unset it", variable)
            continue
        try:
            value = parse(text)
        except UsageError as error:
            raise UsageError(f"{variable}: {error}") from None
        if value is not False:
            values[key] = value
    return values


def _listed(servers: str | Iterable[str | Server], stored: list[Server]) -> list[Server]:
    """A server that the file lists keeps its trust when it is named again by its address."""
    known = {Address.parse(server.address): server for server in stored}
    if isinstance(servers, str):
        servers = servers.replace(",", " ").split()
    listed = []
    for each in servers:
        server = Server(each) if isinstance(each, str) else each
        if server == Server(server.address):  # it says nothing about trust
            server = known.get(Address.parse(server.address), server)
        listed.append(server)
    if not listed:
        raise UsageError(
            "no servers are given; name two or more (-s, or servers=), or a config file "
            "(--config, or config=)"
        )
    return listed


def _with_trust(servers: list[Server], key: str, value: Any) -> list[Server]:
    """A value of None, or `tls=False`, leaves a server the trust that it has."""
    values = value if isinstance(value, list | tuple) else [value] * len(servers)
    if len(values) != len(servers):
        raise UsageError(f"give --{key} once for each of the {len(servers)} servers, in order")
    trusted = []
    for server, each in zip(servers, values, strict=True):
        check_not_blank(key, each)
        is_unset = each is None or (key == "tls" and not each)
        trusted.append(server if is_unset else replace(server, **{key: each}))
    return trusted


def _read_file(path: Path) -> dict[str, Any]:
    """Paths in the file are relative to its folder."""
    try:
        with open(path, "rb") as file:
            if len(stored := file.read(_MAX_BYTES + 1)) > _MAX_BYTES:
                raise ValueError("it is larger than 1 MiB")
        settings = tomllib.loads(decode_text(stored))
    except OSError as error:
        raise UsageError(f"cannot read {path} ({error.strerror}); check the path") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML in UTF-8 ({error}); correct it") from None
    if type(settings.get("window")) is int:
        settings["window"] = str(settings["window"])
    if isinstance(settings.get("timeout"), str):
        try:
            settings["timeout"] = parse_seconds(settings["timeout"])
        except UsageError as error:
            raise UsageError(f"{path}: timeout: {error}") from None
    _check(path, settings, _CLIENT)
    return settings | {"servers": [_server(path, entry) for entry in settings.get("servers", [])]}


def _server(path: Path, entry: object) -> Server:
    if isinstance(entry, str):
        return Server(entry)
    if not isinstance(entry, dict) or "address" not in entry:
        raise UsageError(f'{path}: each server needs an address, like address = "host:7001"')
    _check(path, entry, _SERVER)
    for key in FILE_FIELDS & entry.keys():
        entry[key] = path.parent / os.path.expanduser(entry[key])
    return Server(**entry)


def _check(path: Path, table: dict[str, Any], kinds: dict[str, Any]) -> None:
    """A misspelt `dataset` or `pin` must not pass, since it would drop a check in silence."""
    for key, value in table.items():
        if key not in kinds:
            hint = "; it belongs above the first [[servers]]" if key in _CLIENT else ""
            hint = "; it belongs under a [[servers]]" if key in _SERVER else hint
            raise UsageError(f"{path}: {key!r} is not one of {', '.join(kinds)}{hint}")
        check_not_blank(f"{path}: {key}", value)
        if isinstance(value, str) and "\0" in value:
            raise UsageError(f"{path}: {key} holds a zero byte; remove it")
        if (float if type(value) is int else type(value)) is not kinds[key]:
            raise UsageError(f"{path}: {key} must be {_KINDS[kinds[key]]}")
