"""The options of `pcbr://`. Each one takes effect, is known to be harmless, or is refused.

fsspec reuses filesystems, and lets any call carry any keyword. Either could drop a pin in silence.
"""

import os
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import lru_cache, wraps
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

from fsspec.config import apply_config
from fsspec.spec import AbstractFileSystem

from pcbr.client.network.servers import FILE_FIELDS
from pcbr.client.settings import resolve
from pcbr.core.errors import UsageError
from pcbr.disk.pem import read_pem

_OF_CLIENT = {"servers", "scheme", "dataset", "insecure", "timeout", "window", "region"}
_SETTINGS = _OF_CLIENT | {"config", "tls", *FILE_FIELDS}
_OF_FILES = {
    "cache_type",
    "cache_options",
    "block_size",
    "default_cache_type",
    "default_block_size",
}
# What fsspec's callers pass to any filesystem.
_WITHOUT_EFFECT = {"use_listings_cache", "listings_expiry_time", "max_paths", "auto_mkdir"}
_WITHOUT_EFFECT |= {"asynchronous", "loop", "batch_size", "default_fill_cache"}

# The methods that take any keyword. Libraries pass them hints that are meant for other filesystems.
_METHODS = ["_open", "cat", "cat_file", "cat_ranges", "read_text", "get", "get_file"]
_METHODS += ["info", "exists", "lexists", "ls", "walk", "find", "glob", "du", "expand_path"]

_Class = TypeVar("_Class", bound=type)


class Settings:
    """The arguments of a filesystem's client, with the config file and the environment applied."""

    def __init__(self, options: dict[str, Any]) -> None:
        given = {key: options[key] for key in _OF_CLIENT & options.keys()}
        self.arguments = resolve(options.get("config"), options.get("_environment", True), given)

    def __repr__(self) -> str:
        """fsspec's cache is keyed by this, so it covers what the certificate files hold too."""
        contents = []
        for server in self.arguments["servers"]:
            paths = [getattr(server, field) for field in FILE_FIELDS]
            contents += [read_pem(Path(path)) for path in paths if path is not None]
        everything = sorted(self.arguments.items()), contents, os.environ.get("PCBR_CACHE")
        return sha256(repr(everything).encode()).hexdigest()


class CachedBySettings(type(AbstractFileSystem)):  # type: ignore[misc]
    """A metaclass that reuses a filesystem only if its options resolve to the same `Settings`.

    The constructor gets the very settings that the key was made from, as `_settings`.
    """

    def __call__(cls, servers: Any = None, **options: Any) -> Any:
        if servers is not None:
            options["servers"] = servers
        options = apply_config(cls, options)
        known = _OF_CLIENT | _OF_FILES | _WITHOUT_EFFECT
        unknown = options.keys() - known - {"config", "skip_instance_cache", "_environment"}
        if unknown:
            raise UsageError(f"pcbr:// has no option {min(unknown)!r}; see docs/files.md")
        filesystem = super().__call__(_settings=Settings(options), **options)
        # Libraries make filesystems from these, and serialise them.
        filesystem.storage_options.pop("_settings", None)
        return filesystem


def defaults_of_files(options: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix("default_"): options[key] for key in _OF_FILES & options.keys()}


def refusing_ignored_options(filesystem_class: _Class) -> _Class:
    """Makes each method that takes any keyword refuse pcbr's settings, even misspelt ones."""
    for name in _METHODS:
        setattr(filesystem_class, name, _checked(getattr(filesystem_class, name)))
    return filesystem_class


def _checked(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(filesystem: Any, /, *arguments: Any, **options: Any) -> Any:
        for key in _not_in_effect(options, filesystem.storage_options):
            setting = _setting_meant_by(key)
            if setting:
                raise UsageError(
                    f"{setting!r} cannot be set for one call; set it for the filesystem, "
                    "in its options or its config file"
                )
        return method(filesystem, *arguments, **options)

    return call


@lru_cache(256)
def _setting_meant_by(keyword: str) -> str | None:
    """The setting of that name, or of that name but for a slip of the fingers."""
    matches = get_close_matches(keyword.lower(), _SETTINGS, n=1, cutoff=0.87)
    return matches[0] if matches else None


def _not_in_effect(options: dict[str, Any], of_filesystem: dict[str, Any]) -> Iterable[str]:
    """Some libraries repeat the filesystem's own options in each call, which drops nothing."""
    for key, value in options.items():
        is_repeated = key in of_filesystem and value == of_filesystem[key]
        if value is not None and not is_repeated:
            yield key
