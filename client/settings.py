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

_MAX_FILE_BYTES = 1 << 20
# The keys of a config file and their types: at its top, and in each [[servers]] table.
_CLIENT_KEYS: dict[str, type] = {
    "servers": list,
    "dataset": str,
    "scheme": str,
    "insecure": bool,
    "timeout": float,
    "window": str,
    "region": str,
}
_SERVER_KEYS: dict[str, type] = {
    "address": str,
    "tls": bool,
    "name": str,
    **dict.fromkeys(FILE_FIELDS, str),
}
_TYPE_NAMES = {list: "a list", str: "text in quotes", bool: "true or false", float: "a number"}

# The settings that, given outside the file, apply to all servers or have a value for each.
_TRUST_KEYS = ("tls", *FILE_FIELDS)

# The settings that a variable such as PCBR_SCHEME can give, and how its text is parsed.
# `region` has none: it shows the servers more, so nobody should inherit it unawares.
_VARIABLES: dict[str, Callable[[str], object]] = {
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
_WARN_IF_EMPTY = ("config", "dataset", "tls", "cert", "key")

log = logging.getLogger("pcbr.client")


def resolve(path: StrPath | None, environment: bool, overrides: dict[str, Any]) -> dict[str, Any]:
    """Work out the arguments for `Client`.

    An override comes first, then a variable (if `environment` is true), then the config file at
    `path`. The one exception is PCBR_SERVERS, which counts only if the file lists no servers.
    """
    unknown = overrides.keys() - {*_CLIENT_KEYS, *_TRUST_KEYS}
    if unknown:
        raise UsageError(f"there is no setting {min(unknown)!r}; see docs/api.md")
    given = {key: value for key, value in overrides.items() if value is not None}
    if path is not None:
        given["config"] = path

    from_environment = _read_environment(overridden=given) if environment else {}
    servers_from_environment = from_environment.pop("servers", "")
    settings = from_environment | given

    config_path = settings.pop("config", None)
    from_file: dict[str, Any] = {"servers": []}
    if config_path is not None:
        from_file = _read_file(Path(absolute_path("config", config_path)))
    settings = from_file | settings

    named_servers = settings["servers"] or from_file["servers"] or servers_from_environment
    servers = _make_servers(named_servers, from_file["servers"])
    for key in _TRUST_KEYS:
        if key in settings:
            servers = _with_trust(servers, key, settings.pop(key))
    settings["servers"] = servers
    return settings


def _read_environment(overridden: Iterable[str]) -> dict[str, Any]:
    """The settings that PCBR_ variables give, apart from those that are overridden.

    A switch that is off counts as unset, so it never turns off what a file has turned on.
    """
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


def _make_servers(named: str | Iterable[str | Server], from_file: list[Server]) -> list[Server]:
    """Turn a list of servers, or a text of addresses, into `Server` objects.

    A server that the file lists keeps its trust when it is named again by its address alone.
    """
    file_servers = {Address.parse(server.address): server for server in from_file}
    if isinstance(named, str):
        named = named.replace(",", " ").split()
    servers = []
    for entry in named:
        server = Server(entry) if isinstance(entry, str) else entry
        is_only_an_address = server == Server(server.address)
        if is_only_an_address:
            server = file_servers.get(Address.parse(server.address), server)
        servers.append(server)
    if not servers:
        raise UsageError(
            "no servers are given; name two or more (-s, or servers=), or a config file "
            "(--config, or config=)"
        )
    return servers


def _with_trust(servers: list[Server], key: str, setting: Any) -> list[Server]:
    """The servers, with the field `key` set. `setting` is one value for all, or a value for each.

    A value of None, or `tls=False`, leaves a server the trust that it has.
    """
    values = setting
    if not isinstance(setting, list | tuple):
        values = [setting] * len(servers)
    if len(values) != len(servers):
        raise UsageError(f"give --{key} once for each of the {len(servers)} servers, in order")
    updated = []
    for server, value in zip(servers, values, strict=True):
        check_not_blank(key, value)
        is_unset = value is None or (key == "tls" and not value)
        if is_unset:
            updated.append(server)
        else:
            updated.append(replace(server, **{key: value}))
    return updated


def _read_file(path: Path) -> dict[str, Any]:
    """The checked settings of a config file. They always include a list of servers."""
    settings = _parse_toml(path)
    # Both of these may be written as a number or as text with a unit.
    for key in "window", "region":
        if type(settings.get(key)) is int:
            settings[key] = str(settings[key])
    if isinstance(settings.get("timeout"), str):
        try:
            settings["timeout"] = parse_seconds(settings["timeout"])
        except UsageError as error:
            raise UsageError(f"{path}: timeout: {error}") from None
    _check_table(path, settings, _CLIENT_KEYS)
    settings["servers"] = [_server_from_file(path, entry) for entry in settings.get("servers", [])]
    return settings


def _parse_toml(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
        if len(content) > _MAX_FILE_BYTES:
            raise ValueError("it is larger than 1 MiB")
        return tomllib.loads(decode_text(content))
    except OSError as error:
        raise UsageError(f"cannot read {path} ({error.strerror}); check the path") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML in UTF-8 ({error}); correct it") from None


def _server_from_file(path: Path, entry: object) -> Server:
    """Make a server from an entry of the config file. Its paths are relative to that file."""
    if isinstance(entry, str):
        return Server(entry)
    if not isinstance(entry, dict) or "address" not in entry:
        raise UsageError(f'{path}: each server needs an address, like address = "host:7001"')
    _check_table(path, entry, _SERVER_KEYS)
    for key in FILE_FIELDS:
        if key in entry:
            entry[key] = path.parent / os.path.expanduser(entry[key])
    return Server(**entry)


def _check_table(path: Path, table: dict[str, Any], types: dict[str, type]) -> None:
    """Refuse unknown keys and bad values in a TOML table.

    A misspelt `dataset` or `pin` must not pass, since that would drop a check in silence.
    """
    for key, value in table.items():
        if key not in types:
            hint = _hint_for_misplaced(key)
            raise UsageError(f"{path}: {key!r} is not one of {', '.join(types)}{hint}")
        check_not_blank(f"{path}: {key}", value)
        if isinstance(value, str) and "\0" in value:
            raise UsageError(f"{path}: {key} holds a zero byte; remove it")
        expected = types[key]
        is_whole_number_for_float = type(value) is int and expected is float
        if type(value) is not expected and not is_whole_number_for_float:
            raise UsageError(f"{path}: {key} must be {_TYPE_NAMES[expected]}")


def _hint_for_misplaced(key: str) -> str:
    if key in _SERVER_KEYS:
        return "; it belongs under a [[servers]]"
    if key in _CLIENT_KEYS:
        return "; it belongs above the first [[servers]]"
    return ""
