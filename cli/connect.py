"""The options of every command that talks to servers, and the settings that fill their gaps."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from pcbr.cli import options
from pcbr.client import Client
from pcbr.client.settings import resolve
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry
from pcbr.core.schemes.choice import SCHEME_NAMES

# The options that `Client.from_config` takes under the same name, and as they are.
_PASSED_ON = "scheme", "dataset", "tls", "pin", "cert", "key", "insecure", "timeout"


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    repeated = partial(add, action="append")
    switch = partial(add, action="store_true", default=None)  # None leaves it to the settings
    file: dict[str, Any] = {"type": options.path, "metavar": "FILE"}
    repeated("-s", "--server", metavar="HOST:PORT", help="give two or more [PCBR_SERVERS]")
    add("--config", help="a TOML file of servers, trust and these options [PCBR_CONFIG]", **file)
    add("--scheme", help="default: auto [PCBR_SCHEME]", **options.one_of(SCHEME_NAMES))
    add("--dataset", help="accept only the dataset with this id [PCBR_DATASET]", metavar="ID")
    switch("--tls", help="use TLS, trusting the public authorities [PCBR_TLS]")
    repeated("--ca", help="use TLS and trust this authority; one for all, or one each", **file)
    repeated("--pin", help="use TLS and trust the server's own certificate; one each", **file)
    add("--cert", help="the client's certificate, for mutual TLS [PCBR_CERT]", **file)
    add("--key", help="its private key [PCBR_KEY]", **file)
    switch("--insecure", help="allow plaintext off loopback [PCBR_INSECURE]")
    add(
        "--timeout",
        help="how long a server may take over each MiB; default: 60 [PCBR_TIMEOUT]",
        type=options.seconds,
        metavar="SECONDS",
    )
    options.add_quiet(parser)


def open_client(arguments: Namespace, **more: Any) -> Client:
    """Connect to the servers that the options, the environment or the config file name."""
    return Client(**settings(arguments, **more))


def settings(arguments: Namespace, **more: Any) -> dict[str, Any]:
    """The arguments of `Client`, from the options, the environment and the config file."""
    servers = arguments.server or []
    if not all(server.strip() for server in servers):
        raise UsageError("a --server is empty; give it a HOST:PORT, or leave it out")
    authorities = arguments.ca
    if authorities and len(authorities) == 1:
        authorities = authorities[0]  # for all servers
    passed_on = {name: getattr(arguments, name) for name in _PASSED_ON}
    overrides = {"servers": ",".join(servers) or None, "ca": authorities, **passed_on, **more}
    return resolve(arguments.config, True, overrides)


def pins_a_short_id(client_settings: dict[str, Any]) -> bool:
    """Whether the settings insist on a dataset id that lacks its summary's hash."""
    pinned_id = client_settings.get("dataset")
    return pinned_id is not None and "-" not in pinned_id


def geometry_of(client: Client) -> Geometry:
    info = client.info
    return Geometry(info.data_bytes, info.message_bytes)
