"""pcbr gateway"""

from argparse import ArgumentParser, Namespace

from pcbr.cli import connect, display, options
from pcbr.client import Client, UsageError
from pcbr.client.gateway.server import Gateway
from pcbr.core.geometry import Geometry
from pcbr.core.text import Address, format_size


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--listen",
        type=options.address,
        default="127.0.0.1:8080",
        metavar="HOST:PORT",
        help="on loopback; port 0 picks one; default: %(default)s",
    )
    add(
        "--window",
        metavar="SIZE|adaptive",
        help="default: 1/128 of the dataset; adaptive costs less, but shows the lengths of runs",
    )
    add(
        "--allow-origin",
        type=options.origin,
        action="append",
        default=[],
        metavar="ORIGIN",
        help="admit this site's pages, which can then tell what you have read",
    )
    add(
        "--no-listings",
        action="store_true",
        help="for sites: FOLDER/ gives its index.html or 404, and the index is never downloaded",
    )
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    display.set_up_for_a_server()
    if not arguments.listen.is_loopback:
        raise UsageError("the gateway sees what you read; give --listen a loopback address")
    with connect.client(arguments, window=arguments.window) as client:
        costs = _costs(client)

        def ready(address: Address) -> None:
            display.say(costs)
            display.listening(address)

        gateway = Gateway(client, arguments.allow_origin, listings=not arguments.no_listings)
        gateway.run(arguments.listen, ready)


def _costs(client: Client) -> str:
    geometry, servers = Geometry(client.info.data_bytes, client.info.message_bytes), client.servers

    def download(size: int) -> str:
        block = geometry.block_length_for(size) * geometry.message_bytes
        return format_size(block * len(servers) / (len(servers) - 1))

    sizes, least = client.windows().sizes, client.windows("adaptive").sizes[0]
    if len(sizes) > 1:
        return (
            f"--window adaptive: a scattered read downloads at least {download(least)}, and a run "
            f"grows to windows of {format_size(sizes[-1])}; the servers learn the lengths of runs"
        )
    return (
        f"each read that is not cached fetches a window of {format_size(sizes[0])}, and downloads "
        f"at least {download(sizes[0])}; with --window adaptive a scattered one would download "
        f"{download(least)}, but the servers would learn the lengths of runs"
    )
