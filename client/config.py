"""The TOML file of servers and trust. Its keys are the arguments of `Client` and of `Server`."""

import os
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pcbr.client.network.servers import Server, StrPath
from pcbr.core.errors import UsageError
from pcbr.core.text import Address, decode_text

_MAX_BYTES = 1 << 20
_PATHS = "ca", "pin", "cert", "key"
_CLIENT = {"servers": list, "dataset": str, "scheme": str, "insecure": bool, "timeout": float}
_SERVER = {"address": str, "tls": bool, "name": str} | dict.fromkeys(_PATHS, str)
_KINDS = {list: "a list", str: "text in quotes", bool: "true or false", float: "a number"}


def read_config(path: StrPath) -> dict[str, Any]:
    """Keyword arguments for `Client`. Paths in the file are relative to its folder."""
    path = Path(os.path.expanduser(path))
    try:
        with open(path, "rb") as file:
            if len(stored := file.read(_MAX_BYTES + 1)) > _MAX_BYTES:
                raise ValueError("it is larger than 1 MiB")
        settings = tomllib.loads(decode_text(stored))
    except OSError as error:
        raise UsageError(f"cannot read {path} ({error.strerror}); check the path") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML in UTF-8 ({error}); correct it") from None
    _check(path, settings, _CLIENT)
    return settings | {"servers": [_server(path, entry) for entry in settings.get("servers", [])]}


def resolve(
    config: StrPath | None, servers: Iterable[str | Server] | None, given: dict[str, Any]
) -> dict[str, Any]:
    """Arguments for `Client`, from what was given, else a config file, else the environment.

    A server that the file lists keeps its trust when it is named again by its address.
    """
    config = config or os.environ.get("PCBR_CONFIG")
    settings = read_config(config) if config else {"servers": []}
    known = {Address.parse(server.address): server for server in settings["servers"]}
    if not servers:
        servers = settings["servers"] or os.environ.get("PCBR_SERVERS", "")
    if isinstance(servers, str):
        servers = servers.replace(",", " ").split()
    listed = [
        known.get(Address.parse(each), Server(each)) if isinstance(each, str) else each
        for each in servers
    ]
    if not listed:
        raise UsageError(
            "no servers are given; name two or more (-s, or servers=), or a config file "
            "(--config, or config=)"
        )
    return settings | {k: v for k, v in given.items() if v is not None} | {"servers": listed}


def _server(path: Path, entry: object) -> Server:
    if isinstance(entry, str):
        return Server(entry)
    if not isinstance(entry, dict) or "address" not in entry:
        raise UsageError(f'{path}: each server needs an address, like address = "host:7001"')
    _check(path, entry, _SERVER)
    for key in _PATHS & entry.keys():
        entry[key] = path.absolute().parent / os.path.expanduser(entry[key])
    return Server(**entry)


def _check(path: Path, table: dict[str, Any], kinds: dict[str, Any]) -> None:
    """A misspelt `dataset` or `pin` must not pass, since it would drop a check in silence."""
    for key, value in table.items():
        if key not in kinds:
            hint = "; it belongs above the first [[servers]]" if key in _CLIENT else ""
            raise UsageError(f"{path}: {key!r} is not one of {', '.join(kinds)}{hint}")
        if isinstance(value, str) and "\0" in value:
            raise UsageError(f"{path}: {key} holds a zero byte; remove it")
        if (float if type(value) is int else type(value)) is not kinds[key]:
            raise UsageError(f"{path}: {key} must be {_KINDS[kinds[key]]}")
