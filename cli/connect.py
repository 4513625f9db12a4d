"""The options of every command that talks to servers. They override those of a config file."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from pcbr.cli import options
from pcbr.client.config import resolve
from pcbr.client.network.connection import DEFAULT_TIMEOUT, Connection
from pcbr.client.network.servers import Server
from pcbr.client.retrieval.session import Session
from pcbr.core.errors import UsageError
from pcbr.core.schemes.choice import SCHEME_NAMES


def configure(parser: ArgumentParser) -> None:
    setting = partial(options.setting, parser)
    repeated = partial(parser.add_argument, action="append", default=[])
    file: dict[str, Any] = {"type": options.path, "metavar": "FILE"}
    repeated("-s", "--server", metavar="HOST:PORT", help="give two or more [PCBR_SERVERS]")
    setting("--config", "a TOML file of servers, trust and these options", **file)
    setting("--scheme", "default: auto", **options.one_of(SCHEME_NAMES))
    setting("--dataset", "accept only the dataset with this id", metavar="ID")
    setting("--tls", "use TLS, trusting the public authorities", action="store_true")
    repeated("--ca", help="use TLS and trust this authority; one for all, or one each", **file)
    repeated("--pin", help="use TLS and trust the server's own certificate; one each", **file)
    setting("--cert", "the client's certificate, for mutual TLS", **file)
    setting("--key", "its private key", **file)
    setting("--insecure", "allow plaintext off loopback", action="store_true")
    patience = f"how long a server may take over each MiB; default: {DEFAULT_TIMEOUT:.0f}"
    setting("--timeout", patience, type=options.seconds, metavar="SECONDS")


@contextmanager
def session(arguments: Namespace) -> Iterator[Session]:
    given = {name: vars(arguments)[name] for name in ("scheme", "dataset", "timeout")}
    given["insecure"] = arguments.insecure or None
    settings = resolve(arguments.config, ",".join(arguments.server), given)
    settings["servers"] = _with_trust(settings["servers"], arguments)
    with closing(Connection(**settings)) as connection:
        yield Session(connection)


def _with_trust(servers: list[Server], arguments: Namespace) -> list[Server]:
    authorities = arguments.ca * len(servers) if len(arguments.ca) == 1 else arguments.ca
    for flag, files in ("ca", authorities), ("pin", arguments.pin):
        if files and len(files) != len(servers):
            raise UsageError(f"give --{flag} once for each of the {len(servers)} servers, in order")
        for number, file in enumerate(files):
            servers[number] = replace(servers[number], **{flag: file})
    for_all = {name: value for name in ("tls", "cert", "key") if (value := vars(arguments)[name])}
    return [replace(server, **for_all) for server in servers]
