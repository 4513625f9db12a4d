"""pcbr gateway"""

from argparse import ArgumentParser, Namespace

from pcbr.cli import connect, display, options, regions
from pcbr.client import Client, UsageError
from pcbr.client.gateway.server import Gateway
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
        help="default: 1/128 of the dataset or region; adaptive costs less, but shows run lengths",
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
    regions.add_option(parser)
    connect.add_options(parser)


def run(arguments: Namespace) -> None:
    display.set_up_for_a_server()
    if not arguments.listen.is_loopback:
        raise UsageError("the gateway sees what you read; give --listen a loopback address")
    with connect.open_client(arguments, window=arguments.window, region=arguments.region) as client:
        notes = [_describe_costs(client)]
        if client.region is not None:
            notes.append(_describe_regions(client, client.region))

        def ready(address: Address) -> None:
            for note in notes:
                display.say(note)
            display.listening(address)

        gateway = Gateway(client, arguments.allow_origin, listings=not arguments.no_listings)
        gateway.run(arguments.listen, ready)


def _describe_regions(client: Client, region_bytes: int) -> str:
    geometry = connect.geometry_of(client)
    block_length = geometry.block_length_for(client.windows().sizes[0])
    return regions.describe_regions(geometry, region_bytes, block_length)


def _describe_costs(client: Client) -> str:
    """Say what a read costs with the chosen window, and what the servers learn from it."""
    geometry = connect.geometry_of(client)
    servers = len(client.servers)

    def download_for(window_bytes: int) -> str:
        block_bytes = geometry.block_length_for(window_bytes) * geometry.message_bytes
        return format_size(block_bytes * servers / (servers - 1))

    window_sizes = client.windows().sizes
    scattered_download = download_for(client.windows("adaptive").sizes[0])
    is_adaptive = len(window_sizes) > 1
    if is_adaptive:
        return (
            f"--window adaptive: a scattered read downloads at least {scattered_download}, and a "
            f"run grows to windows of {format_size(window_sizes[-1])}; the servers learn the "
            "lengths of runs"
        )
    window = window_sizes[0]
    return (
        f"each read that is not cached fetches a window of {format_size(window)}, and downloads "
        f"at least {download_for(window)}; with --window adaptive a scattered one would download "
        f"{scattered_download}, but the servers would learn the lengths of runs"
    )
