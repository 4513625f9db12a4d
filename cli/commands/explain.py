"""pcbr explain"""

from argparse import ArgumentParser, Namespace
from collections import defaultdict
from string import ascii_lowercase as letters

from pcbr.cli import display, options
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, check_server_count
from pcbr.core.schemes.bounds import optimal_rate, subpacket_bounds
from pcbr.core.schemes.capacity import Capacity

_MAX_SYMBOLS = 2000


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-N", "--servers", type=options.number, default=2, metavar="N", help="default: 2")
    add("-K", "--messages", type=options.positive, default=5, metavar="K", help="default: 5")
    add("-D", "--count", type=options.positive, default=2, metavar="D", help="default: 2")
    add("--start", type=options.number, metavar="J", help="from 0; default: every start")


def run(arguments: Namespace) -> None:
    servers, messages, count = sizes = arguments.servers, arguments.messages, arguments.count
    check_server_count(servers)
    Geometry(messages, 1).block(arguments.start or 0, count)
    too_large = UsageError(
        f"that table is too large to read; keep to {len(letters)} messages and {_MAX_SYMBOLS} "
        "symbols a server, with a smaller -K or a larger -D"
    )
    if messages > len(letters):
        raise too_large
    least, used = subpacket_bounds(*sizes)
    if count * used / (servers * optimal_rate(*sizes)) > _MAX_SYMBOLS:
        raise too_large
    scheme = Capacity(servers, messages, used, count)
    print(
        f"N={servers}, K={messages}, D={count}: L={used} subpackets a message (the lower bound is "
        f"{least}), {scheme.rows} symbols a server, rate {optimal_rate(*sizes)}.\n"
        "Before it is sent, each message's indices go through a secret permutation of its own."
    )
    for start in range(messages - count + 1) if arguments.start is None else [arguments.start]:
        print(f"\nStart {start}: the block is {', '.join(letters[start : start + count])}\n")
        print(_table(scheme, start))


def _table(scheme: Capacity, start: int) -> str:
    """One line for each set of messages, smaller sets first, as in the paper."""
    cells: dict[tuple[int, ...], list[list[str]]] = defaultdict(
        lambda: [[] for _ in range(scheme.servers)]
    )
    for server, symbol in scheme.unpermuted_symbols(start):
        text = "+".join(f"{letters[message]}{index + 1}" for message, index in symbol)
        cells[tuple(message for message, _ in symbol)][server].append(text)
    supports = sorted(cells, key=lambda s: (len(s), s[0] % scheme.block_length * (len(s) > 1), s))
    header = [f"Server {server + 1}" for server in range(scheme.servers)]
    lines = [[", ".join(symbols) for symbols in cells[support]] for support in supports]
    return display.table([header, *lines])
